"""Test and retest: how well the maps from one of the two MSC motor runs foretell the other's."""

import argparse

import numpy as np
import pandas as pd

from benchmarks.comparison import MSC, data_folder, effect_of, print_table, real_recordings
from bids_app.inference.posterior import draw_posterior
from bids_app.settings import ActivationSettings

THRESHOLDS, TOP_SHARE = (0.0, 0.5), 0.03
# The left cortex moves the right side of the body, and the tongue.
FIELDS = ("RFoot", "RHand", "Tongue")


def contrasts(fields):
    """Each of the three movements against rest, and against the mean of the other four."""
    alone = np.eye(len(fields))[[fields.index(name) for name in FIELDS]]
    return {"Against rest": alone, "Against the others": alone - (1 - alone) / (len(fields) - 1)}


def dice(one, other):
    return 2 * np.sum(one & other) / max(one.sum() + other.sum(), 1)


def _top(values):
    return values >= np.quantile(values, 1 - TOP_SHARE)


def _scores(maps, held_out):
    """``maps`` and ``held_out`` hold one contrast in each run."""
    estimates = np.array([own["effect"][0] for own in maps])
    errors, strong = (estimates - held_out[::-1]) ** 2, _top(held_out.mean(axis=0))
    scores = {
        "Squared error": errors.mean(),
        "Median absolute error": np.median(np.sqrt(errors)),
        "Squared error at peaks": errors[:, strong].mean(),
        "Correlation": np.corrcoef(estimates)[0, 1],
        "Dice of the top 3%": dice(
            *(_top(own["effect"][0] / own["variance"][0] ** 0.5) for own in maps)
        ),
    }
    for row, threshold in enumerate(THRESHOLDS):
        active = [own["active"][row] == 1 for own in maps]
        scores[f"Dice above {threshold:g}"] = dice(*active)
        scores[f"Vertices above {threshold:g}"] = np.sum(active) / 2
    return scores


def study(recordings):
    """Means over the movements. The held-out map is the other run's unsmoothed estimate."""
    fits = [recording.bayesian() for recording in recordings]
    mask = fits[0].mask & fits[1].mask
    methods = {
        "Bayesian": ([draw_posterior(fit) for fit in fits], 0.01),
        "Classical": ([recording.classical(0) for recording in recordings], 0.05),
        "Smoothed classical": ([recording.classical() for recording in recordings], 0.05),
    }
    rows = []
    for kind, weights in contrasts(fits[0].fields).items():
        for vector in weights:
            held_out = np.array([fit.estimate(vector)[mask] for fit in fits])
            for method, (models, alpha) in methods.items():
                settings = ActivationSettings(THRESHOLDS, alpha)
                maps = [
                    {
                        name: v[:, mask]
                        for name, v in effect_of(model, vector).maps(settings).items()
                    }
                    for model in models
                ]
                rows.append({"Contrast": kind, "Method": method} | _scores(maps, held_out))
    return pd.DataFrame(rows).groupby(["Contrast", "Method"], sort=False).mean()


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    table = study(real_recordings(data_folder() / MSC))
    print_table(table, {name: ".0f" if "Vertices" in name else ".3f" for name in table})


if __name__ == "__main__":
    main()
