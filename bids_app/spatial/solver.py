"""Preconditioned conjugate gradients on a block of right-hand sides."""

from collections.abc import Callable

import numpy as np

from bids_app.errors import ConvergenceError
from bids_app.spatial.kernels import add, mix, products
from bids_app.spatial.lanes import WIDTH, empty_block, new_block
from bids_app.spatial.prior import Domain, Prior, apply_exactly
from bids_app.spatial.stencil import Update
from bids_app.threads import each

# Each writes its result into the second block, and returns the two blocks' product in each lane.
# An update that is given comes first, within the same pass over memory. A preconditioner's is a
# length by lane: the first block loses that multiple of the second.
Operator = Callable[[np.ndarray, np.ndarray, Update | None], np.ndarray]
Precondition = Callable[[np.ndarray, np.ndarray, np.ndarray | None], np.ndarray]

MOST_ITERATIONS = 1000
MEAN_TOLERANCE = 1e-4
_MOST_REFINEMENTS = 8


def posterior_precision(prior: Prior, precision: np.ndarray) -> Operator:
    """A = blockdiag(Q) + H, with H as V x K x K."""

    def apply(x: np.ndarray, out: np.ndarray, update: Update | None) -> np.ndarray:
        prior.apply(x, out, update)
        return mix(precision, x, out, True)

    return apply


def over_fields(work: Callable[[int], np.ndarray], block: np.ndarray) -> np.ndarray:
    """The sum of what ``work`` returns for the number of each of the block's fields."""
    return np.sum(each(work, range(len(block)), block.shape[1]), axis=0)


class Solver:
    """Holds the work blocks for K fields on V vertices, and counts the iterations."""

    def __init__(self, fields: int, size: int) -> None:
        self._direction, self._other = empty_block(2, fields, size)
        self.iterations: list[int] = []

    def solve(
        self,
        operator: Operator,
        precondition: Precondition,
        rest: np.ndarray,
        x: np.ndarray,
        *,
        relative: float,
        absolute: float = 0.0,
        watched: np.ndarray | None = None,
        warm: bool = False,
        polish: bool = False,
    ) -> None:
        """Solve into ``x``. ``rest`` holds the right-hand sides, and is used up.

        A lane is done when its error's energy norm is below ``absolute``, or below ``relative``
        times the solution's. That norm weighs rough errors most, so each field's plain norm over
        the ``watched`` vertices is held to ``relative`` too. With ``warm``, ``x`` is a first guess.
        With ``polish``, the last estimate of the error is taken off as well, which costs nothing.
        """
        direction, other = self._direction, self._other
        energy, previous, length = np.zeros(WIDTH), np.zeros(WIDTH), np.zeros(WIDTH, np.float32)
        sizes = less = None
        if warm:
            energy = np.abs(_products(x, rest).sum(axis=0))
            operator(x, other, None)
            less = np.ones_like(length)  # takes the guess's image off the right-hand sides
        else:
            x.fill(0)
        for iteration in range(MOST_ITERATIONS):
            error, owed = precondition(rest, other, less), length  # x has yet to take that step
            if not np.isfinite(error).all():
                break
            small, done = error <= absolute**2, error <= relative**2 * energy
            if watched is not None and done.all():
                if sizes is None:  # they change little from here on
                    add(owed, direction, x)
                    sizes, owed = _products(x, x, watched), np.zeros_like(length)
                done = (_products(other, other, watched) <= relative**2 * sizes).all(axis=0)
            if (small | done).all():
                add(owed, direction, x)
                if polish:
                    add(length, other, x)
                self.iterations.append(iteration)
                return
            if not iteration:
                direction, other = other, direction
            update = Update(owed, _ratio(error, previous), x) if iteration else None
            less = length = _ratio(error, operator(direction, other, update))
            energy, previous = energy + length * error, error
        raise _unconverged()

    def mean(
        self,
        domain: Domain,
        theta: np.ndarray,
        precision: np.ndarray,
        precondition: Precondition,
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


def _products(x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    return np.array(each(lambda k: products(x[k], y[k], weights), range(len(x)), x.shape[1]))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Zero in a lane that is empty or already exact."""
    return np.divide(above, below, out=np.zeros(WIDTH), where=below > 1e-30).astype(np.float32)


def _unconverged() -> ConvergenceError:
    return ConvergenceError(
        "The spatial solver did not converge, so there is no result. Regressors that are almost "
        "collinear, or a mesh that is not in mm, can cause this: check the design and the mesh."
    )
