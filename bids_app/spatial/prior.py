"""The SPDE prior: Q = tau² K C⁻¹ K, with K = kappa² C + G.

A field's hyperparameters ``theta`` are (log kappa, log sd), on the last axis.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bids_app.geometry.structure import Structure
from bids_app.spatial.cholesky import Factoriser
from bids_app.spatial.incomplete import FirstOrder, banded_order
from bids_app.spatial.kernels import products
from bids_app.spatial.lanes import WIDTH
from bids_app.spatial.stencil import Stencil, Update, helmholtz
from bids_app.threads import each


@dataclass(frozen=True)
class Matern:
    """What Q means in two or three dimensions, where its smoothness nu is 1 or 1/2."""

    dimension: int

    @property
    def smoothness(self) -> float:
        return 2 - self.dimension / 2

    @property
    def unit_range(self) -> float:
        """The range, at which the correlation has fallen to about 0.1, times kappa."""
        return math.sqrt(8 * self.smoothness)

    @property
    def log_tau(self) -> tuple[np.ndarray, float]:
        """Its weights on theta, and a constant: 1 / sd² is 4 pi kappa² tau², or 8 pi kappa tau²."""
        constant = {2: 4 * np.pi, 3: 8 * np.pi}[self.dimension]
        return np.array([-self.smoothness, -1]), -math.log(constant) / 2

    def kappa_tau(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights, constant = self.log_tau
        return np.exp(theta[..., 0]), np.exp(theta @ weights + constant)

    def term_weights(self, theta: np.ndarray) -> np.ndarray:
        """Q as a sum: the weights of C, G and G C⁻¹ G, on a new last axis."""
        kappa, tau = self.kappa_tau(theta)
        return tau[..., None] ** 2 * np.stack([kappa**4, 2 * kappa**2, kappa**0], axis=-1)

    def spectrum(self, theta: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Q's eigenvalues, on a new last axis, where those of C⁻¹ G are ``frequencies``."""
        return self.term_weights(theta) @ frequencies ** np.arange(3)[:, None]


class Domain:
    """A structure's finite elements, in the forms that the solver needs.

    With an ``order``, its location i is the structure's location ``order[i]``.
    """

    def __init__(self, structure: Structure, order: np.ndarray | None = None) -> None:
        self.structure, self._is_banded = structure, order is not None
        self.mass, self.stiffness = structure.mass, structure.stiffness
        self.order = np.arange(len(self.mass), dtype=np.uint32) if order is None else order
        if order is not None:
            self.mass = self.mass[order]
            self.stiffness = self.stiffness[order][:, order].sorted_indices()
        self.size, self.matern = len(self.mass), Matern(structure.dimension)
        self.spacing = np.median(self.mass) ** (1 / structure.dimension)  # mm, as is the next
        self.width = self.mass.sum() ** (1 / structure.dimension)

    @cached_property
    def stencil(self) -> Stencil:
        return Stencil.of(self.stiffness, self.mass)

    @cached_property
    def banded(self) -> "Domain":
        """The same in an order that keeps neighbours together, and so in the processor's cache."""
        return self if self._is_banded else Domain(self.structure, banded_order(self.stiffness))

    @cached_property
    def first_order(self) -> FirstOrder:
        """Matrices of the form diagonal + G."""
        order = np.arange(self.size, dtype=np.uint32) if self._is_banded else self.banded.order
        return FirstOrder(self.stiffness, order)

    @cached_property
    def second_order(self) -> Factoriser:
        """Matrices of the form diagonal + G + G C⁻¹ G."""
        squared = self.stiffness @ sparse.diags_array(1 / self.mass) @ self.stiffness
        return Factoriser(self.stiffness, sparse.csr_array(squared))

    def terms(self, x: np.ndarray) -> np.ndarray:
        """C x, G x and G C⁻¹ G x for one field, V x 3, in double precision."""
        bent = self.stiffness @ x
        return np.column_stack([self.mass * x, bent, self.stiffness @ (bent / self.mass)])


class Prior:
    """The fields' priors, with ``theta`` K x 2, or K x WIDTH x 2 for a value in each lane."""

    def __init__(self, domain: Domain, theta: np.ndarray) -> None:
        self.domain, self._stencil = domain, domain.stencil
        lanes = np.broadcast_to(theta.reshape(len(theta), -1, 2), (len(theta), WIDTH, 2))
        kappa, tau = domain.matern.kappa_tau(lanes)
        self.kappa2 = np.ascontiguousarray(kappa**2, np.float32)
        self.tau = np.ascontiguousarray(tau, np.float32)

    def half(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = tau K x. For x = C^(-1/2) z with white z, that has covariance Q."""
        each(lambda k: self.half_of(k, x[k], out[k]), range(len(x)), self.domain.size)

    def half_of(
        self, field: int, x: np.ndarray, out: np.ndarray, update: Update | None = None
    ) -> None:
        """For one field, out = tau K x."""
        helmholtz(self._stencil, self.kappa2[field], self.tau[field], x, None, out, update)

    def apply(self, x: np.ndarray, out: np.ndarray, update: Update | None) -> None:
        """out = Q x."""

        def apply_to(k: int) -> None:
            between, own = self._stencil.ring(), update and update.of(k)
            helmholtz(self._stencil, self.kappa2[k], self.tau[k] ** 2, x[k], between, out[k], own)

        each(apply_to, range(len(x)), self.domain.size)


def half_exactly(domain: Domain, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    """tau K x in double precision, for one K x V vector."""
    kappa, tau = domain.matern.kappa_tau(theta[:, None])
    return tau * (kappa**2 * domain.mass * x + (domain.stiffness @ x.T).T)


def apply_exactly(domain: Domain, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Q x in double precision, for one K x V vector."""
    return half_exactly(domain, theta, half_exactly(domain, theta, x) / domain.mass)


def quadratic_slopes(prior: Prior, x: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """x' dQ x, K x 2 x WIDTH. By log kappa dQ is 4 kappa² tau² K - 2 nu Q; by log sd, -2Q."""
    inverse_mass = 1 / prior.domain.mass.astype(np.float32)

    def slopes(k: int) -> np.ndarray:
        prior.half_of(k, x[k], spare[k])
        rough = 4 * prior.kappa2[k] * prior.tau[k] * products(x[k], spare[k])
        whole = -2 * products(spare[k], spare[k], inverse_mass)
        return np.array([rough + prior.domain.matern.smoothness * whole, whole])

    return np.array(each(slopes, range(len(x)), prior.domain.size))


def half_slopes(domain: Domain, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The u (2 x K x V) for which dQ x = tau K u, by log kappa and by log sd."""
    kappa, tau = domain.matern.kappa_tau(theta[:, None])
    by_sd = -2 * half_exactly(domain, theta, x) / domain.mass
    return np.array([4 * kappa**2 * tau * x + domain.matern.smoothness * by_sd, by_sd])
