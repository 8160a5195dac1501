"""The classical GLM's t maps against nilearn's, and its family-wise error on null data."""

import argparse
from dataclasses import replace
from itertools import islice, product

import numpy as np
import pandas as pd
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm

from benchmarks.comparison import (
    MSC,
    Recording,
    data_folder,
    effect_of,
    print_table,
    real_recordings,
)
from benchmarks.people import smooth_noise
from benchmarks.studies import ball, blocks, contrasts_of, simulate
from bids_app.geometry.smoothing import smoothing_operator
from bids_app.geometry.structure import Structure
from bids_app.glm.classical import combine_runs
from bids_app.glm.evidence import spread
from bids_app.glm.regressors import drift
from bids_app.group.classical import fit_classical_group
from bids_app.group.study import Participant, Session
from bids_app.settings import ActivationSettings, NoiseSettings

ALPHAS, RUNS = (0.05, 0.01), 6
GROUPS = ((6, 0), (20, 0), (20, 2))  # people, and the sd of their true effects in standard errors


def agreement(recording, fwhm, order, same_coefficients):
    """Over the conditions, the least correlation of the t maps, and the ratio of their sizes."""
    recording = replace(recording, find_unsteady=False)  # nilearn gets every volume too
    mask = recording.evidence.mask
    series = (smoothing_operator(recording.mesh, fwhm, mask) @ recording.bold.T)[mask].T
    columns = np.column_stack([recording.design, recording.nuisance, np.ones(len(series))])
    labels, results = run_glm(series.astype(float), columns, f"ar{order}" if order else "ols")
    ar_map = spread(labels.astype(float)[:, None], mask) if same_coefficients else None
    fit = replace(recording, noise=NoiseSettings(ar_order=order), ar_map=ar_map).classical(fwhm)
    correlations, ratios = [], []
    for field, weights in zip(fit.fields, np.eye(columns.shape[1]), strict=False):
        effect = effect_of(fit, field)
        ours = (effect.mean / effect.sd)[fit.mask]
        theirs = compute_contrast(labels, results, weights, "t").stat()
        correlations.append(np.corrcoef(ours, theirs)[0, 1])
        ratios.append(ours.std() / theirs.std())
    return {"Least correlation": min(correlations), "Ratio of sizes": np.mean(ratios)}


def agreement_table(recordings):
    """Over the runs, smoothed and not."""
    models = {
        "White": (0, False),
        "AR(1), nilearn's coefficients": (1, True),
        "AR(1), each its own estimate": (1, False),
    }
    rows = [
        {"Noise model": name} | agreement(recording, fwhm, *model)
        for name, model in models.items()
        for fwhm in (0, 6)
        for recording in recordings
    ]
    summary = {"Least correlation": "min", "Ratio of sizes": "mean"}
    return pd.DataFrame(rows).groupby("Noise model", sort=False).agg(summary)


def _null_runs(mesh, random):
    design, nuisance = blocks(("a", "b"), 160), drift(2.0 * np.arange(160))
    while True:
        bold = simulate(design, np.zeros((2, mesh.n_vertices)), random)
        yield Recording(bold, design, mesh, nuisance=nuisance).classical_run()


def _least_p(effect):
    """The smallest corrected p value in each direction: two all but independent tests."""
    settings = (ActivationSettings((0.0,), direction=side) for side in ("positive", "negative"))
    return [effect.maps(own)["fwer"].min() for own in settings]


def family_wise_errors(studies, vertices=400):
    """The share of null maps with any active vertex, for single runs and for pairs of runs."""
    runs = _null_runs(ball(vertices), np.random.default_rng(0))
    least = {"One run": [], "Two runs": []}
    single, double = least.values()
    for seed in range(studies):
        own = [next(runs) for _ in range(RUNS)]
        fits = [combine_runs([run], [str(number)], seed) for number, run in enumerate(own)]
        single += [p for fit in fits for p in _least_p(effect_of(fit, "a - b"))]
        for pair in zip(own[::2], own[1::2], strict=True):
            double += _least_p(effect_of(combine_runs(pair, ["1", "2"], seed), "a - b"))
    return _error_table(least)


def group_errors(studies, runs=300, vertices=400):
    """The same for groups whose noise has an sd of 1, 2 or 3, each drawn from the same fitted runs.

    True effects vary around zero, by a multiple of the mean standard error. The fit is linear, so
    the noise is scaled, and the smoothed effects are added, in its estimates.
    """
    structure, random, least = Structure(ball(vertices)), np.random.default_rng(1), {}
    fits = [
        combine_runs([run], ["run"], 0) for run in islice(_null_runs(structure.shape, random), runs)
    ]
    error = 2 * np.median(effect_of(fits[0], "a").sd)
    contrasts = contrasts_of({"a": {"a": 1}})
    for (count, differences), seed in product(GROUPS, range(studies)):
        effects = differences * error * smooth_noise(structure, 10, random, count)
        chosen, participants = random.choice(runs, count, replace=False), []
        for number, (run, effect) in enumerate(zip(chosen, effects, strict=True)):
            fit, sd = fits[run], (1 + number % 3) * random.choice([-1, 1])
            estimate = sd * fit.estimate + effect[:, None]
            own = replace(fit, estimate=estimate, covariance=sd**2 * fit.covariance)
            participants.append(Participant(str(number), (Session(lambda own=own: own),)))
        (result,) = fit_classical_group(
            participants, structure, contrasts, None, None, peaks={}, seed=seed
        )
        name = f"{count} people, differing by {differences} standard errors"
        least.setdefault(name, []).extend(_least_p(result.effect))
    return _error_table(least)


def _error_table(least):
    rows = [
        {
            "Level": level,
            "Alpha": alpha,
            "Maps": len(p),
            "Family-wise error": np.mean(np.less_equal(p, alpha)),
            "Sampling error": np.sqrt(alpha * (1 - alpha) / len(p)),
        }
        for level, p in least.items()
        for alpha in ALPHAS
    ]
    return pd.DataFrame(rows).set_index(["Level", "Alpha"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=250)
    parser.add_argument("--groups-only", action="store_true")
    options = parser.parse_args()
    formats = {"Maps": "d", "Family-wise error": ".4f", "Sampling error": ".4f"}
    print_table(group_errors(2 * options.studies), formats)
    if options.groups_only:
        return
    print_table(family_wise_errors(options.studies), formats)
    table = agreement_table(real_recordings(data_folder() / MSC))
    print_table(table, {"Least correlation": ".4f", "Ratio of sizes": ".3f"})


if __name__ == "__main__":
    main()
