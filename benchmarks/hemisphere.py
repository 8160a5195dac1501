"""Time one method on one hemisphere, in a process of its own. benchmarks.performance runs this.

python -m benchmarks.hemisphere {surfbayes,scipy,nilearn,joint-factor} PROBLEM.npz
"""

import json
import sys
import time

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.problems import Problem
from benchmarks.studies import ball, blocks, simulate
from bids_app import Mesh, fit_glm
from bids_app.geometry.fem import finite_elements
from bids_app.geometry.structure import Structure
from bids_app.glm.evidence import reduce_run
from bids_app.settings import NoiseSettings
from bids_app.spatial import cholesky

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
        maps = [effect.mean, effect.sd]
        maps += [make(level) for make in (effect.ppm, effect.excursion) for level in THRESHOLDS]
        assert np.isfinite(np.array(maps)[:, problem.mask]).all()


def surfbayes(problem):
    """The compiled kernels are loaded first, as nilearn is imported first."""
    mesh, design = ball(200), blocks(("a", "b"))
    bold = simulate(design, np.ones((2, 200)), np.random.default_rng(0)).astype(np.float32)
    bayesian(Problem(bold, design, None, mesh, np.ones(200, bool)))
    return lambda: bayesian(problem)


def scipy(problem):
    cholesky.cholmod = None
    return surfbayes(problem)


def nilearn(problem):
    from nilearn.glm.first_level import mean_scaling, run_glm

    series = mean_scaling(problem.bold[:, problem.mask])[0]
    matrix = np.column_stack([problem.design, problem.nuisance, np.ones(len(series))])
    return lambda: run_glm(series, matrix, noise_model="ar6", random_state=0)


def joint_factor(problem):
    """One factorisation of the whole posterior precision: the least that a step of INLA costs."""
    noise, fields = NoiseSettings(ar_order=6), problem.design.shape[1]
    run = reduce_run(
        problem.bold, problem.design, Structure(problem.mesh), noise, nuisance=problem.nuisance
    )
    elements = finite_elements(problem.mesh)
    root = sparse.diags_array(0.04 * elements.mass) + elements.stiffness
    prior = 8 * root @ sparse.diags_array(1 / elements.mass) @ root
    index = np.arange(problem.mesh.n_vertices + 1)
    data = sparse.bsr_array((run.precision.astype(float), index[:-1], index))
    whole = sparse.csc_matrix(sparse.kron(prior, np.eye(fields), "csr") + data)
    whole.indices, whole.indptr = whole.indices.astype(np.int64), whole.indptr.astype(np.int64)
    analysis = cholesky.cholmod.analyze(whole, use_long=True)
    return lambda: analysis.cholesky_inplace(whole)


def main():
    methods = {"surfbayes": surfbayes, "scipy": scipy, "nilearn": nilearn}
    work = (methods | {"joint-factor": joint_factor})[sys.argv[1]](load(sys.argv[2]))
    start = time.process_time()
    work()
    print(json.dumps(time.process_time() - start))


if __name__ == "__main__":
    main()
