"""Maps in volumes: the cortex in its ribbon, and subcortical regions beside stronger cortex."""

import gzip
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_app.derivatives.names import Names
from bids_app.derivatives.surfaces import geometry_arrays
from bids_app.derivatives.volumes import VolumeMaps
from bids_app.formats.arrays import write_arrays
from bids_app.geometry.lattice import Lattice
from bids_app.inputs.structures.geometry import Geometry, load_geometry
from bids_app.settings import ActivationSettings, SurfaceSettings
from tests.brains import analysis_of, ball, cortex, noise, own, write_gifti, write_volume

NATIVE = ball(2000)


def hemisphere(folder, kind, space, size, surfaces=()):
    if kind == "volume":
        affine = nib.affines.from_matvec(2 * np.eye(3), (-62, -30, -30))
        path = write_volume(folder / "bold.nii", np.ones((32, 31, 31, 2), "f4"), affine)
    else:
        path = write_gifti(folder / "bold.func.gii", noise(2, size), "L")
    analysis = analysis_of(kind, space, None, path, surfaces=surfaces)
    return analysis, load_geometry(analysis, "L", SurfaceSettings())


def volume_maps(folder, analysis, *geometries):
    files = {own.hemi: folder / f"{own.hemi}.npz" for own in geometries}
    for geometry in geometries:
        write_arrays(files[geometry.hemi], geometry_arrays(geometry))
    settings = SimpleNamespace(nifti=True, activation=ActivationSettings((0.0,), direction="both"))
    names = Names("01", None, "motor", geometries[0].space, geometries[0].density)
    record = SimpleNamespace(settings=settings, format="gifti", names=names)
    return VolumeMaps(folder, record, files, analysis)


@pytest.mark.parametrize(
    ("kind", "space", "size", "written", "code"),
    [
        ("gifti", "fsaverage5", 10_242, "MNI152NLin6Asym", 4),
        ("gifti", "fsLR", 32_492, "MNI152NLin6Asym", 4),
        ("gifti", "fsnative", 2000, "T1w", 2),
        ("volume", "T1w", 0, "T1w", 2),
    ],
)
def test_each_voxel_of_the_ribbon_holds_the_value_of_a_vertex_there(
    tmp_path, kind, space, size, written, code
):
    surfaces = [
        own(tmp_path, cortex(NATIVE, offset=mm), n) for n, mm in [("white", -1), ("pial", 1)]
    ]
    surfaces.append(own(tmp_path, NATIVE, "sphere", registration="fsaverage"))
    analysis, geometry = hemisphere(tmp_path, kind, space, size, surfaces * (written == "T1w"))
    places = {"L": geometry.output_mesh.vertices.T}
    (file,) = volume_maps(tmp_path, analysis, geometry).files(places, "", {"stat": "effect"})
    assert file.stem == f"sub-01_task-motor_space-{written}_stat-effect_statmap"
    image = nib.Nifti1Image.from_bytes(gzip.decompress(file.content))
    assert image.header["sform_code"] == image.header["qform_code"] == code
    np.testing.assert_allclose(image.get_qform(), image.get_sform())
    filled = np.isfinite(image.get_fdata()[..., 0])
    centres = nib.affines.apply_affine(image.affine, np.argwhere(filled))
    distances = np.linalg.norm(image.get_fdata()[filled] - centres, axis=1)
    assert len(distances) > 1000 and distances.mean() < 2.5 and distances.max() < 8


def test_a_cortex_in_no_known_space_gets_a_warning_and_no_volume(tmp_path):
    surfaces = [own(tmp_path, cortex(NATIVE), "midthickness")]
    maps = volume_maps(tmp_path, *hemisphere(tmp_path, "gifti", "fsnative", 2000, surfaces))
    assert "--nifti cannot write the left cortex" in maps.warnings[0]
    assert not list(maps.files({"L": np.ones((1, 2000))}, "", {"stat": "effect"}))


@pytest.mark.parametrize(("strength", "marked"), [(3, True), (1.2, False), (-3, False)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_region_is_marked_only_beside_much_stronger_cortex(tmp_path, strength, marked, sign):
    analysis, left = hemisphere(tmp_path, "gifti", "fsaverage5", 10_242)
    fusiform = np.linalg.norm(left.output_mesh.vertices - (-40, -55, -20), axis=1) < 12
    # One column of voxels hangs beneath the fusiform gyrus, and another lies far from it.
    points = np.array([(x, -56, z) for x in (-40, -10) for z in range(-36, -23, 2)])
    names = np.array(["CEREBELLUM_LEFT"])
    lattice = Lattice(points // 2, np.diag([2.0, 2, 2, 1]), np.zeros(14, int), names)
    mask, about = np.ones(14, bool), {"Space": "MNI152NLin2009cAsym"}
    voxels = Geometry("subcortex", "fsaverage5", None, lattice, mask, lattice, mask, about)
    levels = ActivationSettings((0.0,), direction="both").levels
    maps = {
        "L": {"effect": float(sign * strength) * fusiform[None]},
        "subcortex": {
            "effect": np.full((1, 14), float(sign)),
            "active": np.array([mask * (level.sign == sign) for level in levels]),
        },
    }
    table = pd.DataFrame(points[[0, 7]], columns=list("xyz"))
    table["map"], table["volume_mm3"] = next(n.name for n in levels if n.sign == sign), 56
    volume_maps(tmp_path, analysis, left, voxels).mark_regions(table, maps)
    assert table["stronger_cortex"].fillna("").tolist() == ["CORTEX_LEFT" * marked, ""]
