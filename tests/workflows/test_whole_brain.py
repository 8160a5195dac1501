"""A participant's subcortex, named regions and F tests, through the command."""

import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_app import load_fit
from tests import study
from tests.brains import write_labels
from tests.commands import attempt, succeed
from tests.grayordinates import BLOB, BOX, axis, write_atlas, write_study
from tests.study import QUICK, one, values

VOXELS = slice(-len(BLOB), None)
LEFT = "contrast-lefthand_stat-"
TOP = study.TRUTH[0] > 1
NAMES = ["=top", "blob", "pallidum"]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("brain")
    keys = np.concatenate([TOP, 0 * TOP, 2 * (BLOB > 1) + 3 * BOX.parts])
    atlas = write_atlas(folder / "atlas.dlabel.nii", keys, NAMES)
    options = "--classical", "--atlas", atlas, "--f-contrast", "any=left hand;right hand"
    bids = write_study(folder / "bids", runs=(1, 2))
    succeed(bids, folder / "out", "participant", "--nprocs", 1, *options)
    return folder / "out"


def table(out, pattern):
    return pd.read_table(one(out, f"*{pattern}.tsv"))


@pytest.mark.parametrize("method", ["", "_desc-classical"])
def test_a_blob_in_the_putamen_is_found_and_stays_out_of_the_pallidum(out, method):
    effect, active = (values(out, LEFT + own + method)[0, VOXELS] for own in ("effect", "active"))
    assert np.corrcoef(effect, BLOB)[0, 1] > 0.9
    assert active[BLOB > 1].all() and not active[BOX.parts == 1].any()


def test_regions_have_a_p_a_structure_a_label_and_a_size(out):
    regions = table(out, "lefthand_regions").drop_duplicates("structure").set_index("structure")
    assert sorted(regions.index) == ["CORTEX_LEFT", "CORTEX_RIGHT", "PUTAMEN_LEFT"]
    assert list(regions)[-5:] == ["p_fwer", "label", "volume_mm3", "peak_z", "stronger_cortex"]
    assert (regions["p_fwer"] <= 0.05).all()
    putamen = regions.loc["PUTAMEN_LEFT"]
    assert (putamen.label, putamen.hemisphere) == ("blob", "L")
    assert putamen.volume_mm3 == 8 * values(out, LEFT + "active")[0, VOXELS].sum()
    assert regions.label["CORTEX_LEFT"] == "'=top"


def test_a_parcel_has_its_mean_and_the_interval_of_that_mean(out):
    parcels = table(out, "lefthand_parcels").set_index("label")
    blob = parcels.loc["blob"]
    assert blob.effect == pytest.approx(BLOB[BLOB > 1].mean(), abs=3 * blob.effect / blob.t)
    assert blob.effect_low < blob.effect < blob.effect_high < blob.effect_low + 0.5
    assert parcels["active_above_0"][["blob", "pallidum"]].tolist() == [1, 0]


def test_an_f_test_has_regions_for_either_condition_and_no_effect(out):
    active = values(out, "contrast-any_stat-active")[0]
    assert active[[study.TOP, study.BOTTOM]].all() and active[VOXELS][BLOB > 1].all()
    regions = table(out, "any_regions")
    assert regions["peak_F"].max() == pytest.approx(values(out, "any_stat-F").max(), rel=1e-3)
    assert not list(out.rglob("*contrast-any_stat-effect*"))


def test_the_stored_subcortex_gives_the_maps_that_lie_beside_it(out):
    effect = load_fit(one(out, "*subcortex_fit.npz")).contrast("left hand")
    for name, own in (
        ("effect", effect.mean),
        ("fwer", effect.fwer()),
        ("active", effect.active()),
    ):
        np.testing.assert_allclose(own, values(out, LEFT + name)[0, VOXELS], atol=1e-6)


def test_workbench_opens_every_map_and_the_spec(out, wb_command):
    for path in [*out.rglob("*.dscalar.nii"), one(out, "*.spec")]:
        done = subprocess.run([wb_command, "-file-information", path], capture_output=True)
        assert done.returncode == 0 and not done.stderr


def test_structures_cortex_leaves_the_voxels_empty_and_the_cortex_alike(out, tmp_path):
    succeed(out.parent / "bids", tmp_path, "participant", "--nprocs", 1, "--structures", "cortex")
    whole, cortex = (values(folder, LEFT + "effect")[0] for folder in (out, tmp_path))
    assert np.isnan(cortex[VOXELS]).all()
    np.testing.assert_array_equal(cortex[: VOXELS.start], whole[: VOXELS.start])


@pytest.mark.parametrize("structures", [("subcortex",), ("R", "subcortex")])
def test_a_file_with_some_structures_gives_maps_of_each_run(tmp_path, structures):
    bids, out = write_study(tmp_path / "bids", 1, structures, (1, 2)), tmp_path / "out"
    ar_map = tmp_path / "ar.dscalar.nii"
    axes = nib.cifti2.ScalarAxis(["lag 1"]), axis(structures)
    nib.Cifti2Image(np.full((1, len(axes[1])), 0.3, np.float32), axes).to_filename(ar_map)
    succeed(bids, out, "participant", *QUICK, "--per-run", "--ar-map", ar_map)
    for run in (1, 2):
        effect = values(out, f"run-{run}_*{LEFT}effect")[0]
        assert len(effect) == len(axes[1]) and np.corrcoef(effect[VOXELS], BLOB)[0, 1] > 0.9
    with np.load(one(out, "*subcortex_surface.npz")) as stored:
        np.testing.assert_allclose(stored["ar"], 0.3, atol=1e-6)


def test_voxels_without_data_are_left_out_and_their_structure_is_named(tmp_path):
    lost = BOX.voxels[:, 0] > 6
    bids = write_study(tmp_path / "bids", missing={"sub-01": lost})
    said = succeed(bids, tmp_path / "out", "participant", *QUICK)
    assert "Less than half of the voxels have data in the left pallidum." in said
    np.testing.assert_array_equal(np.isnan(values(tmp_path, LEFT + "effect")[0, VOXELS]), lost)


def test_an_atlas_on_another_mesh_is_refused_with_both_names(out, tmp_path):
    atlas = write_labels(tmp_path / "hemi-L_atlas.label.gii", np.ones(642), ["all"])
    write_labels(tmp_path / "hemi-R_atlas.label.gii", np.ones(642), ["all"], "R")
    outcome = attempt(out.parent / "bids", tmp_path / "out", "participant", "--atlas", atlas)
    outcome.fails(65, str(atlas), "bold.dtseries.nii", "642 locations")
    assert not list(tmp_path.rglob("*statmap*"))
