"""Coverage and false sets of the population and joint models, on simulated studies.

python -m benchmarks.group_calibration [--studies 200] [--joint-studies 20]
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.calibration import judge
from benchmarks.studies import Matern, ball, blocks, patches, simulate
from bids_app import fit_glm, fit_group

ALPHA = 0.01
SIZES = (8, 20)


def participants(mesh, effects, random, seed):
    design = blocks()
    return [
        fit_glm(simulate(design, own[None], random, 2.0), design, mesh, ar_order=1, seed=seed)
        for own in effects
    ]


def population(studies, sizes=SIZES, vertices=1000):
    """Each participant's map is the population's patches plus a smooth field of its own."""
    mesh, rows = ball(vertices), []
    truth, own = patches(mesh), Matern(mesh, 20, 0.4)
    for study in range(studies):
        random = np.random.default_rng(study)
        fits = participants(mesh, truth + own(random, max(sizes)), random, study)
        for size in sizes:
            effect = fit_group(fits[:size], "population").contrast("task")
            rows.append({"participants": size, **judge(effect, truth, ALPHA)})
    return pd.DataFrame(rows).groupby("participants").mean()


def joint(studies, sizes=SIZES, vertices=1000):
    """The truth is the participants' own mean. Shared maps have 80% of their variance in common."""
    mesh, rows = ball(vertices), []
    prior = Matern(mesh, 14, 0.45)
    for study in range(studies):
        for maps, share in (("independent", 0), ("shared", 0.8), ("identical", 1)):
            random = np.random.default_rng(study)
            effects = share**0.5 * prior(random, 1) + (1 - share) ** 0.5 * prior(random, max(sizes))
            fits = participants(mesh, effects, random, study)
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
    print("population", population(arguments.studies).round(3), sep="\n")
    print("joint", joint(arguments.joint_studies).round(3), sep="\n")


if __name__ == "__main__":
    main()
