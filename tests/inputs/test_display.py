import numpy as np
import pytest

from bids_app.geometry.mesh import Mesh, face_areas
from bids_app.inputs.analysis import SurfaceFile
from bids_app.inputs.anatomy.display import display_surface
from bids_app.inputs.anatomy.templates import load_template
from tests.brains import ball, cortex, own, write_gifti

INSULA, FRONTAL_POLE = (-38, -5, 5), (-15, 66, 0)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(("space", "density"), [("fsLR", "91k"), ("fsaverage5", None)])
def test_depth_is_positive_in_sulci_from_a_template_or_computed(space, density, mirrored):
    mesh = load_template(space, density, "L", "midthickness")
    if mirrored:
        mesh, space = Mesh(mesh.vertices, mesh.faces[:, ::-1]), "fsnative"
    depth = display_surface(mesh, "L", space, density).depth
    deep, crown = (
        np.linalg.norm(mesh.vertices - xyz, axis=1) < 10 for xyz in (INSULA, FRONTAL_POLE)
    )
    assert depth[deep].mean() > 0 > depth[crown].mean()


def test_a_computed_inflation_removes_the_folds():
    mesh = load_template("fsaverage5", None, "L", "midthickness")
    assert (
        face_areas(display_surface(mesh, "L", "fsnative").mesh).sum() < 0.7 * face_areas(mesh).sum()
    )


def test_the_own_files_come_first_and_a_damaged_one_does_not_stop_the_report(tmp_path, caplog):
    mesh = cortex(ball(800))
    computed = display_surface(mesh, "L", "fsnative")
    sulc = SurfaceFile(write_gifti(tmp_path / "sulc.shape.gii", [-3 * computed.depth]), "L", "sulc")
    files = [own(tmp_path, ball(800), "inflated"), sulc]
    display = display_surface(mesh, "L", "fsnative", own=files)
    np.testing.assert_allclose(display.mesh.vertices, ball(800).vertices, atol=1e-4)
    np.testing.assert_allclose(display.depth, 3 * computed.depth, atol=1e-5)

    files[0].path.write_bytes(b"")
    display = display_surface(mesh, "L", "fsnative", own=files)
    np.testing.assert_array_equal(display.mesh.vertices, computed.mesh.vertices)
    assert "inflated.surf.gii is empty" in caplog.text
