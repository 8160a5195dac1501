"""Groups for the validation studies: simulated people, and real people's differences.

A participant's fit is made straight from a map of estimates, since the group level reads no series.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks.comparison import data_folder
from bids_app.geometry.diffusion import diffuse
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import SUBCORTEX, Structure
from bids_app.glm.evidence import RunEvidence
from bids_app.glm.residuals import unit_rows
from bids_app.group.study import Participant, Session, gather_study
from bids_app.settings import ModelSettings
from bids_app.spatial.hyperparameters import Convergence
from bids_app.spatial.hyperprior import hyperprior
from bids_app.spatial.model import SpatialFit

FIELDS = ("a", "b")
_NOISE_MAPS, _VARIANCE_DOF = 24, 100


def nuclei(side=10):
    """Two blocks of 2 mm voxels, side by side."""
    voxels = np.argwhere(np.ones((2 * side, side, side)))
    names = np.array(["PUTAMEN_LEFT", "PALLIDUM_LEFT"])
    lattice = Lattice(voxels, np.diag([2.0, 2, 2, 1]), voxels[:, 0] // side, names)
    return Structure(lattice, SUBCORTEX)


@cache
def wager(coarse=False):
    """The left fsaverage5, where it has data, and 30 people's maps in units of their typical sd.

    ``coarse`` keeps the quarter of the vertices that are fsaverage4's, 6 mm apart.
    """
    with np.load(data_folder() / "wager-group" / "maps.npz") as stored:
        mesh, effects = Mesh(stored["vertices"], stored["faces"]), np.nan_to_num(stored["effects"])
    if coarse:
        mesh = _before_subdivision(mesh)
        effects = effects[:, : mesh.n_vertices]
    mask = (effects != 0).all(axis=0)
    return Structure(mesh), mask, effects / np.median(effects[:, mask].std(axis=0))


def _before_subdivision(mesh):
    """Each triangle was cut into four, and the new vertices on its edges were numbered last."""
    kept = (mesh.n_vertices + 6) // 4
    ends = [set() for _ in range(mesh.n_vertices)]
    for face in mesh.faces:
        for vertex in face:
            ends[vertex].update(face[face < kept])
    middles = mesh.faces[(mesh.faces >= kept).all(axis=1)]
    faces = [[min(ends[face[n - 1]] & ends[face[n]]) for n in range(3)] for face in middles]
    return Mesh(mesh.vertices[:kept], np.array(faces))


def smooth_noise(structure, fwhm, random, count):
    """``count`` x V, with a variance of 1."""
    white = random.standard_normal((structure.size, count), np.float32)
    if fwhm:
        white = diffuse(white, structure, np.ones(structure.size, bool), fwhm)
    return white.T / white.std()


def fit_of(structure, estimates, variance, mask, noise_maps, name):
    """What the participant level would store for these estimates (K x V) and their variance."""
    count, size = estimates.shape
    precision = (mask / variance)[:, None, None] * np.eye(count)
    run = RunEvidence(
        fields=FIELDS[:count],
        mask=mask,
        precision=precision.astype(np.float32),
        score=(mask / variance * estimates).T,
        noise_maps=unit_rows(noise_maps.T) * mask[:, None],
        noise_dof=len(noise_maps),
        ar=np.zeros((size, 0)),
        variance=np.ones(size),
        scaled=True,
        residual_acf=np.zeros(1),
        neighbour_correlation=0.0,
    )
    theta = hyperprior("default", count, 1, structure.dimension)
    settings, search = ModelSettings(prior="stationary"), Convergence(True, 0, 0, "none")
    return SpatialFit((run,), (name,), structure, settings, theta, search)


def measured(structure, effects, errors, random, fwhm=4.0):
    """A fit for each person's ``effects`` (N x K x V), with noise of their standard ``errors``."""
    fits, everywhere = [], np.ones(structure.size, bool)
    for number, (own, error) in enumerate(zip(effects, errors, strict=True)):
        noise = smooth_noise(structure, fwhm, random, len(own) + _NOISE_MAPS)
        variance = error**2 * random.chisquare(_VARIANCE_DOF, structure.size) / _VARIANCE_DOF
        estimates, maps = own + error * noise[: len(own)], noise[len(own) :]
        fits.append(fit_of(structure, estimates, variance, everywhere, maps, str(number)))
    return fits


def as_given(structure, mask, maps):
    """Fits of real maps (N x V), whose first-level errors are not known and count as nothing."""
    variance, noise = np.full(structure.size, 1e-6), np.ones((1, structure.size), np.float32)
    return [
        fit_of(structure, own[None], variance, mask, noise, str(number))
        for number, own in enumerate(maps)
    ]


def with_gaps(fits, random):
    """A fifth of the people lack the lower half, and one more lacks the lowest tenth."""
    height, count = fits[0].structure.points[:, 2], len(fits) // 5
    cuts = np.full(len(fits), -np.inf)
    cuts[: count + 1] = np.quantile(height, [0.5] * count + [0.1])
    return [
        replace(fit, runs=(replace(fit.runs[0], mask=fit.mask & (height >= cut)),))
        for fit, cut in zip(fits, random.permutation(cuts), strict=True)
    ]


def study_of(fits):
    return gather_study(
        [Participant(f"sub-{n}", (Session(lambda fit=fit: fit),)) for n, fit in enumerate(fits)]
    )
