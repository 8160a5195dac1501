"""Simulated runs of HCP's size, for the measurements of speed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial import KDTree

from bids_app.geometry.diffusion import diffuse
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.resampling import coarse_sphere
from bids_app.geometry.structure import Structure
from bids_app.glm.regressors import design_from_events, drift
from bids_app.inputs.anatomy.templates import load_template

TR, VOLUMES = 0.72, 284
_ONSETS = np.array([11, 26, 41, 56, 71, 101, 116, 131, 161, 176])
_MOVEMENTS = ["rh", "lf", "t", "rf", "lh", "t", "lf", "rh", "lh", "rf"]
_AR = [0.25, 0.08, 0.05, 0.03, 0.02, 0.02]
_CORTEX = 29_696 / 32_492


@dataclass(frozen=True)
class Problem:
    bold: np.ndarray  # zero on the medial wall
    design: pd.DataFrame
    nuisance: pd.DataFrame
    mesh: Mesh
    mask: np.ndarray


def motor_events(repeats=1):
    """Five movements of 12 s, each twice, and a cue of 3 s before each."""
    onsets = np.concatenate([_ONSETS + n * VOLUMES * TR for n in range(repeats)])
    moves = pd.DataFrame({"onset": onsets, "duration": 12.0, "trial_type": _MOVEMENTS * repeats})
    cues = pd.DataFrame({"onset": onsets - 3, "duration": 3.0, "trial_type": "cue"})
    return pd.concat([moves, cues]).sort_values("onset")


def many_events(fields, random):
    """Events of 2 s in random order, with gaps, so that all of the conditions can be told apart."""
    onsets = np.sort(random.choice(np.arange(4, 190, 2.0), 3 * fields, replace=False))
    names = random.permutation([f"c{k:02}" for k in range(fields)] * 3)
    return pd.DataFrame({"onset": onsets, "duration": 2.0, "trial_type": names})


def correlate(design, correlation):
    """Mix the regressors, keeping their sizes, so that every pair has this correlation."""
    centred = (design - design.mean()).to_numpy()
    left, _, right = np.linalg.svd(centred, full_matrices=False)
    target = correlation + (1 - correlation) * np.eye(design.shape[1])
    mixed = left @ right @ np.linalg.cholesky(target).T * np.linalg.norm(centred, axis=0)
    return pd.DataFrame(mixed, columns=design.columns)


def cortex(hemi="L", vertices=None):
    """fs_LR 32k's midthickness, or the same shape with another number of vertices, and a mask."""
    mesh = load_template("fsLR", "32k", hemi, "midthickness")
    sphere = load_template("fsLR", "32k", hemi, "sphere").vertices
    sphere = sphere / np.linalg.norm(sphere, axis=1, keepdims=True)
    if vertices:
        finer = coarse_sphere(vertices)
        distance, near = KDTree(sphere).query(finer.vertices, 12)
        weights = np.exp(-((distance / distance[:, 2].mean()) ** 2))
        weights /= weights.sum(axis=1, keepdims=True)
        mesh = Mesh(np.einsum("vn,vnx->vx", weights, mesh.vertices[near]), finer.faces)
        sphere = finer.vertices
    medial = sphere[:, 0] * (1 if hemi == "L" else -1)
    return mesh, medial < np.quantile(medial, _CORTEX)


def blobs(mesh, mask, fields, random):
    """For each field, five patches of 10 to 25 mm with peaks of 1% to 3%, and a weak background."""
    maps = np.zeros((fields, mesh.n_vertices))
    for field in maps:
        for centre in random.choice(np.flatnonzero(mask), 5):
            distance = np.linalg.norm(mesh.vertices - mesh.vertices[centre], axis=1)
            field += random.uniform(1, 3) * 0.5 ** ((2 * distance / random.uniform(10, 25)) ** 2)
    background = diffuse(
        random.standard_normal(maps.T.shape), Structure(mesh), np.ones_like(mask), 12
    ).T
    return maps + 0.15 * background / background.std()


def series(design, effects, mesh, mask, random):
    """AR(6) noise of about 1%, of uneven size and correlated between neighbours, plus signal."""
    everywhere = np.ones_like(mask)
    noise = random.standard_normal((mesh.n_vertices, len(design)), np.float32)
    noise = diffuse(noise, Structure(mesh), everywhere, 3.0)
    size = diffuse(random.standard_normal(mesh.n_vertices), Structure(mesh), everywhere, 8.0)
    noise *= (np.exp(0.3 * size / size.std()) / noise.std(axis=1))[:, None]
    bold = lfilter([1], np.r_[1, -np.array(_AR)], noise).T + design.to_numpy() @ effects
    return np.ascontiguousarray((100 + bold) * 100 * mask, np.float32)


def motion(volumes, random):
    walk = 0.01 * random.standard_normal((volumes, 6)).cumsum(axis=0)
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    table = pd.DataFrame(walk, columns=names)
    return table.join(table.diff().fillna(0).add_suffix("_derivative1"))


def standard_problem(fields=6, vertices=None, repeats=1, correlation=None, seed=0):
    """One hemisphere of HCP's motor task, or that with one thing changed."""
    random, times = np.random.default_rng(seed), TR * np.arange(VOLUMES * repeats)
    events = motor_events(repeats) if fields == 6 else many_events(fields, random)
    design = design_from_events(events, times)
    if correlation:
        design = correlate(design, correlation)
    mesh, mask = cortex(vertices=vertices)
    bold = series(design, blobs(mesh, mask, fields, random), mesh, mask, random)
    nuisance = motion(len(times), random).join(drift(times).reset_index(drop=True))
    return Problem(bold, design, nuisance, mesh, mask)
