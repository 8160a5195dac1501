import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.comparison import load_series
from bids_app.errors import DataError, MissingInputError, UsageError
from bids_app.geometry.mesh import Mesh, face_areas
from bids_app.geometry.resampling import is_sphere
from bids_app.inputs.anatomy.templates import Template, load_template
from bids_app.inputs.structures.check import check_geometry
from bids_app.inputs.structures.geometry import Geometry, load_geometry
from bids_app.settings import SurfaceSettings
from tests.brains import analysis_of, ball, cortex, noise, own, write_cifti, write_gifti, write_mesh

PLAIN = SurfaceSettings()
SMALL, NATIVE = ball(1200), ball(3000, turn=1.0)
WALL = SMALL.vertices[:, 0] > 70


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(scope="module")
def cifti_91k(tmp_path_factory):
    path = tmp_path_factory.mktemp("91k") / "bold.dtseries.nii"
    mask = Template("fsLR", "32k", "L").cortex()[0]
    return write_cifti(path, {"L": noise(3, 32_492)}, {"L": mask})


@pytest.fixture
def small(tmp_path):
    """A run on a mesh that no template has, with the participant's surfaces on it."""
    series = noise(4, 1200) + SMALL.vertices[:, 2].astype(np.float32) / 2
    path = write_cifti(tmp_path / "bold.dtseries.nii", {"L": series}, {"L": ~WALL})
    meshes = {"midthickness": cortex(SMALL), "sphere": SMALL}
    surfaces = [own(tmp_path, mesh, kind, "L", "fsLR", "1k") for kind, mesh in meshes.items()]
    return analysis_of("cifti", "fsLR", "1k", path, surfaces=surfaces)


def native_surfaces(folder, **spheres):
    spheres = [own(folder, mesh, "sphere", registration=name) for name, mesh in spheres.items()]
    return [own(folder, cortex(NATIVE), "midthickness"), *spheres]


def assert_same_place(mesh, expected):
    np.testing.assert_array_equal(mesh.faces, expected.faces)
    # Flat triangles with sides of 2 to 3 mm cut this far beneath the curved surface.
    np.testing.assert_allclose(mesh.vertices, expected.vertices, atol=0.15)


def test_the_own_midthickness_is_used_with_the_files_medial_wall(small):
    geometry = load_geometry(small, "L", PLAIN)
    assert_same_place(geometry.mesh, cortex(SMALL))
    np.testing.assert_array_equal(geometry.mask, ~WALL)
    np.testing.assert_array_equal(np.isnan(load_series(small.runs[0], geometry)[0]), WALL)
    assert geometry.sources == check_geometry(small, PLAIN).sources == (small.surfaces[0].path,)
    assert json.loads(json.dumps(geometry.description))["Origin"] == "participant"


def test_a_32k_midthickness_comes_before_a_native_one(tmp_path, cifti_91k):
    standard = own(tmp_path, cortex(ball(32_492)), "midthickness", "L", "fsLR", "32k")
    surfaces = [*native_surfaces(tmp_path, msmsulc=NATIVE), standard]
    analysis = analysis_of("cifti", "fsLR", "91k", cifti_91k, surfaces=surfaces)
    assert check_geometry(analysis, PLAIN).sources == (standard.path,)


def test_a_native_midthickness_is_resampled_through_msmsulc_first(tmp_path, cifti_91k):
    surfaces = native_surfaces(tmp_path, fsLR=ball(3000), msmsulc=NATIVE)
    analysis = analysis_of("cifti", "fsLR", "91k", cifti_91k, surfaces=surfaces)
    geometry = load_geometry(analysis, "L", PLAIN)
    assert_same_place(geometry.mesh, cortex(load_template("fsLR", "32k", "L", "sphere")))
    assert (geometry.space, geometry.density, geometry.mask.sum()) == ("fsLR", "91k", 29_696)
    assert "msmsulc" in geometry.description["Method"]


def test_an_fslr_sphere_that_is_a_copy_of_the_fsaverage_one_is_read_as_that(
    tmp_path, cifti_91k, cache
):
    deformed = ball(32_492, turn=0.4)
    write_mesh(cache / Template("fsLR", "32k", "L").cached_names()["fsaverage_sphere"], deformed)
    surfaces = native_surfaces(tmp_path, fsLR=NATIVE, fsaverage=NATIVE)
    analysis = analysis_of("cifti", "fsLR", "91k", cifti_91k, surfaces=surfaces)
    assert_same_place(load_geometry(analysis, "L", PLAIN).mesh, cortex(deformed))


def test_without_a_registration_the_template_is_used_and_that_is_said(tmp_path, cifti_91k):
    analysis = analysis_of("cifti", "fsLR", "91k", cifti_91k, surfaces=native_surfaces(tmp_path))
    assert "template's midthickness" in check_geometry(analysis, PLAIN).warnings[0]
    geometry = load_geometry(analysis, "L", PLAIN)
    assert_same_place(geometry.mesh, load_template("fsLR", "32k", "L", "midthickness"))
    assert geometry.description["Origin"] == "template"


@pytest.mark.parametrize(
    ("space", "density"), [("fsaverage5", None), ("fsaverage", "10k"), ("fsaverage", None)]
)
def test_fsaverage5_is_recognised_in_any_spelling(tmp_path, space, density):
    path = write_gifti(tmp_path / "bold.func.gii", noise(2, 10_242))
    check = check_geometry(analysis_of("gifti", space, density, path), PLAIN)
    assert (check.space, check.vertices, check.warnings) == (space, {"L": 10_242}, ())


def test_fsaverage6_needs_the_cache_and_says_so(tmp_path, cache):
    path = write_gifti(tmp_path / "bold.func.gii", noise(2, 40_962))
    analysis = analysis_of("gifti", "fsaverage6", None, path)
    with pytest.raises(MissingInputError, match=r"den-41k_white.*TEMPLATEFLOW_HOME"):
        check_geometry(analysis, PLAIN)
    names = Template("fsaverage", "41k", "L").cached_names()
    for kind, offset in (("white", -1), ("pial", 1)):
        write_mesh(cache / names[kind], cortex(ball(40_962), offset=offset))
    assert_same_place(load_geometry(analysis, "L", PLAIN).mesh, cortex(ball(40_962)))


def flattened(mesh):
    points = mesh.vertices.copy()
    points[:300] = 0
    return Mesh(points, mesh.faces)


@pytest.mark.parametrize(
    ("mesh", "side", "message"),
    [
        (cortex(ball(900)), "L", r"has 900 vertices, but .*bold\.dtseries\.nii has 1,200"),
        (cortex(SMALL), "R", r"is a right hemisphere, .*left hemisphere of .*bold\.dtseries\.nii"),
        (ball(1200, 0.07), "L", "coordinates in mm"),
        (flattened(cortex(SMALL)), "L", "triangles without area"),
    ],
)
def test_a_wrong_mesh_is_refused_by_name(small, mesh, side, message):
    write_mesh(small.surfaces[0].path, mesh, side)
    with pytest.raises(DataError, match=rf"midthickness\.surf\.gii .*{message}"):
        check_geometry(small, PLAIN)


def test_a_mesh_in_two_pieces_is_accepted(small):
    side = SMALL.vertices[SMALL.faces, 2] > 0
    pieces = Mesh(cortex(SMALL).vertices, SMALL.faces[side.all(axis=1) | ~side.any(axis=1)])
    write_mesh(small.surfaces[0].path, pieces, "L")
    assert check_geometry(small, PLAIN).vertices == {"L": 1200}


def test_swapped_hemispheres_that_name_no_side_are_noticed(tmp_path):
    path = write_cifti(tmp_path / "bold.dtseries.nii", dict.fromkeys("LR", noise(2, 1200)))
    surfaces = [own(tmp_path, SMALL, "midthickness", hemi, "fsLR", "1k") for hemi in "LR"]
    for file, other in zip(surfaces, "RL", strict=True):
        write_mesh(file.path, cortex(SMALL, other))
    analysis = analysis_of("cifti", "fsLR", "1k", dict.fromkeys("LR", path), surfaces=surfaces)
    with pytest.raises(DataError, match=r"hemi-L.*lies to the right of.*hemi-R"):
        check_geometry(analysis, PLAIN)


@pytest.mark.parametrize(
    ("sphere", "message"),
    [
        (ball(2000), r"sphere\.surf\.gii has 2,000 vertices, but .*midthickness"),
        (Mesh(NATIVE.vertices[::-1], NATIVE.faces * 7 % 3000), "different triangles"),
        (cortex(NATIVE), "not round"),
    ],
)
def test_a_wrong_registration_sphere_is_refused(tmp_path, cifti_91k, sphere, message):
    surfaces = native_surfaces(tmp_path, msmsulc=sphere)
    with pytest.raises(DataError, match=message):
        check_geometry(analysis_of("cifti", "fsLR", "91k", cifti_91k, surfaces=surfaces), PLAIN)


def test_series_that_no_mesh_fits_are_refused(small, cifti_91k):
    with pytest.raises(MissingInputError, match=r"1,200 vertices.*no template"):
        check_geometry(replace(small, surfaces=()), PLAIN)
    with pytest.raises(DataError, match=r"32,492 vertices, but .*dtseries\.nii has 1,200"):
        check_geometry(replace(small, density="91k", surfaces=()), PLAIN)
    mixed = analysis_of("cifti", "fsLR", "91k", cifti_91k, small.runs[0].series["L"])
    with pytest.raises(DataError, match="must share a mesh"):
        check_geometry(mixed, PLAIN)


@pytest.mark.parametrize("resample", [None, 300])
def test_the_sphere_has_the_area_of_the_midthickness(small, resample):
    geometry = load_geometry(small, "L", SurfaceSettings("sphere", resample))
    assert is_sphere(geometry.mesh)
    assert face_areas(geometry.mesh).sum() == pytest.approx(face_areas(cortex(SMALL)).sum())
    assert_same_place(geometry.output_mesh, cortex(SMALL))


def test_a_resampled_fit_comes_back_on_the_input_mesh(small, tmp_path):
    load_geometry(small, "L", SurfaceSettings(resample=300)).save(tmp_path / "geometry.npz")
    geometry = Geometry.load(tmp_path / "geometry.npz")
    assert_same_place(geometry.mesh, cortex(ball(300)))
    series = load_series(small.runs[0], geometry)
    assert (series.shape, series.dtype) == ((4, 300), np.float32)
    np.testing.assert_array_equal(np.isfinite(series[0]), geometry.mask)

    back = geometry.structure.to_output(series)
    np.testing.assert_array_equal(np.isnan(back[0]), WALL)
    assert np.abs(back.mean(axis=0) - 100 - SMALL.vertices[:, 2] / 2)[~WALL].mean() < 1
    active = geometry.structure.to_output((series[0] > 100).astype(np.float32), nearest=True)
    np.testing.assert_array_equal(
        active[~WALL], geometry.structure.to_output(series[0], True)[~WALL] > 100
    )


def test_coarse_vertices_that_were_not_fitted_come_back_as_nan(small):
    geometry = load_geometry(small, "L", SurfaceSettings(resample=300))
    back = geometry.structure.to_output(np.where(ball(300).vertices[:, 2] > 0, np.nan, 1.0))
    assert np.isnan(back[SMALL.vertices[:, 2] > 15]).all()
    np.testing.assert_allclose(back[(SMALL.vertices[:, 2] < -15) & ~WALL], 1, rtol=1e-6)


@pytest.mark.parametrize("blank", [0, np.nan])
def test_resampling_leaves_out_what_any_run_lacks(small, tmp_path, caplog, blank):
    lost = WALL | (SMALL.vertices[:, 1] > 80)
    paths = [
        write_gifti(tmp_path / f"{number}.func.gii", np.where(gap, blank, noise(4, 1200)))
        for number, gap in enumerate([WALL, lost])
    ]
    analysis = analysis_of("gifti", "fsLR", "1k", *paths, surfaces=small.surfaces)
    geometry = load_geometry(analysis, "L", SurfaceSettings(resample=300))
    back = geometry.structure.to_output(load_series(analysis.runs[0], geometry))
    np.testing.assert_array_equal(np.isnan(back[0]), lost)
    assert np.nanmin(back) > 95
    assert f"{np.sum(lost & ~WALL)} vertices" in caplog.text


def test_options_that_the_mesh_cannot_honour_are_refused(small):
    with pytest.raises(UsageError, match="--resample 6000 is no coarser than the mesh of 1,200"):
        check_geometry(small, SurfaceSettings(resample=6000))
    with pytest.raises(MissingInputError, match="--geometry sphere needs a sphere"):
        check_geometry(replace(small, surfaces=small.surfaces[:1]), SurfaceSettings("sphere"))


@pytest.mark.parametrize("resample", [None, 500])
@pytest.mark.parametrize(
    ("registration", "common"), [("fsLR", ("fsLR", "32k")), ("fsaverage", ("fsaverage5", None))]
)
def test_native_series_also_go_to_a_common_mesh(tmp_path, registration, common, resample):
    path = write_gifti(tmp_path / "bold.func.gii", np.outer([1, 2], 200 + NATIVE.vertices[:, 2]))
    surfaces = native_surfaces(tmp_path, **{registration: NATIVE})
    analysis = analysis_of("gifti", "fsnative", None, path, surfaces=surfaces)
    settings = SurfaceSettings(resample=resample)
    assert check_geometry(analysis, settings).common == common
    native, shared = (load_geometry(analysis, "L", settings, common=flag) for flag in (False, True))
    assert (native.space, native.output_mesh.n_vertices) == ("fsnative", 3000)
    assert (shared.space, shared.density) == common
    if resample:
        np.testing.assert_array_equal(shared.mesh.faces, native.mesh.faces)

    values = shared.structure.to_output(load_series(analysis.runs[0], shared))[0]
    np.testing.assert_array_equal(np.isfinite(values), Template.of(*common, "L").cortex()[0])
    height = load_template(*common, "L", "sphere").vertices[:, 2]
    assert np.nanmean(np.abs(values - 200 - height)) < 1.5


def test_a_native_mesh_without_spheres_is_fitted_but_has_no_common_mesh(tmp_path):
    path = write_gifti(tmp_path / "bold.func.gii", noise(2, 3000))
    analysis = analysis_of("gifti", "fsnative", None, path, surfaces=native_surfaces(tmp_path))
    check = check_geometry(analysis, PLAIN)
    assert check.common is None
    assert "group" in check.warnings[0]
    with pytest.raises(MissingInputError, match="no left midthickness"):
        check_geometry(replace(analysis, surfaces=()), PLAIN)


def test_maps_on_another_mesh_are_refused(small):
    with pytest.raises(DataError, match=r"900 vertices.*1,200"):
        load_geometry(small, "L", PLAIN).to_fit(noise(1, 900))


def test_a_damaged_stored_geometry_is_a_clear_error(tmp_path):
    (tmp_path / "geometry.npz").write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(DataError, match=r"geometry\.npz"):
        Geometry.load(tmp_path / "geometry.npz")
