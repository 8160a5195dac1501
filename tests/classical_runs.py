"""Small simulated runs for the tests of the classical GLM."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from bids_app.geometry.structure import Structure
from bids_app.glm.classical import combine_runs, fit_classical_run
from bids_app.glm.regressors import design_from_events, drift
from bids_app.settings import NoiseSettings
from tests.brains import sheet

MESH = sheet(12, 3.0)
TIMES = 2.0 * np.arange(120)
_ONSETS = np.arange(6, 220, 27.0)
DESIGN = design_from_events(
    pd.DataFrame({"onset": _ONSETS, "duration": 12.0, "trial_type": list("abbaabab")}), TIMES
)
DRIFT = drift(TIMES)


def series(seed, a=0.0, b=0.0, sd=1.0):
    """AR(1) noise at 0.3 around 100, with effects that are numbers or maps."""
    white = np.random.default_rng(seed).normal(0, sd, (len(TIMES) + 20, MESH.n_vertices))
    signal = DESIGN[["a"]].to_numpy() * a + DESIGN[["b"]].to_numpy() * b
    return 100 + signal + lfilter([1], [1, -0.3], white, axis=0)[20:]


def run_of(bold, design=DESIGN, *, fwhm=6, scale=False, noise_model="local", order=1, **options):
    settings = NoiseSettings(scale, order, noise_model)
    return fit_classical_run(
        bold, design, Structure(MESH), settings, fwhm=fwhm, nuisance=DRIFT, **options
    )


def fit_of(bold, design=DESIGN, *, stream="run", seed=0, **options):
    return combine_runs([run_of(bold, design, **options)], [stream], seed)
