"""Preconditioned conjugate gradients on a block of right-hand sides."""

from collections.abc import Callable

import numpy as np

from bids_app.errors import ConvergenceError
from bids_app.spatial.kernels import advance, mix, products, turn
from bids_app.spatial.lanes import WIDTH, new_block
from bids_app.spatial.prior import Domain, Prior, apply_exactly

Operator = Callable[[np.ndarray, np.ndarray], None]  # writes its result into the second block

MOST_ITERATIONS = 1000
MEAN_TOLERANCE = 1e-4
_MOST_REFINEMENTS = 8


def posterior_precision(prior: Prior, precision: np.ndarray) -> Operator:
    """A = blockdiag(Q) + H, with H as V x K x K."""

    def apply(x: np.ndarray, out: np.ndarray) -> None:
        prior.apply(x, out)
        mix(precision, x, out, True)

    return apply


class Solver:
    """Holds the work blocks for K fields on V vertices, and counts the iterations."""

    def __init__(self, fields: int, size: int) -> None:
        self._direction, self._other = new_block(fields, size), new_block(fields, size)
        self.iterations: list[int] = []

    def solve(
        self,
        operator: Operator,
        precondition: Operator,
        rest: np.ndarray,
        x: np.ndarray,
        *,
        relative: float,
        absolute: float = 0.0,
        watched: np.ndarray | None = None,
        warm: bool = False,
    ) -> None:
        """Solve into ``x``. ``rest`` holds the right-hand sides, and is used up.

        A lane is done when its error's energy norm is below ``absolute``, or below ``relative``
        times the solution's. That norm weighs rough errors most, so each field's plain norm over
        the ``watched`` vertices is held to ``relative`` too. With ``warm``, ``x`` is a first guess.
        """
        direction, other = self._direction, self._other
        energy, previous = np.zeros(WIDTH), np.zeros(WIDTH)
        if warm:
            energy = np.abs(products(x, rest).sum(axis=0))
            operator(x, other)
            rest -= other
        else:
            x.fill(0)
        for iteration in range(MOST_ITERATIONS):
            precondition(rest, other)
            error = products(rest, other).sum(axis=0)
            if not np.isfinite(error).all():
                break
            done = error <= relative**2 * energy
            if watched is not None and done.all():
                errors, lengths = products(other, other, watched), products(x, x, watched)
                done = (errors <= relative**2 * lengths).all(axis=0)
            if (done | (error <= absolute**2)).all():
                self.iterations.append(iteration)
                return
            turn(_ratio(error, previous), other, direction)
            operator(direction, other)
            length = _ratio(error, products(direction, other).sum(axis=0))
            advance(length, direction, other, x, rest)
            energy, previous = energy + length * error, error
        raise _unconverged()

    def mean(
        self,
        domain: Domain,
        theta: np.ndarray,
        precision: np.ndarray,
        precondition: Operator,
        score: np.ndarray,
    ) -> np.ndarray:
        """A⁻¹ score (K x V), refined against residuals in double precision until it stands."""
        operator = posterior_precision(Prior(domain, theta), precision)
        mean, rest, change = np.zeros(score.shape), new_block(*score.shape), new_block(*score.shape)
        every = np.ones(domain.size, np.float32)
        for attempt in range(_MOST_REFINEMENTS):
            fitted = apply_exactly(domain, theta, mean) + np.einsum("vjk,kv->jv", precision, mean)
            rest[..., 0] = score - fitted
            relative = 0.1 if attempt else MEAN_TOLERANCE / 4
            self.solve(operator, precondition, rest, change, relative=relative, watched=every)
            mean += change[..., 0]
            moved, sizes = (np.linalg.norm(x, axis=1) for x in (change[..., 0], mean))
            if (moved <= MEAN_TOLERANCE * sizes).all():
                return mean
        raise _unconverged()


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Zero in a lane that is empty or already exact."""
    return np.divide(above, below, out=np.zeros(WIDTH), where=below > 1e-30).astype(np.float32)


def _unconverged() -> ConvergenceError:
    return ConvergenceError(
        "The spatial solver did not converge, so there is no result. Regressors that are almost "
        "collinear, or a mesh that is not in mm, can cause this: check the design and the mesh."
    )
