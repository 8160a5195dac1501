"""An approximate inverse of A = blockdiag(Q) + H, from one Cholesky factor for each field.

That ignores how H couples the fields, so correlated regressors would slow the iteration. The
fields are therefore first rotated into combinations that are nearly independent. The rotation is
chosen on a model of A: with H replaced by its mean, A is a K x K matrix at each spatial frequency.

Under the adaptive prior those combinations differ from place to place, and a rotation does harm:
on a real run of five conditions it takes 30 iterations, and none takes 11.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from bids_app.spatial.factors import Factor
from bids_app.spatial.incomplete import FirstOrder
from bids_app.spatial.kernels import add, mix, products, rescale
from bids_app.spatial.prior import Domain
from bids_app.spatial.solver import Precondition, over_fields
from bids_app.threads import each

_FREQUENCIES = 12
_WORTH_ROTATING = 1.25  # the gain in condition number that pays for the rotation
_WORTH_RESCALING = 1.2
_MOST_BEYOND = 0.1  # of the prior's own weight on a single location


class Preconditioner:
    """The factors at ``theta``, which serve nearby values too.

    A ``quick`` one writes each field's matrix as nearly B C⁻¹ B, where B has only the mesh's own
    edges. It factorises fifty times faster, and at most doubles the condition number.
    ``scaled`` says that the precision has the adaptive prior's scales in it.
    """

    def __init__(
        self,
        domain: Domain,
        precision: np.ndarray,
        theta: np.ndarray,
        *,
        quick: bool,
        scaled: bool = False,
    ) -> None:
        self._mass = domain.mass.astype(np.float32)
        self._quick, self._matern = quick, domain.matern
        observed = precision.any(axis=(1, 2))
        self._density = precision.sum(axis=0, dtype=np.float64) / domain.mass[observed].sum()
        highest = 2 * np.median(domain.stiffness.diagonal() / domain.mass)
        self._frequencies = np.geomspace(domain.width**-2, highest, _FREQUENCIES)
        self._model = self._symbol(theta)
        self._rotation = rotation = np.eye(len(theta)) if scaled else self._best_rotation()
        self._fresh = self._condition(rotation, self._model)
        self._there = self._back = None
        if not np.array_equal(rotation, np.eye(len(theta))):
            self._there = np.ascontiguousarray(rotation.T[None], np.float32)
            self._back = np.ascontiguousarray(rotation[None], np.float32)

        weights = (rotation**2).T @ domain.matern.term_weights(theta)
        single = rotation.astype(np.float32)
        data = np.maximum(np.einsum("vkj,kj->jv", precision @ single, single), 0)
        if quick and not observed.all():
            data = np.where(observed, data, _beyond_the_mask(domain, data, weights[:, 2]))
        # Made before the threads start, which would each make their own.
        factoriser = domain.first_order if quick else domain.second_order

        def factorise(k: int) -> Factor:
            flat, first, second = weights[k]
            diagonal = flat * domain.mass + data[k]
            if isinstance(factoriser, FirstOrder):
                return factoriser.factorise(np.sqrt(diagonal * domain.mass), np.sqrt(second))
            return factoriser.factorise(diagonal, first, second)

        self._factors = each(factorise, range(len(theta)), domain.size)

    def __call__(self, rest: np.ndarray, out: np.ndarray, less: np.ndarray | None) -> np.ndarray:
        if self._there is not None:
            return _unfused(self._solve, rest, out, less)
        return over_fields(lambda k: self._solve_field(k, rest[k], out[k], less, rest[k]), rest)

    def _solve(self, x: np.ndarray, out: np.ndarray) -> None:
        """``out`` may be ``x``."""
        source = x if self._there is None else out
        if self._there is not None:
            mix(self._there, x, out, False)
        over_fields(lambda k: self._solve_field(k, source[k], out[k], None, None), x)
        if self._back is not None:
            mix(self._back, out, out, False)

    def _solve_field(
        self,
        field: int,
        x: np.ndarray,
        out: np.ndarray,
        less: np.ndarray | None,
        against: np.ndarray | None,
    ) -> np.ndarray:
        factor = self._factors[field]
        if not self._quick:
            return factor.solve(x, out, less=less, against=against)
        factor.solve(x, out, less=less)
        return factor.solve(out, out, gains=self._mass, against=against)

    def near(self, theta: np.ndarray) -> Precondition:
        """For a value in each lane (K x WIDTH x 2): each field rescaled to match its own."""
        own = (
            self._matern.spectrum(theta, self._frequencies) + np.diag(self._density)[:, None, None]
        )
        ratios = own / np.einsum("fkk->kf", self._model)[:, None]
        gains = np.ascontiguousarray((ratios.min(axis=2) * ratios.max(axis=2)) ** -0.25, np.float32)
        if gains.max() / gains.min() < _WORTH_RESCALING:
            return self

        def rescaled(x: np.ndarray, out: np.ndarray) -> None:
            rescale(gains, x, out)
            self._solve(out, out)
            rescale(gains, out, out)

        return partial(_unfused, rescaled)

    def staleness(self, theta: np.ndarray) -> float:
        """By what factor the condition number is expected to have grown at ``theta``."""
        return self._condition(self._rotation, self._symbol(theta)) / self._fresh

    def _symbol(self, theta: np.ndarray) -> np.ndarray:
        prior = self._matern.spectrum(theta, self._frequencies).T
        return prior[:, :, None] * np.eye(len(theta)) + self._density

    def _condition(self, rotation: np.ndarray, symbol: np.ndarray) -> float:
        kept = np.sqrt(np.diagonal(rotation.T @ self._model @ rotation, axis1=1, axis2=2))
        values = np.linalg.eigvalsh(
            rotation.T @ symbol @ rotation / kept[:, :, None] / kept[:, None, :]
        )
        return float(values.max() / max(values.min(), 1e-12))

    def _best_rotation(self) -> np.ndarray:
        """No rotation, or one that makes the model exactly diagonal at one frequency."""
        best = np.eye(len(self._density))
        to_beat = self._condition(best, self._model) / _WORTH_ROTATING
        for matrix in self._model:
            scale = np.diag(matrix - self._density).clip(1e-12 * np.diag(matrix)) ** -0.5
            rotation = scale[:, None] * np.linalg.eigh(self._density * np.outer(scale, scale))[1]
            rotation /= np.abs(rotation).max(axis=0)
            condition = self._condition(rotation, self._model)
            if condition < to_beat:
                best, to_beat = rotation, condition
        return best


def _beyond_the_mask(domain: Domain, data: np.ndarray, bending: np.ndarray) -> np.ndarray:
    """The ``data``'s weights (K x V), carried two steps on into locations that have none.

    B C⁻¹ B strays from A where B's diagonal drops to nothing, which costs a real run two iterations
    in seven. Too much weight in a small hole strays further still. So does smoothing the weights
    within the mask, which leaves some locations' sd wrong by a factor of two.
    """
    near = sparse.csr_array(abs(domain.stiffness) + sparse.eye_array(domain.size) > 0, dtype=float)
    mean = sparse.diags_array(1 / near.sum(axis=1)) @ near
    carried = (mean @ (mean @ (data / domain.mass).T)).T * domain.mass
    most = _MOST_BEYOND * np.outer(bending, domain.stiffness.diagonal() ** 2 / domain.mass)
    return np.minimum(carried, most)


def _unfused(
    solve: Callable[[np.ndarray, np.ndarray], None],
    rest: np.ndarray,
    out: np.ndarray,
    less: np.ndarray | None,
) -> np.ndarray:
    """What a preconditioner does around its ``solve``, in passes of their own."""
    if less is not None:
        add(-less, out, rest)
    solve(rest, out)
    return over_fields(lambda k: products(rest[k], out[k]), rest)
