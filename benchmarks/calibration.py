"""Coverage of the intervals and truth of the excursion sets, on data simulated from the model.

python -m benchmarks.calibration [--problems 400]
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.problems import correlate
from benchmarks.studies import Matern, ball, blocks, simulate
from bids_app import fit_glm

ALPHA = 0.1
CORRELATION = 0.7
MODELS = (("independent", "stationary"), ("robust", "stationary"), ("robust", "adaptive"))
CONTRASTS = {"a": [1, 0], "a - b": [1, -1]}


def judge(effect, truth, alpha, threshold=0.0):
    """The share of 95% intervals that cover, and the size and rightness of the excursion set."""
    chosen = effect.excursion(threshold) >= 1 - alpha
    return {
        "coverage": np.mean(np.abs(effect.mean - truth) < 1.96 * effect.sd),
        "wholly right": bool((truth[chosen] > threshold).all()),
        "set size": chosen.sum(),
        "wrong vertices": np.sum(truth[chosen] <= threshold),
    }


def study(problems, uncertainty, prior="stationary", vertices=500, draws=1000):
    """Two correlated regressors, whose fields are drawn from the prior, in AR(1) noise."""
    mesh, design = ball(vertices), correlate(blocks(("a", "b"), 200), CORRELATION)
    priors, rows = [Matern(mesh, 20, 0.6), Matern(mesh, 14, 0.4)], []
    for problem in range(problems):
        random = np.random.default_rng(problem)
        truth = np.vstack([field(random, 1) for field in priors])
        options = {"uncertainty": uncertainty, "prior": prior, "draws": draws, "seed": problem}
        fit = fit_glm(simulate(design, truth, random), design, mesh, ar_order=1, **options)
        for name, weights in CONTRASTS.items():
            rows.append({"contrast": name, **judge(fit.contrast(name), weights @ truth, ALPHA)})
    return pd.DataFrame(rows).groupby("contrast").mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=400)
    problems = parser.parse_args().problems
    tables = {model: study(problems, *model) for model in MODELS}
    print(pd.concat(tables).round(3).to_string())


if __name__ == "__main__":
    main()
