"""A quick, seeded form of each study in docs/validation.md."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import (
    classical,
    data_multiple,
    denoising,
    held_out,
    masks,
    other_nulls,
    paper,
    real_noise,
    retest,
    several_runs,
)
from benchmarks.comparison import FORREST, MSC, real_recordings
from benchmarks.methods import CLASSICAL, DEFAULT, REGIONS, STATIONARY, UNCORRECTED
from benchmarks.phantom import VOXELS, make_phantom
from benchmarks.planting import falsified
from bids_app.geometry.mesh import face_areas
from bids_app.inference.t_tests import t_test
from bids_app.settings import ActivationSettings


@pytest.fixture(scope="module")
def msc(real_data):
    return real_recordings(real_data / MSC)


@pytest.mark.slow
def test_classical_t_maps_agree_with_nilearn(msc):
    table = classical.agreement_table(msc)
    assert (table["Least correlation"] >= 0.99).all()
    np.testing.assert_allclose(table["Ratio of sizes"].iloc[:2], 1, atol=0.02)


def test_the_permutation_test_holds_its_family_wise_error():
    table = classical.family_wise_errors(studies=30, vertices=200).reset_index()
    excess = (table["Family-wise error"] - table["Alpha"]) / table["Sampling error"]
    assert (excess.abs() < 3).all()


def test_the_phantom_has_three_blobs_inside_boundary_layers():
    phantom = make_phantom()
    assert phantom.brain.sum() == VOXELS < phantom.mesh.n_vertices
    assert (phantom.baseline[phantom.mask] > 0).all()
    assert face_areas(phantom.mesh).min() > 0
    assert [np.sum(task == task.max()) for task in phantom.blobs] == [2, 2]
    assert phantom.blobs.max(axis=1).tolist() == [1, 0.5]


def test_the_papers_simulation_favours_the_joint_set(tmp_path, capsys):
    figure = tmp_path / "simulation.png"
    table = paper.main(["--replicates", "5", "--peaks", "3", "--figure", str(figure)])
    joint, marginal = (table.xs(name, level="Method") for name in ("Joint", "Marginal"))
    assert (joint["AUC"] >= 0.995).all()
    assert (joint["False positives"] < marginal["False positives"]).all()
    for method in ("FDR", "FWER"):
        assert joint["Both"].sum() < table.xs(method, level="Method")["Both"].sum()
    assert joint["AR"].mean() == pytest.approx(paper.AR, abs=0.01)
    assert figure.read_bytes().startswith(b"\x89PNG")
    assert "| 2 | Joint | 0.99" in capsys.readouterr().out


@pytest.mark.slow
def test_null_maps_of_real_noise_stay_empty(msc, capsys):
    rows = pd.DataFrame(real_noise.null(msc, designs=6)).assign(Data="MSC")
    table = real_noise.means(rows, "Method")
    assert table.loc[DEFAULT, "Both"] <= 0.15  # of 48 maps: three standard errors above 0.05
    assert table.loc[UNCORRECTED, "Both"] > 0.25
    assert (table.loc[[DEFAULT, STATIONARY], "Coverage"] >= 0.92).all()
    real_noise.report(real_noise.null, rows)
    assert "| MSC | default | 48 |" in capsys.readouterr().out


@pytest.mark.slow
def test_planted_discs_keep_their_height_and_are_covered(real_data):
    run = real_recordings(real_data / FORREST, real_noise.FORREST_VERTICES, structures=("L",))
    table = real_noise.means(pd.DataFrame(real_noise.planted(run, 1, ["discs"])), "Method")
    ours, stationary = table.loc[DEFAULT], table.loc[STATIONARY]
    assert ours["Coverage inside"] >= 0.8 > stationary["Coverage inside"]
    assert ours["Height"] >= 0.87 and ours["False"] < stationary["False"]
    assert ours["Found"] > table.loc[CLASSICAL, "Found"]


@pytest.mark.parametrize("study", [other_nulls.f_tests, other_nulls.shifts])
@pytest.mark.slow
def test_f_tests_and_automatic_shifts_find_little_in_real_noise(msc, study):
    assert pd.DataFrame(study(msc, designs=10))["Wrong"].mean() <= 0.15


@pytest.mark.slow
def test_our_maps_foretell_the_other_run_better_than_smoothing(msc):
    table = retest.study(msc).loc["Against rest"]
    assert table.loc[DEFAULT, "Squared error"] < 0.92 * table.loc[CLASSICAL, "Squared error"]
    assert table.loc[DEFAULT, "At peaks"] <= 4.8 < table.loc[STATIONARY, "At peaks"]


@pytest.mark.slow
def test_blobs_added_to_the_estimates_are_as_if_planted_in_the_series(msc):
    real, design, blobs, seed = next(data_multiple.false_runs(msc, 1))
    run, weights = falsified(real, design), np.ones(1)
    truth = 8 * data_multiple.unit_of(run) * blobs["medium"].shape
    planted = falsified(real, design, truth[None])
    ours = data_multiple.ParticipantTests([run], seed).tests(weights, truth)[DEFAULT]
    np.testing.assert_allclose(ours.z, planted.unsmoothed().t_test(weights).z, atol=0.01)
    theirs = data_multiple.VertexTest([real], [design], seed).p(weights, truth)[CLASSICAL]
    expected = t_test(planted.classical(seed=seed), weights).maps(ActivationSettings())["fwer"][0]
    assert np.any(expected < 0.05)
    np.testing.assert_allclose(theirs[expected < 0.5], expected[expected < 0.5], atol=0.01)


@pytest.mark.slow
def test_compact_blobs_need_less_data_than_with_a_smoothed_test_of_regions(msc):
    found = data_multiple.trials(msc, 2)
    ours, theirs = (data_multiple.half_found(found[m], "compact", 0.05) for m in (DEFAULT, REGIONS))
    assert (theirs / ours) ** 2 > 1.2


@pytest.mark.slow
def test_a_real_response_is_found_more_often_the_less_it_is_weakened(msc):
    found = data_multiple.by_method(held_out.trials(msc, retest.FIELDS, 2))
    least = np.hstack([trial.blobs["Against rest"] for trial in found[DEFAULT]])
    shares = np.mean(least <= 0.05, axis=1)
    assert shares[0] < 0.2 and shares[-1] > 0.7


@pytest.mark.slow
def test_noise_components_take_from_a_network_and_spare_blobs(msc):
    kept = pd.DataFrame(denoising.heights_kept(msc, 2)).groupby("Truth")["Height kept"].mean()
    assert kept["network, 2"] < 0.7 and kept["medium blobs, 5"] > 0.85


@pytest.mark.slow
def test_masks_and_half_true_conjunctions_find_little(msc):
    rows = pd.DataFrame([*masks.participants(msc, 10), *masks.population(20)])
    assert rows.groupby("Test")["Both"].mean().max() <= 0.15  # of 40 maps or more


@pytest.mark.slow
def test_the_face_area_is_active_within_a_mask_and_surer_than_without(real_data, tmp_path):
    whole, masked = masks.face_area(tmp_path)
    assert masked["Active vertices"] > 10 and masked["p"] < whole["p"] / 4


@pytest.mark.slow
def test_two_real_runs_together_hold_the_error_rate(msc):
    rows = pd.DataFrame(several_runs.wrong_maps(several_runs.studies(msc, (2,), 25)))
    assert rows["t"].mean() <= 0.08  # of 200 maps
