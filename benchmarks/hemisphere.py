"""Time one method on one hemisphere, in a process of its own. benchmarks.performance runs this.

python -m benchmarks.hemisphere {surfbayes,ar1,ar6} PROBLEM.npz
"""

import json
import sys
import time

import numpy as np
import pandas as pd

from benchmarks.problems import Problem
from benchmarks.studies import ball, blocks, simulate
from bids_app import Mesh, fit_glm

THRESHOLDS = (0, 0.5, 1)


def save(path, problem):
    tables = {name: getattr(problem, name).to_numpy() for name in ("design", "nuisance")}
    np.savez(path, bold=problem.bold, mask=problem.mask, **vars(problem.mesh), **tables)


def load(path):
    with np.load(path) as file:
        design = pd.DataFrame(file["design"]).add_prefix("field")
        mesh = Mesh(file["vertices"], file["faces"])
        return Problem(file["bold"], design, pd.DataFrame(file["nuisance"]), mesh, file["mask"])


def bayesian(problem):
    fit = fit_glm(problem.bold, problem.design, problem.mesh, problem.nuisance, problem.mask)
    for field in problem.design:
        effect = fit.contrast(field)
        maps = [effect.mean, effect.sd, effect.fwer()]
        maps += [make(level) for make in (effect.ppm, effect.excursion) for level in THRESHOLDS]
        assert np.isfinite(np.array(maps)[:, problem.mask]).all()


def surfbayes(problem):
    """The compiled kernels are loaded first, as nilearn is imported first."""
    mesh, design = ball(200), blocks(("a", "b"))
    bold = simulate(design, np.ones((2, 200)), np.random.default_rng(0)).astype(np.float32)
    bayesian(Problem(bold, design, None, mesh, np.ones(200, bool)))
    return lambda: bayesian(problem)


def nilearn(problem, noise_model):
    from nilearn.glm.first_level import mean_scaling, run_glm

    series = mean_scaling(problem.bold[:, problem.mask])[0]
    matrix = np.column_stack([problem.design, problem.nuisance, np.ones(len(series))])
    return lambda: run_glm(series, matrix, noise_model=noise_model, random_state=0)


def main():
    problem = load(sys.argv[2])
    work = surfbayes(problem) if sys.argv[1] == "surfbayes" else nilearn(problem, sys.argv[1])
    start = time.perf_counter()
    work()
    print(json.dumps(time.perf_counter() - start))


if __name__ == "__main__":
    main()
