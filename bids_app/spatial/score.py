"""The gradient and curvature of the marginal likelihood in the hyperparameters.

With m = A⁻¹r, the gradient is (E[m*' dQ m*] - m' dQ m) / 2, where m* solves data that are simulated
from the model. The same random probes make those data at every step, so the gradient is smooth.
The curvature is the average information, m' dQ (Q⁻¹ - A⁻¹) dQ m / 2.
"""

import numpy as np
from scipy.linalg import block_diag

from bids_app.spatial.factors import Factor
from bids_app.spatial.kernels import gather, mix, products, rescale, roots
from bids_app.spatial.lanes import WIDTH, new_block
from bids_app.spatial.observations import Observation, generator, white_noise
from bids_app.spatial.preconditioner import Preconditioner
from bids_app.spatial.prior import Domain, Prior, half_exactly, half_slopes, quadratic_slopes
from bids_app.spatial.solver import Solver, over_fields, posterior_precision
from bids_app.spatial.stencil import Update
from bids_app.threads import each

_MOST_BLOCKS = 8
_CHEAP_UNKNOWNS = 12_000  # small problems get more probes, up to the cost of one of this size
_KAPPA_GRID = 0.5  # in log kappa: one factor of K serves all the values that round together
_STALE = 6.0


class PriorSampler:
    """Turns fixed white noise into draws from the prior, by solving tau K x = C^(1/2) z."""

    def __init__(self, domain: Domain, solver: Solver) -> None:
        self._domain, self._solver = domain, solver
        self._factors: dict[int, Factor] = {}

    def update(self, theta: np.ndarray, rest: np.ndarray, x: np.ndarray, *, warm: bool) -> None:
        """Solve K x = rest."""
        prior = Prior(self._domain, theta)
        prior.tau[:] = 1
        factors = self._factors_at([round(value / _KAPPA_GRID) for value in theta[:, 0]])

        def operator(x: np.ndarray, out: np.ndarray, update: Update | None) -> np.ndarray:
            def apply(k: int) -> np.ndarray:
                prior.half_of(k, x[k], out[k], update and update.of(k))
                return products(x[k], out[k])

            return over_fields(apply, x)

        def precondition(x: np.ndarray, out: np.ndarray, less: np.ndarray | None) -> np.ndarray:
            return over_fields(lambda k: factors[k].solve(x[k], out[k], less=less, against=x[k]), x)

        self._solver.solve(operator, precondition, rest, x, relative=1e-3, warm=warm)

    def _factors_at(self, rungs: list[int]) -> list[Factor]:
        factoriser, mass = self._domain.first_order, self._domain.mass
        new = sorted(set(rungs) - set(self._factors))
        made = each(
            lambda n: factoriser.factorise(np.exp(2 * _KAPPA_GRID * n) * mass, 1.0), new, len(mass)
        )
        self._factors.update(zip(new, made, strict=True))
        return [self._factors[rung] for rung in rungs]


class Score:
    """For one set of fields. The first lane holds the real data, and all others are probes."""

    def __init__(self, domain: Domain, data: Observation, seed: int) -> None:
        size, fields = data.score.shape
        domain = domain.banded
        self._domain, self._precision = domain, data.precision[domain.order]
        self.solver = Solver(fields, size)
        self._sampler = PriorSampler(domain, self.solver)
        blocks = int(np.clip(_CHEAP_UNKNOWNS // data.score.size, 1, _MOST_BLOCKS))
        self.probes = blocks * WIDTH - 1
        self._white, self._noise, self._truth, self._means = (
            new_block(blocks, fields, size) for _ in range(4)
        )
        self._rest, self._spare = new_block(fields, size), new_block(fields, size)
        self._preconditioner: Preconditioner | None = None

        random, root = generator(seed, data.stream, "probes"), roots(self._precision)
        for white, noise in zip(self._white, self._noise, strict=True):
            for block in (white, noise):
                white_noise(random, self._spare)
                gather(domain.order, self._spare, block)
            mix(root, noise, noise, False)
        self._white *= np.sqrt(domain.mass, dtype=np.float32)[:, None]
        self._white[0, ..., 0], self._noise[0, ..., 0] = 0, data.score[domain.order].T

    def gradient(self, theta: np.ndarray, error: float) -> np.ndarray:
        """K x 2, from solves that move it by less than ``error`` standard deviations."""
        domain, precision, rest, spare = self._domain, self._precision, self._rest, self._spare
        warm = self._preconditioner is not None
        if self._preconditioner is None or self._preconditioner.staleness(theta) > _STALE:
            self._preconditioner = Preconditioner(domain, precision, theta, quick=True)
        prior, forms = Prior(domain, theta), []
        system = posterior_precision(prior, precision), self._preconditioner
        blocks = zip(self._white, self._noise, self._truth, self._means, strict=True)
        for white, noise, truth, means in blocks:
            rest[:] = white
            self._sampler.update(theta, rest, truth, warm=warm)
            rescale(1 / prior.tau, truth, spare)
            rest[:] = noise
            mix(precision, spare, rest, True)
            self.solver.solve(*system, rest, means, relative=1e-5, absolute=error, warm=warm)
            forms.append(quadratic_slopes(prior, means, spare))
        real, simulated = np.split(np.concatenate(forms, axis=2), [1], axis=2)
        return (simulated.mean(axis=2) - real[..., 0]) / 2

    def information(self, theta: np.ndarray) -> np.ndarray:
        """2K x 2K, at the values of the last gradient."""
        assert self._preconditioner is not None
        domain = self._domain
        mean, fields = self._means[0, ..., 0].astype(np.float64), len(theta)
        # dQ m = tau K u, so that its product with Q⁻¹ needs no solve: it is u' C u.
        inner = half_slopes(domain, theta, mean)
        pulls = np.stack([half_exactly(domain, theta, u) for u in inner], axis=1, dtype=np.float32)
        information = block_diag(*((u * domain.mass) @ u.T for u in inner.swapaxes(0, 1)))

        operator = posterior_precision(Prior(domain, theta), self._precision)
        for start in range(0, 2 * fields, WIDTH):
            columns = range(start, min(start + WIDTH, 2 * fields))
            self._rest.fill(0)
            for lane, column in enumerate(columns):
                self._rest[column // 2, :, lane] = pulls[column // 2, column % 2]
            self.solver.solve(
                operator, self._preconditioner, self._rest, self._spare, relative=1e-2
            )
            solved = (pulls @ self._spare).reshape(2 * fields, WIDTH)
            information[:, columns] -= solved[:, : len(columns)]
        values, vectors = np.linalg.eigh((information + information.T) / 4)
        return (vectors * values.clip(0)) @ vectors.T
