"""The classical GLM's t maps against nilearn's, and its family-wise error on null data."""

import argparse
from dataclasses import replace
from functools import partial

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
from benchmarks.studies import ball, blocks, contrasts_of, simulate
from bids_app.geometry.smoothing import smoothing_operator
from bids_app.glm.classical import combine_runs
from bids_app.glm.evidence import spread
from bids_app.glm.regressors import drift
from bids_app.group.classical import fit_classical_group
from bids_app.group.study import Participant, Session
from bids_app.settings import ActivationSettings, NoiseSettings

ALPHAS, PARTICIPANTS = (0.05, 0.01), 6


def agreement(recording, fwhm, order, same_coefficients):
    """Over the conditions, the least correlation of the t maps, and the ratio of their sizes."""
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
    """The share of null maps with any active vertex, for runs, pairs of runs and groups."""
    runs = _null_runs(ball(vertices), np.random.default_rng(0))
    least = {"One run": [], "Two runs": [], f"{PARTICIPANTS} participants": []}
    single, double, group = least.values()
    for seed in range(studies):
        own = [next(runs) for _ in range(PARTICIPANTS)]
        fits = [combine_runs([run], [str(number)], seed) for number, run in enumerate(own)]
        single += [p for fit in fits for p in _least_p(effect_of(fit, "a - b"))]
        for pair in zip(own[::2], own[1::2], strict=True):
            double += _least_p(effect_of(combine_runs(pair, ["1", "2"], seed), "a - b"))
        members = [
            Participant(str(n), (Session(partial(fits.__getitem__, n)),)) for n in range(len(fits))
        ]
        contrasts = contrasts_of({"a - b": {"a": 1, "b": -1}, "a + b": {"a": 1, "b": 1}})
        for result in fit_classical_group(members, contrasts, None, None, peaks={}, seed=seed):
            group += _least_p(result.effect)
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
    studies = parser.parse_args().studies
    formats = {"Maps": "d", "Family-wise error": ".4f", "Sampling error": ".4f"}
    print_table(family_wise_errors(studies), formats)
    table = agreement_table(real_recordings(data_folder() / MSC))
    print_table(table, {"Least correlation": ".4f", "Ratio of sizes": ".3f"})


if __name__ == "__main__":
    main()
