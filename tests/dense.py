"""The model in dense algebra, for small meshes: slow, plain, and independent of the solver."""

import numpy as np
from scipy.linalg import block_diag

from bids_app.geometry.fem import finite_elements


class Dense:
    """A SpatialFit's model. Vectors run over fields, then vertices."""

    def __init__(self, fit):
        self.dimension = fit.structure.dimension
        if self.dimension == 2:
            elements = finite_elements(fit.structure.shape)
            self.mass, self.stiffness = elements.mass, elements.stiffness.toarray()
        else:
            self.mass, self.stiffness = voxel_elements(fit.structure.shape)
        self.bending = self.stiffness / self.mass @ self.stiffness
        precision = sum(run.precision.astype(float) for run in fit.runs)
        self.data = np.block([[np.diag(h) for h in row] for row in precision.transpose(1, 2, 0)])
        self.score = sum(run.score for run in fit.runs).T.ravel()

    def prior(self, theta):
        """``theta`` is (log kappa, log sd) for each field."""
        blocks = []
        for kappa, sd in np.exp(np.reshape(theta, (-1, 2))):
            terms = kappa**4 * np.diag(self.mass) + 2 * kappa**2 * self.stiffness + self.bending
            constant = 4 * np.pi * kappa**2 if self.dimension == 2 else 8 * np.pi * kappa
            blocks.append(terms / (constant * sd**2))
        return block_diag(*blocks)

    def posterior(self, theta):
        covariance = np.linalg.inv(self.prior(theta) + self.data)
        return covariance @ self.score, covariance

    def log_likelihood(self, theta):
        prior = self.prior(theta)
        whole = prior + self.data
        determinants = np.linalg.slogdet(prior)[1] - np.linalg.slogdet(whole)[1]
        return (determinants + self.score @ np.linalg.solve(whole, self.score)) / 2


def voxel_elements(lattice):
    """Finite differences, for a grid whose axes are those of the world."""
    sides = np.abs(np.diag(lattice.affine)[:3])
    apart = np.abs(lattice.voxels[:, None] - lattice.voxels)
    linked = (apart.sum(axis=2) == 1) & (lattice.parts[:, None] == lattice.parts)
    weights = linked * (apart @ (sides.prod() / sides**2))
    return np.full(len(weights), sides.prod()), np.diag(weights.sum(axis=1)) - weights


def log_hyperprior(theta, name="default"):
    log_kappa, log_sd = np.reshape(theta, (-1, 2)).T
    if name == "paper":
        log_tau = -np.log(4 * np.pi) / 2 - log_kappa - log_sd
        return -np.sum(log_kappa**2 + log_tau**2) / 2
    return 0.0 if name == "flat" else -np.sum((log_kappa + 2) ** 2 + (log_sd + 1) ** 2 / 4) / 2


def mixture(weights, means, variances):
    """The mean and sd of a mixture."""
    weights = np.asarray(weights) / np.sum(weights)
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


def relative_error(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
