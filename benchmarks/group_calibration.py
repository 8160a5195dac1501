"""Coverage and false sets of the population and joint models, on simulated studies.

python -m benchmarks.group_calibration [--studies 200] [--joint-studies 20]
"""

import argparse
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.calibration import judge
from benchmarks.studies import Matern, ball, blocks, fit_participants, patches, simulate
from bids_app.api import Fit, fit_group
from bids_app.derivatives.record import FitRecord
from bids_app.geometry.structure import Structure
from bids_app.glm.evidence import reduce_run
from bids_app.settings import ModelSettings, NoiseSettings
from bids_app.spatial.hyperparameters import Convergence
from bids_app.spatial.hyperprior import hyperprior
from bids_app.spatial.model import SpatialFit

ALPHA = 0.01
SIZES = (8, 20)


def population(studies, sizes=SIZES, vertices=1000):
    """Each participant has the population's map plus a smooth field of its own, for two tasks.

    One map is smooth and nowhere zero. The other has patches, and is exactly zero around them.
    """
    mesh, design, rows = ball(vertices), blocks(("smooth", "patches"), 200), []
    shared, own = Matern(mesh, 30, 0.8), Matern(mesh, 20, 0.4)
    for study in range(studies):
        random = np.random.default_rng(study)
        truths = np.vstack([patches(mesh), shared(random, 1)])
        effects = [truths + own(random, 2) for _ in range(max(sizes))]
        fits = [unsmoothed(mesh, design, own_maps, random, study) for own_maps in effects]
        for size, (name, truth) in product(sizes, zip(design, truths, strict=True)):
            effect = fit_group(fits[:size], "population").contrast(name)
            for threshold in (0, 0.5):
                case = {"map": name, "threshold": threshold, "participants": size}
                rows.append(case | judge(effect, truth, ALPHA, threshold))
    return pd.DataFrame(rows).groupby(list(case)).mean()


def unsmoothed(mesh, design, effects, random, seed):
    """A fit without the search for hyperparameters, which the population model never reads."""
    run = reduce_run(
        simulate(design, effects, random, 2.0), design, Structure(mesh), NoiseSettings(ar_order=1)
    )
    theta, search = hyperprior("default", len(effects), 1, 2), Convergence(True, 0, 0, "none")
    return Fit(
        SpatialFit((run,), ("run",), Structure(mesh), ModelSettings(seed=seed), theta, search),
        FitRecord(),
    )


def joint(studies, sizes=SIZES, vertices=1000):
    """The truth is the participants' own mean. Shared maps have 80% of their variance in common."""
    mesh, rows = ball(vertices), []
    prior = Matern(mesh, 14, 0.45)
    for study in range(studies):
        for maps, share in (("independent", 0), ("shared", 0.8), ("identical", 1)):
            random = np.random.default_rng(study)
            effects = share**0.5 * prior(random, 1) + (1 - share) ** 0.5 * prior(random, max(sizes))
            fits = fit_participants(mesh, effects[:, None], random, seed=study)
            for size in sizes:
                effect = fit_group(fits[:size], "joint").contrast("task")
                figures = judge(effect, effects[:size].mean(axis=0), ALPHA)
                rows.append({"maps": maps, "participants": size, **figures})
    return pd.DataFrame(rows).groupby(["maps", "participants"]).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--joint-studies", type=int, default=10)
    arguments = parser.parse_args()
    print("population", population(arguments.studies).round(3).to_string(), sep="\n")
    print("joint", joint(arguments.joint_studies).round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
