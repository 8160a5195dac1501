"""Runs and fits on a small sphere, with fields drawn from the prior."""

import numpy as np

from benchmarks.studies import Matern, ball, blocks, simulate
from bids_app.geometry.structure import Structure
from bids_app.glm.evidence import reduce_run
from bids_app.group.study import Participant, Session, gather_study
from bids_app.settings import ModelSettings, NoiseSettings
from bids_app.spatial.model import fit_spatial

MESH = ball(200)
DESIGN = blocks(("a", "b"))


def fields(seed, count=2, mesh=MESH, sd=0.6):
    return Matern(mesh, 14, sd)(np.random.default_rng(seed), count)


def evidence(truth, seed, design=DESIGN, mesh=MESH, noise=1.0, **options):
    bold = simulate(design, truth, np.random.default_rng(1000 + seed), noise)
    return reduce_run(bold, design, Structure(mesh), NoiseSettings(ar_order=1), **options)


def small_fit(seed=0, design=DESIGN, truth=None, mesh=MESH, noise=1.0, mask=None, **settings):
    truth = fields(seed, design.shape[1], mesh) if truth is None else truth
    run = evidence(truth, seed, design, mesh, noise, mask=mask)
    settings = ModelSettings(**{"uncertainty": "independent", **settings})
    return fit_spatial([run], Structure(mesh), settings, [f"participant {seed}"])


def member(name, fit, peaks=None):
    return Participant(name, (Session(lambda: fit, peaks or {}),))


def study_of(fits):
    return gather_study([member(f"sub-{number}", fit) for number, fit in enumerate(fits)])
