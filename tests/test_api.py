import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from nilearn.surface import InMemoryMesh, PolyMesh, SurfaceImage

from benchmarks.studies import ball, patches, simulate
from bids_app import Mesh, fit_glm, fit_group, load_fit
from bids_app.errors import SurfbayesError
from tests.brains import write_mesh
from tests.small_fits import DESIGN, MESH, fields

TRUTH = fields(0)


def series(seed=0):
    return simulate(DESIGN, TRUTH, np.random.default_rng(seed))


@pytest.fixture(scope="module")
def fits():
    return [fit_glm(series(seed), DESIGN, MESH, draws=200) for seed in range(4)]


def test_a_fit_has_a_table_maps_and_a_figure(fits):
    table, effect = fits[0].hyperparameters, fits[0].contrast("a - b")
    assert list(table.index) == ["a", "b"]
    np.testing.assert_allclose(table.range_mm, np.sqrt(8) / table.kappa)
    np.testing.assert_allclose(table.sd**-2, 4 * np.pi * table.kappa**2 * table.tau**2)
    assert ((table.sd_low < table.sd) & (table.sd < table.sd_high)).all()
    assert np.corrcoef(effect.mean, TRUTH[0] - TRUTH[1])[0, 1] > 0.8
    assert effect.ppm(0.5).shape == effect.excursion(0.5, direction="negative").shape == (200,)
    assert isinstance(effect.plot(), Figure)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_without_scaling_the_result_follows_the_datas_units(unit):
    plain, other = (
        fit_glm(series() * factor, DESIGN, MESH, scale=False).contrast("a") for factor in (1, unit)
    )
    np.testing.assert_allclose(other.mean / unit, plain.mean, atol=2e-3)
    np.testing.assert_allclose(other.sd / unit, plain.sd, rtol=5e-3)


def test_a_vertex_that_is_constant_but_for_rounding_does_not_upset_the_rest(fits, caplog):
    bold = series()
    bold[:, 3] = 100 + 1e-5 * np.random.default_rng(0).standard_normal(len(bold))
    fit = fit_glm(bold, DESIGN, MESH, draws=200)
    assert not caplog.text
    assert np.median(np.abs(fit.contrast("a").mean - fits[0].contrast("a").mean)) < 0.02


def test_a_constant_column_gives_the_baseline_a_spatial_prior():
    design = (DESIGN - DESIGN.mean()).assign(baseline=1.0)
    fit = fit_glm(
        series(), design, MESH, intercept=False, scale=False, ar_order=1, prior="stationary"
    )
    np.testing.assert_allclose(fit.contrast("baseline").mean, 100, atol=0.3)
    assert np.corrcoef(fit.contrast("a").mean, TRUTH[0])[0, 1] > 0.8


def test_integer_series_arrays_of_nuisance_and_masks_of_ones_are_taken():
    bold, mask = np.round(100 * series()), np.arange(200) % 7 > 0
    ramp = np.arange(120.0)[:, None]
    loose = fit_glm(bold.astype(np.int16), DESIGN, MESH, ramp, mask.astype(int), draws=32)
    strict = fit_glm(bold, DESIGN, MESH, pd.DataFrame({"ramp": ramp[:, 0]}), mask, draws=32)
    np.testing.assert_array_equal(loose.contrast("a").mean, strict.contrast("a").mean)


def test_saved_fits_give_the_same_results_alone_and_in_a_group(fits, tmp_path):
    paths = [str(tmp_path / f"{number}.fit") for number in range(4)]
    for fit, path in zip(fits, paths, strict=True):
        fit.save(path)
    np.testing.assert_array_equal(load_fit(paths[0]).contrast("a").sd, fits[0].contrast("a").sd)
    stored, held = (fit_group(members).contrast("a - b") for members in (paths, fits))
    np.testing.assert_array_equal(stored.excursion(0), held.excursion(0))
    assert isinstance(stored.plot(direction="both"), Figure)


def test_a_design_indexed_by_name_is_matched_by_name(fits):
    design = pd.DataFrame({"x": [1.0, 2, 3, 5]}, index=list("pqrs"))
    named = dict(zip("pqrs", fits, strict=True))
    one, other = (fit_group(named, "joint", d).contrast("a", "x") for d in (design, design[::-1]))
    np.testing.assert_array_equal(one.mean, other.mean)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"design": DESIGN.to_numpy()}, "DataFrame"),
        ({"design": DESIGN[["a", "a"]]}, "same name"),
        ({"mesh": (MESH.vertices, MESH.faces)}, "Mesh"),
        ({"mesh": Mesh(np.eye(3), [[0, 1, 2]])}, "time x vertex"),
        ({"mask": np.arange(5)}, "mask"),
        ({"nuisance": np.ones((7, 1))}, "7 rows"),
        ({"uncertainty": "robst"}, "robust, independent; got 'robst'"),
        ({"draws": 3}, "draws"),
        ({"ar_order": -1}, "ar_order"),
    ],
)
def test_wrong_arguments_are_named(change, message):
    with pytest.raises(SurfbayesError, match=message):
        fit_glm(**{"bold": series(), "design": DESIGN, "mesh": MESH} | change)


def test_wrong_groups_are_named(fits):
    with pytest.raises(SurfbayesError, match="needs 4 fits; got 2"):
        fit_group(fits[:2])
    with pytest.raises(SurfbayesError, match=r"no number for fits\[2\] in 'age'"):
        fit_group(fits, "joint", pd.DataFrame({"age": [1, 2, None, 4]}))
    with pytest.raises(SurfbayesError, match="cannot estimate"):
        fit_group(fits, "joint", pd.DataFrame({"x": [1] * 4, "y": 1})).contrast("a", "x")


def test_runs_in_a_list_are_fitted_as_one(fits):
    runs, designs = [series(0), series(1)[:100]], [DESIGN, DESIGN[["a"]][:100]]
    runs[1] -= (DESIGN - DESIGN.mean())[["b"]][:100].to_numpy() * TRUTH[1]
    both = fit_glm(runs, designs, MESH, ar_order=None, tr=2.0, draws=200)
    one, two = fits[0].contrast("a"), both.contrast("a")
    assert np.median(two.sd / one.sd) < 0.9
    assert np.std(two.mean - TRUTH[0]) < np.std(one.mean - TRUTH[0])
    with pytest.raises(ValueError, match="same run twice"):
        fit_glm([series()] * 2, [DESIGN] * 2, MESH)
    with pytest.raises(ValueError, match="list with an item for each"):
        fit_glm(runs, designs, MESH, nuisance=[None])


def test_files_and_nilearns_objects_serve_as_the_mesh_and_the_series(tmp_path):
    path = write_mesh(tmp_path / "mesh.surf.gii", MESH, "L")
    theirs = InMemoryMesh(MESH.vertices, MESH.faces)
    for source in (path, str(path), theirs, PolyMesh(left=theirs)):
        np.testing.assert_allclose(Mesh(source).vertices, MESH.vertices, atol=1e-5)
    image = SurfaceImage({"left": theirs}, {"left": series().T})
    plain, *others = (
        fit_glm(bold, DESIGN, Mesh(theirs), draws=32).contrast("a").mean
        for bold in (series(), image, image.data.parts["left"])
    )
    np.testing.assert_array_equal(others, [plain, plain])
    with pytest.raises(ValueError, match="left and right, which are fitted apart"):
        Mesh(PolyMesh(left=theirs, right=theirs))


def test_active_is_the_excursion_set_in_regions_that_pass():
    mesh, design = ball(1500), DESIGN[["a"]]
    bold = simulate(design, patches(mesh)[None], np.random.default_rng(0))
    effect = fit_glm(bold, design, mesh, ar_order=1).contrast("a")
    np.testing.assert_array_equal(effect.active(fwer=1), effect.excursion() >= 0.99)
    table, active = effect.regions(), effect.active()
    assert len(table) == 3 and table["vertices"].sum() == active.sum()
    np.testing.assert_array_equal(table["p_fwer"], effect.fwer()[table["peak_vertex"]])
    assert (table["p_fwer"] <= 0.05).all()
    assert effect.fwer("both").shape == (2, 1500) and not effect.active(direction="negative").any()


def test_a_missing_file_raises_both_errors_that_a_caller_might_catch(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"none\.npz") as caught:
        load_fit(tmp_path / "none.npz")
    assert isinstance(caught.value, ValueError)
