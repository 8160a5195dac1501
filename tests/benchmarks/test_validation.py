"""A quick, seeded form of each study in docs/validation.md."""

import numpy as np
import pytest

from benchmarks import classical, group_models, paper, real_noise, retest
from benchmarks.comparison import FORREST, MSC, real_recordings
from benchmarks.phantom import VOXELS, make_phantom
from bids_app.geometry.mesh import face_areas


@pytest.fixture(scope="module")
def msc(real_data):
    return real_recordings(real_data / MSC)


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


@pytest.mark.parametrize(
    ("dataset", "vertices", "fields"), [(MSC, None, 3), (FORREST, real_noise.FORREST_VERTICES, 1)]
)
def test_robust_uncertainty_is_calibrated_on_real_noise(
    real_data, dataset, vertices, fields, capsys
):
    recordings = real_recordings(real_data / dataset, vertices, hemispheres="L")
    rows = real_noise.study(dataset, recordings, designs=2, field_counts=(fields,))
    robust, independent, smoothed = real_noise.summarise(rows, "Method").to_dict("records")
    assert 0.92 <= robust["Coverage"] <= 0.97
    assert robust["False share"] <= 0.003
    assert robust["Planted: Found"] > smoothed["Planted: Found"]
    assert independent["Coverage"] < 0.85
    assert independent["False share"] > robust["False share"]
    real_noise.report(rows)
    assert f"| {dataset} | robust | {robust['Coverage']:.1%} |" in capsys.readouterr().out


def test_bayesian_maps_foretell_the_other_run_best(msc):
    table = retest.study(msc).groupby("Method").mean()
    assert table["Squared error"].idxmin() == "Bayesian"
    assert table["Dice above 0"].idxmax() == "Bayesian"


def test_the_two_level_models_oversmooth_and_the_population_model_covers():
    table, mesh, maps = group_models.study(replicates=1, participants=8, vertices=600)
    peak, coverage = table["Share of the peak"], table["Coverage in patches"]
    assert peak[["two-level", "two-level-sampled"]].max() < peak["joint"] < peak["population"]
    assert coverage["population"] > coverage[["joint", "two-level", "two-level-sampled"]].max()
    assert table.loc["population", "Coverage"] > 0.92
    assert len(group_models.draw(mesh, maps).axes[0].lines) == len(table)
