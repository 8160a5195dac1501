"""Places and atlases: how they are read, and which locations they hold."""

from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel.cifti2 import BrainModelAxis, LabelAxis

from bids_app.errors import DataError, MissingInputError, UsageError
from bids_app.geometry.mesh import Mesh
from bids_app.inputs.anatomy.templates import Template, cache_folder
from bids_app.inputs.structures.atlases import atlas_name, find_atlas
from bids_app.inputs.structures.geometry import Geometry
from bids_app.inputs.structures.places import Locator
from bids_app.places import Place, RoiSettings, Sphere
from tests import study
from tests.brains import stored_otherwise, write_gifti, write_labels, write_volume
from tests.grayordinates import BOX, write_atlas

TOP = study.TRUTH[0] > 1
SHAPES = {"L": study.cortex("L"), "R": study.cortex("R"), "subcortex": BOX}


def geometry(name, shape, space="fsLR", density="300"):
    every = np.ones(len(shape.voxels if name == "subcortex" else shape.vertices), bool)
    return Geometry(name, space, density, shape, every, shape, every, {"Origin": "participant"})


def locator(atlas=None, shapes=SHAPES, space="fsLR", density="300"):
    geometries = {name: geometry(name, own, space, density) for name, own in shapes.items()}
    sizes = {name: own.structure.size for name, own in geometries.items()}
    return Locator(geometries, find_atlas(atlas, space, density, sizes))


def counts(text, participant=None, **options):
    found = locator(**options).locate(Place.parse(str(text)), participant)
    return [int(inside.sum()) for inside in found.values()]


@pytest.fixture
def atlas(tmp_path):
    keys = np.concatenate([TOP + 7 * (study.TRUTH[1] > 1), TOP, 2 * BOX.parts])
    return write_atlas(tmp_path / "atlas.dlabel.nii", keys, ["top_ROI", "pale", "nowhere"])


def test_a_place_is_a_sum_of_names_spheres_and_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a+b.nii").touch()
    place = Place.parse("L_9-46d+ Sphere(1, \u22122, +3, 8 mm) + 'MT+' + a+b.nii + {sub}/m.nii.gz")
    files = tmp_path / "a+b.nii", tmp_path / "{sub}/m.nii.gz"
    assert place.terms == ("L_9-46d", Sphere((1, -2, 3), 8), "MT+", *files)
    assert place.files("07") == [files[0], tmp_path / "07/m.nii.gz"]


@given(
    st.lists(
        st.from_regex(r"[A-Z][\w+/-]{0,5}", fullmatch=True)
        | st.builds(Sphere, st.tuples(*[st.integers(-90, 90)] * 3), st.integers(1, 40))
        | st.from_regex(r"/[a-z+]{1,4}\.nii", fullmatch=True).map(Path),
        min_size=1,
        unique=True,
    )
)
def test_the_text_of_a_place_reads_back(terms):
    assert Place.parse(str(Place(tuple(terms)))).terms == tuple(terms)


@pytest.mark.parametrize(
    "text", ["", "a +", "a ++ b", "sphere(1, 2, 3)", "sphere(1, 2, 3, 0)", "sphere(1,2,3,4"]
)
def test_a_malformed_place_is_refused(text):
    with pytest.raises(UsageError, match="place"):
        Place.parse(text)


def test_earlier_regions_stay_until_others_are_given():
    earlier = RoiSettings((("a", "V1"),), (("a", "face"),), 20, 0.1)
    assert RoiSettings(negligible=0.2).after(earlier) == replace(earlier, negligible=0.2)
    assert RoiSettings((("b", "V2"),)).after(earlier) == RoiSettings((("b", "V2"),))
    with pytest.raises(UsageError, match="Did you mean 'a'"):
        RoiSettings(localizers=(("aa", "face"),)).after(earlier)
    with pytest.raises(UsageError, match="Give --roi"):
        RoiSettings(negligible=0.1).after(RoiSettings())
    with pytest.raises(UsageError, match="two meanings"):
        RoiSettings((("a", "V1"), ("a", "V2")))


def test_names_are_parcels_one_side_of_them_or_structures(atlas):
    top, half = TOP.sum(), len(BOX.parts) // 2
    assert counts("top", atlas=atlas) == [top, top, 0]
    assert counts("R_top_ROI + putamen_left", atlas=atlas) == [0, top, half]
    assert counts("CORTEX_LEFT") == [study.VERTICES, 0, 0]


def test_a_label_that_the_table_does_not_name_goes_by_its_number(atlas):
    assert locator(atlas).atlases["L"].labels(np.array([study.BOTTOM])) == ["7"]
    assert counts("7", atlas=atlas) == [np.sum(study.TRUTH[1] > 1), 0, 0]


def test_an_atlas_of_the_subcortex_alone_is_matched_in_mm(tmp_path):
    other, _ = stored_otherwise(BOX)
    keys = 1 + (other.points[:, 1] > BOX.points[:, 1].mean())
    axis = BrainModelAxis(other.names[other.parts], other.voxels, None, other.affine, (10, 6, 6))
    table = {key: (name, (0, 0, 0, 1)) for key, name in enumerate(["???", "back", "front"])}
    path = tmp_path / "deep.dlabel.nii"
    nib.Cifti2Image(keys[None].astype("f4"), (LabelAxis(["a"], table), axis)).to_filename(path)
    found = locator(path).locate(Place.parse("front"))
    np.testing.assert_array_equal(found["subcortex"], BOX.points[:, 1] > BOX.points[:, 1].mean())
    assert list(locator(path).atlases) == ["subcortex"]


@pytest.mark.parametrize(
    ("text", "error", "words"),
    [
        ("tpo", UsageError, "Did you mean 'top_ROI'"),
        ("nowhere", DataError, "is empty"),
        ("sphere(0, 500, 0, 8)", DataError, "nearest location is 47"),
        ("absent.nii", MissingInputError, "does not exist"),
        ("{sub}.nii", UsageError, "differs between participants"),
    ],
)
def test_a_wrong_place_says_what_is_wrong(atlas, text, error, words):
    with pytest.raises(error, match=words):
        counts(text, atlas=atlas)


def test_a_sphere_holds_what_lies_within_its_radius(caplog):
    found = locator().locate(Place.parse("sphere(0, 0, 0, 12)"))
    for name, shape in SHAPES.items():
        points = shape.points if name == "subcortex" else shape.vertices
        np.testing.assert_array_equal(found[name], np.linalg.norm(points, axis=1) <= 12)
        assert found[name].any()
    assert "No template gives MNI coordinates" in caplog.text


def test_a_sphere_has_the_same_vertices_wherever_a_head_lay_in_the_scanner():
    mesh = Template.of("fsaverage5", None, "R").surface("midthickness").mesh
    own = Mesh(0.9 * mesh.vertices + (10, 25, -30), mesh.faces)
    found = locator(None, {"R": own}, "fsaverage5", None).locate(
        Place.parse("sphere(40 -55 -18 8)")
    )
    expected = np.linalg.norm(mesh.vertices - (40, -55, -18), axis=1) <= 8
    np.testing.assert_array_equal(found["R"], expected)


def test_a_gifti_mask_is_its_own_hemisphere_alone(tmp_path):
    write_gifti(tmp_path / "01_lh.func.gii", [~TOP])
    write_gifti(tmp_path / "01_rh.func.gii", [np.where(TOP, 1, np.nan), ~TOP])
    assert counts(tmp_path / "{sub}_rh.func.gii", "01") == [0, TOP.sum(), 0]
    assert counts(write_gifti(tmp_path / "lefthand.func.gii", [TOP], "R")) == [0, TOP.sum(), 0]


@pytest.mark.parametrize(
    ("name", "values", "hemi", "words"),
    [
        ("m", TOP, None, "does not say which hemisphere"),
        ("hemi-L_m", TOP, "R", "its name says the left"),
        ("m", np.ones(642), "L", "another mesh: it has 642"),
        ("m", study.TRUTH[0], "L", "is not a mask"),
        ("m", 0 * TOP, "L", "is empty"),
    ],
)
def test_a_wrong_mask_is_refused(tmp_path, name, values, hemi, words):
    with pytest.raises(DataError, match=words):
        counts(write_gifti(tmp_path / f"{name}.func.gii", [values], hemi))


@pytest.mark.parametrize("step", [1, -1])
def test_a_nifti_image_is_a_mask_or_an_atlas_in_either_orientation(tmp_path, step):
    x = step * np.arange(-59.5, 60)
    data = np.broadcast_to((3 * (x > 30) + 5 * (x < -30))[:, None, None], (120, 2, 2))
    affine = np.diag([step, 60.0, 60, 1])
    affine[:3, 3] = x[0], -30, -30
    path = write_volume(tmp_path / "x_dseg.nii.gz", data.astype(np.int16), affine)
    left, right = (np.sum(np.abs(SHAPES[hemi].vertices[:, 0]) > 30) for hemi in "LR")
    assert counts(path) == [left, right, 0]
    assert counts("5", atlas=path) == [left, 0, 0]
    (tmp_path / "x_dseg.tsv").write_text("index\tname\n3\tfar right\n")
    assert counts("far right + 5", atlas=path) == [left, right, 0]


def test_workbench_names_the_labels_of_its_volumes(real_data):
    atlas = real_data / "hcp-templates/91282_Greyordinates/Atlas_ROIs.2.nii.gz"
    names = locator(atlas, {"subcortex": BOX}).atlases["subcortex"].names
    assert names[18] == "AMYGDALA_LEFT"


def test_an_annotation_brings_its_other_hemisphere(tmp_path):
    colours = np.array([[25, 5, 25, 0], [200, 0, 0, 0], [0, 200, 0, 0]])
    for side, key in (("lh", 1), ("rh", 2)):
        labels = np.where(TOP, key, np.where(study.TRUTH[1] > 1, 0, -1))
        path = tmp_path / f"{side}.aparc.annot"
        nib.freesurfer.write_annot(path, labels, colours, ["unknown", "cuneus", "insula"])
    assert counts("cuneus", atlas=path) == [TOP.sum(), 0, 0]
    assert counts("insula", atlas=path) == [0, TOP.sum(), 0]
    assert list(locator(path).atlases["L"].names.values()) == ["cuneus", "insula"]
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(DataError, match="damaged or truncated"):
        locator(path)


def test_atlases_have_names():
    assert atlas_name(find_atlas("hcp-mmp", "fsLR", "91k", {"L": 32492})) == "hcp-mmp"
    with pytest.raises(DataError, match="fsLR 32k, and these maps on fsaverage5"):
        find_atlas("hcp-mmp", "fsaverage5", None, {"L": 10242})


def test_desikan_comes_from_templateflow(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    with pytest.raises(MissingInputError, match="templateflow get"):
        find_atlas("desikan", "fsaverage5", None, {"L": 10242})
    name = "tpl-fsaverage_hemi-L_den-10k_atlas-Desikan2006_seg-aparc_dseg.label.gii"
    (cache_folder() / "tpl-fsaverage").mkdir()
    write_labels(tmp_path / "tpl-fsaverage" / name, np.ones(10242), ["fusiform"])
    assert atlas_name(find_atlas("desikan", "fsaverage5", None, {"L": 10242})) == "desikan"


def test_a_mask_in_a_participants_own_space_fits_only_what_lies_there(tmp_path, caplog):
    name = "sub-{}_task-a+b_space-T1w_mask.nii.gz"
    write_volume(
        tmp_path / name.format("01"), np.ones((1, 1, 1), "i2"), np.diag([200, 200, 200, 1])
    )
    place, voxels = Place.parse(str(tmp_path / name.format("{sub}"))), geometry("subcortex", BOX)
    geometries = {"subcortex": replace(voxels, description={"Space": "MNI152NLin6Asym"})}
    with pytest.raises(DataError, match="Bring it to that space"):
        Locator(geometries, {}).locate(place, "01")
    found = Locator(geometries | {"L": geometry("L", SHAPES["L"])}, {}).locate(place, "01")
    assert found["L"].all() and not found["subcortex"].any()
    assert "marks nothing there" in caplog.text
    with pytest.raises(DataError, match="fits nobody else"):
        counts(tmp_path / name.format("01"), "02")


def test_a_parcel_without_locations_does_not_hide_the_structure_of_its_name(tmp_path):
    keys = np.concatenate([TOP, TOP, 0 * BOX.parts])
    atlas = write_atlas(tmp_path / "atlas.dlabel.nii", keys, ["top", "putamen_left"])
    assert counts("PUTAMEN_LEFT", atlas=atlas) == [0, 0, len(BOX.parts) // 2]
