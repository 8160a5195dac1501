"""Draws from the fields' posterior.

With m the mean at the hyperparameters' mode, a pair of draws at a value theta is m + s ± d, where
A(theta) s = (Q(mode) - Q(theta)) m and A(theta) d = Q(theta)^(1/2) z + sum of H_run^(1/2) e_run.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import hadamard

from bids_app.settings import ModelSettings
from bids_app.spatial.adaptive import LocalScales
from bids_app.spatial.combination import Combination
from bids_app.spatial.hyperprior import Gaussian
from bids_app.spatial.kernels import gather, mix, roots, scatter, weigh
from bids_app.spatial.lanes import WIDTH, empty_block
from bids_app.spatial.observations import Observation, generator, total, white_noise
from bids_app.spatial.preconditioner import Preconditioner
from bids_app.spatial.prior import Domain, Prior, apply_exactly
from bids_app.spatial.solver import Solver, posterior_precision
from bids_app.threads import each, in_parts

TOLERANCE = 1e-2  # of each draw, relative: far below the Monte Carlo error of any summary
# Stopping early makes a standard deviation too small, most of all at peaks. At 0.06 that reaches
# 10% on real runs, and at this value it stays within the Monte Carlo error.
_POLISHED_TOLERANCE = 2e-2
# The Gaussian says nothing true about log values further out than this standard deviation.
_WIDEST = 1.0

# Writes the right-hand sides of the block with this number. Blocks are asked for in their order.
_Sides = Callable[[int, np.ndarray], None]


@dataclass(eq=False)
class Draws:
    """Pair j of field k is mean[k] + shifts[k, :, j % n] ± spreads[k, :, j]."""

    mean: np.ndarray  # K x V
    shifts: np.ndarray  # K x V x n
    spreads: np.ndarray  # K x V x at least pairs
    pairs: int
    iterations: int  # the most that one solve took
    tolerance: float = TOLERANCE

    def combine(self, weights: np.ndarray) -> tuple[np.ndarray, Combination]:
        """A weighted sum of the fields: its mean (V), and its draws less the mean (V x draws)."""
        used = np.flatnonzero(weights)
        deviations = Combination(weights, self.shifts, self.spreads, self.pairs)
        return weights[used] @ self.mean[used], deviations

    def summary(self) -> dict[str, float]:
        return {
            "Draws": 2 * self.pairs,
            "SolverIterations": self.iterations,
            "SolverTolerance": self.tolerance,
        }


def hyperparameter_values(posterior: Gaussian, settings: ModelSettings) -> np.ndarray:
    """K x n x 2 values of equal weight to integrate over. For ``mode``, n is 1.

    They lie one standard deviation out on every axis, in a Hadamard design and its mirror image.
    That has the Gaussian's first three moments exactly, which so few random values would not.
    The pairs of draws take the values in turn.
    """
    if settings.integration == "mode":
        return posterior.mean[:, None]
    axes = posterior.mean.size
    rows = max(2 ** int(np.ceil(np.log2(axes))), WIDTH // 2)  # each axis needs its own column
    signs = hadamard(rows)[:, :axes]
    curvatures, directions = np.linalg.eigh(posterior.precision)
    offsets = signs @ (directions / np.sqrt(curvatures.clip(_WIDEST**-2))) @ directions.T
    offsets = np.stack([offsets, -offsets], axis=1).reshape(2 * rows, -1, 2)
    return posterior.mean[:, None] + offsets.transpose(1, 0, 2)


def draw(
    domain: Domain,
    runs: Sequence[Observation],
    mode: np.ndarray,
    values: np.ndarray,
    settings: ModelSettings,
    scales: LocalScales | None = None,
    *,
    few: bool = False,
    guess: np.ndarray | None = None,
) -> Draws:
    """Draw with the hyperparameters at ``values``, which lie around ``mode``.

    With ``scales`` the prior is the adaptive one. ``few`` says that the draws are too few to repay
    whole Cholesky factors. With a ``guess`` of the mean (K x V), for one value and the stationary
    prior, only the mean's difference from that is solved for: as one more draw, and as loosely.
    """
    if scales is not None:
        mode, values = mode + scales.theta_change, values + scales.theta_change[:, None]
        runs = list(map(scales.applied, runs))
    data, pairs = total(runs), -(-settings.draws // 2)
    size, fields = data.score.shape
    parts = [values[:, n : n + WIDTH] for n in range(0, values.shape[1], WIDTH)]
    systems = _Systems(domain, data, mode, parts, scales, few)
    noises = _noises(domain, runs, parts, settings.seed, scales)
    shifts = np.zeros((fields, size, 1), np.float32)
    if guess is not None:
        fitted = apply_exactly(domain, mode, guess) + np.einsum("vjk,kv->jv", data.precision, guess)
        sides = partial(_with_lane, noises, pairs, data.score.T - fitted)
        solved = systems.solve(sides, pairs // WIDTH + 1)
        mean = guess + solved[..., pairs]
        return Draws(mean, shifts, solved, pairs, systems.iterations, systems.tolerance)
    mean = systems.mean()
    if values.shape[1] > 1:
        pulls = partial(_pull, domain, mode, parts, mean)
        shifts = np.ascontiguousarray(systems.solve(pulls, len(parts))[..., :pairs])
    uses = np.bincount(np.arange(pairs) % shifts.shape[2]).astype(np.float32)
    moved = shifts @ uses / pairs
    shifts -= moved[..., None]

    spreads = systems.solve(noises, -(-pairs // WIDTH))
    mean = mean * systems.gains + moved
    return Draws(mean, shifts, spreads, pairs, systems.iterations, systems.tolerance)


class _Systems:
    """A(theta) at the mode, and at each of ``parts``: a block's values of theta, one in a lane."""

    def __init__(
        self,
        domain: Domain,
        data: Observation,
        mode: np.ndarray,
        parts: Sequence[np.ndarray],
        scales: LocalScales | None,
        few: bool,
    ) -> None:
        self._domain, self._mode, self._is_adaptive = domain.banded, mode, scales is not None
        domain = self._domain
        self._precision, self._score = data.precision[domain.order], data.score[domain.order].T
        self.gains = np.ones(self._score.shape, np.float32) if scales is None else scales.scale
        self.tolerance = _POLISHED_TOLERANCE if self._is_adaptive else TOLERANCE
        self.iterations = 0
        # The adaptive prior's range is short, and so the quick factors are as good as the others.
        self._precondition = Preconditioner(
            domain, self._precision, mode, quick=few or self._is_adaptive, scaled=self._is_adaptive
        )
        self._systems = [
            (posterior_precision(Prior(domain, p), self._precision), self._precondition.near(p))
            for p in parts
        ]
        # No map shows the other vertices, where the iteration is slowest.
        self._observed = np.array(self._precision.any(axis=(1, 2)), np.float32)

    def mean(self) -> np.ndarray:
        """K x V, at the mode, before any scale."""
        solver, mean = Solver(*self._score.shape), np.empty(self._score.shape)
        mean[:, self._domain.order] = solver.mean(
            self._domain, self._mode, self._precision, self._precondition, self._score
        )
        self.iterations = max(self.iterations, *solver.iterations)
        return mean

    def solve(self, sides: _Sides, blocks: int) -> np.ndarray:
        """K x V x lanes, times any scale. The blocks of right-hand sides take the parts in turn."""
        order, shape = self._domain.order, self._score.shape
        rooms: dict[int, tuple[Solver, np.ndarray]] = {}  # by thread
        out = empty_block(*shape, blocks).reshape(*shape, -1)
        # Every block writes to every page, so the threads would queue while the system finds them.
        in_parts(lambda part: out[:, part, 0].fill(0), len(order))

        def filled() -> Iterator[tuple[int, Solver, np.ndarray]]:
            for number in range(blocks):
                if (thread := threading.get_ident()) not in rooms:
                    rooms[thread] = Solver(*shape), empty_block(2, *shape)
                solver, room = rooms[thread]
                sides(number, room[0])
                yield number, solver, room

        def solve_block(item: tuple[int, Solver, np.ndarray]) -> None:
            number, solver, (x, rest) = item
            gather(order, x, rest)
            solver.solve(
                *self._systems[number % len(self._systems)],
                rest,
                x,
                relative=self.tolerance,
                watched=self._observed,
                polish=self._is_adaptive,
            )
            scatter(order, self.gains, x, out, number)

        if blocks > 1:
            each(solve_block, filled(), len(order))
        else:  # the threads then share the fields
            solve_block(next(filled()))
        for solver, _ in rooms.values():
            self.iterations = max(self.iterations, *solver.iterations)
        return out


def _noises(
    domain: Domain,
    runs: Sequence[Observation],
    parts: Sequence[np.ndarray],
    seed: int,
    scales: LocalScales | None,
) -> _Sides:
    """Q^(1/2) z + the sum of H^(1/2) e."""
    x, priors = empty_block(len(parts[0]), domain.size), [Prior(domain, part) for part in parts]
    field_random = generator(seed, "+".join(run.stream for run in runs), "fields")
    noises = [(run, roots(run.precision), generator(seed, run.stream, "noise")) for run in runs]
    widening = np.ones(x.shape[:2], np.float32) if scales is None else scales.widening
    sizes = domain.mass.astype(np.float32) ** -0.5 * widening

    def fill(number: int, out: np.ndarray) -> None:
        white_noise(field_random, x)
        weigh(sizes, x)
        priors[number % len(priors)].half(x, out)
        for run, root, random in noises:
            run.noise(random, x)
            mix(root, x, out, True)

    return fill


def _with_lane(sides: _Sides, lane: int, values: np.ndarray, number: int, out: np.ndarray) -> None:
    """The same right-hand sides, but for one lane, which is counted through all the blocks."""
    sides(number, out)
    if number == lane // WIDTH:
        out[..., lane % WIDTH] = values


def _pull(
    domain: Domain,
    mode: np.ndarray,
    parts: Sequence[np.ndarray],
    mean: np.ndarray,
    number: int,
    out: np.ndarray,
) -> None:
    """(Q(mode) - Q(value)) mean, with one of a part's values in each lane."""
    changes = domain.matern.term_weights(mode[:, None]) - domain.matern.term_weights(parts[number])
    for k, field in enumerate(mean):
        out[k] = domain.terms(field) @ changes[k].T
