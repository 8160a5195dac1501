"""Simulated runs of HCP's size, for the measurements of speed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from nibabel.affines import from_matvec
from scipy.signal import lfilter
from scipy.spatial import KDTree

from bids_app.geometry.diffusion import diffuse
from bids_app.geometry.lattice import Lattice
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
GRID, _AFFINE = (91, 109, 91), from_matvec(np.diag([-2.0, 2, 2]), [90, -126, -72])
_PAIRED_PARTS = {  # voxels on the left and on the right, and the left one's centre
    "ACCUMBENS": (135, 140, (49, 68, 32)),
    "AMYGDALA": (315, 332, (57, 61, 26)),
    "CAUDATE": (728, 755, (51, 67, 41)),
    "CEREBELLUM": (8709, 9144, (57, 32, 18)),
    "DIENCEPHALON_VENTRAL": (706, 712, (50, 55, 31)),
    "HIPPOCAMPUS": (764, 795, (57, 52, 29)),
    "PALLIDUM": (297, 260, (55, 61, 35)),
    "PUTAMEN": (1060, 1010, (58, 63, 36)),
    "THALAMUS": (1288, 1248, (50, 53, 39)),
}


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


def subcortex():
    """A ball of voxels for each part of the 91k files, of its size and about in its place."""
    grid, taken, numbers = np.indices(GRID).reshape(3, -1).T, np.zeros(np.prod(GRID), bool), []
    parts = {"BRAIN_STEM": (3472, (45, 48, 20))}
    for name, (left, right, (x, y, z)) in _PAIRED_PARTS.items():
        parts |= {f"{name}_LEFT": (left, (x, y, z)), f"{name}_RIGHT": (right, (90 - x, y, z))}
    for count, centre in parts.values():
        distances = np.where(taken, np.inf, np.linalg.norm(grid - centre, axis=1))
        numbers.append(np.sort(np.argsort(distances, kind="stable")[:count]))
        taken[numbers[-1]] = True
    own = np.repeat(np.arange(len(parts)), list(map(len, numbers)))
    return Lattice(grid[np.concatenate(numbers)], _AFFINE, own, np.array(list(parts)))


def blobs(shape, mask, fields, random):
    """For each field, five patches of 10 to 25 mm with peaks of 1% to 3%, and a weak background."""
    structure = Structure(shape)
    maps = np.zeros((fields, structure.size))
    for field in maps:
        for centre in random.choice(np.flatnonzero(mask), 5):
            distance = np.linalg.norm(structure.points - structure.points[centre], axis=1)
            field += random.uniform(1, 3) * 0.5 ** ((2 * distance / random.uniform(10, 25)) ** 2)
    background = diffuse(random.standard_normal(maps.T.shape), structure, np.ones_like(mask), 12).T
    return maps + 0.15 * background / background.std()


def series(design, effects, shape, mask, random):
    """AR(6) noise of about 1%, of uneven size and correlated between neighbours, plus signal."""
    everywhere, structure = np.ones_like(mask), Structure(shape)
    noise = random.standard_normal((structure.size, len(design)), np.float32)
    noise = diffuse(noise, structure, everywhere, 3.0)
    size = diffuse(random.standard_normal(structure.size), structure, everywhere, 8.0)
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
