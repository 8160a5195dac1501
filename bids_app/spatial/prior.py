"""The SPDE prior on a mesh: Q = tau² K C⁻¹ K, with K = kappa² C + G.

A field's hyperparameters ``theta`` are (log kappa, log sd), on the last axis.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from bids_app.geometry.fem import finite_elements
from bids_app.geometry.mesh import Mesh
from bids_app.spatial.cholesky import Family
from bids_app.spatial.kernels import helmholtz
from bids_app.spatial.lanes import WIDTH, new_block

LOG_ROOT_4PI = np.log(4 * np.pi) / 2


def kappa_tau(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From sd² = 1 / (4 pi kappa² tau²)."""
    return np.exp(theta[..., 0]), np.exp(-theta.sum(axis=-1) - LOG_ROOT_4PI)


class Domain:
    """A mesh's finite elements, in the forms that the solver needs."""

    def __init__(self, mesh: Mesh) -> None:
        elements = finite_elements(mesh)
        self.mass, self.stiffness = elements.mass, elements.stiffness
        self.size = len(self.mass)
        links = sparse.csr_array(self.stiffness - sparse.diags_array(self.stiffness.diagonal()))
        self._links = (
            links.indptr.astype(np.uint32),
            links.indices.astype(np.uint32),
            links.data.astype(np.float32),
        )
        self._mass = self.mass.astype(np.float32)
        self._scales = {power: self._mass**power for power in (0, -1)}
        self.scratch = new_block(self.size)

    @cached_property
    def first_order(self) -> Family:
        """Matrices of the form diagonal + G."""
        return Family(self.stiffness)

    @cached_property
    def second_order(self) -> Family:
        """Matrices of the form diagonal + G + G C⁻¹ G."""
        squared = self.stiffness @ sparse.diags_array(1 / self.mass) @ self.stiffness
        return Family(self.stiffness, sparse.csr_array(squared))

    def helmholtz(
        self, kappa2: np.ndarray, gain: np.ndarray, power: int, x: np.ndarray, out: np.ndarray
    ) -> None:
        """For one field, out = gain C^power K x."""
        helmholtz(self._links, self._mass, kappa2, gain, self._scales[power], x, out)


class Prior:
    """The fields' priors, with ``theta`` K x 2, or K x WIDTH x 2 for a value in each lane."""

    def __init__(self, domain: Domain, theta: np.ndarray) -> None:
        self.domain = domain
        lanes = np.broadcast_to(theta.reshape(len(theta), -1, 2), (len(theta), WIDTH, 2))
        kappa, tau = kappa_tau(lanes)
        self.kappa2 = np.ascontiguousarray(kappa**2, np.float32)
        self.tau = np.ascontiguousarray(tau, np.float32)

    def half(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = tau K x. For x = C^(-1/2) z with white z, that has covariance Q."""
        for k in range(len(x)):
            self.domain.helmholtz(self.kappa2[k], self.tau[k], 0, x[k], out[k])

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = Q x."""
        between = self.domain.scratch
        for k in range(len(x)):
            self.domain.helmholtz(self.kappa2[k], self.tau[k], -1, x[k], between)
            self.domain.helmholtz(self.kappa2[k], self.tau[k], 0, between, out[k])


def half_exactly(domain: Domain, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    """tau K x in double precision, for one K x V vector."""
    kappa, tau = kappa_tau(theta[:, None])
    return tau * (kappa**2 * domain.mass * x + (domain.stiffness @ x.T).T)


def apply_exactly(domain: Domain, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Q x in double precision, for one K x V vector."""
    return half_exactly(domain, theta, half_exactly(domain, theta, x) / domain.mass)
