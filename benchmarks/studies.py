"""Simulated participants and groups with a known truth, on small meshes."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.signal import lfilter
from scipy.sparse.linalg import splu

from bids_app import Mesh, fit_glm
from bids_app.geometry.fem import finite_elements
from bids_app.geometry.resampling import coarse_sphere
from bids_app.glm.contrasts import Contrast
from bids_app.glm.regressors import design_from_events


def ball(vertices, spacing=3.0):
    """A sphere whose vertices are about ``spacing`` mm apart."""
    unit = coarse_sphere(vertices)
    return Mesh(unit.vertices * spacing * np.sqrt(vertices * 0.866 / (4 * np.pi)), unit.faces)


class Matern:
    """Draws from the SPDE prior, by a direct solve."""

    def __init__(self, mesh, range_mm, sd):
        elements, kappa = finite_elements(mesh), np.sqrt(8) / range_mm
        matrix = sparse.diags_array(kappa**2 * elements.mass) + elements.stiffness
        self._solve = splu(matrix.tocsc()).solve
        self._size = np.sqrt(4 * np.pi * elements.mass) * kappa * sd

    def __call__(self, random, count):
        """``count`` x V."""
        return self._solve((self._size * random.standard_normal((count, len(self._size)))).T).T


def patches(mesh, peak=1.5, radius=14.0):
    """Three round patches that fall smoothly from ``peak`` to exactly zero."""
    centres = mesh.vertices[mesh.vertices.argmax(axis=0)]
    distance = np.linalg.norm(mesh.vertices[:, None] - centres, axis=2).min(axis=1)
    return peak * np.cos(np.pi / 2 * np.minimum(distance / radius, 1)) ** 2 * (distance < radius)


def blocks(names=("task",), volumes=120, tr=2.0):
    """Blocks of 12 s that take the conditions in turn, with 12 s of rest after each."""
    onsets = np.arange(6, volumes * tr - 20, 24.0)
    events = {"onset": onsets, "duration": 12.0, "trial_type": np.resize(names, len(onsets))}
    return design_from_events(pd.DataFrame(events), tr * np.arange(volumes))


def simulate(design, effects, random, noise=1.0, ar=0.3):
    """Series around 100, with AR(1) noise that is independent between vertices."""
    white = random.standard_normal((len(design) + 20, effects.shape[1]))
    coloured = lfilter([np.sqrt(1 - ar**2)], [1, -ar], white, axis=0)[20:]
    return 100 + (design - design.mean()).to_numpy() @ effects + noise * coloured


def fit_participants(mesh, effects, random, design=None, noise=2.0, **options):
    """A fit for each participant's ``effects`` (participants x fields x V)."""
    design = blocks() if design is None else design
    return [
        fit_glm(simulate(design, own, random, noise), design, mesh, ar_order=1, **options)
        for own in effects
    ]


def contrasts_of(named):
    """Contrasts from their names and weights."""
    return [Contrast(name, name, (weights,)) for name, weights in named.items()]
