"""A cheap stand-in for the marginal likelihood, from the data's spatial spectrum (after Whittle).

If H were one K x K matrix times each location's mass, the eigenvectors of the stiffness would
separate the likelihood into a K x K problem for each spatial frequency. Chebyshev moments give the
number of eigenvectors and the data's power in each band, without finding any eigenvector.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.fft import dct
from scipy.optimize import Bounds, minimize

from bids_app.spatial.hyperprior import Gaussian
from bids_app.spatial.observations import Observation, generator
from bids_app.spatial.prior import Domain, Matern

_BANDS = 96
_STIFFEST = 4.0  # times the median: a few very stiff locations would cost all bands their detail
_PROBES = 2


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One dataset's K fields in B bands."""

    matern: Matern
    frequencies: np.ndarray  # B: eigenvalues of C⁻¹ G, per mm²
    counts: np.ndarray  # B: of eigenvectors
    power: np.ndarray  # B x K x K: the sum of r r' over them
    density: np.ndarray  # K x K: H for a unit of mass

    @classmethod
    def of(cls, domain: Domain, data: Observation, seed: int) -> "Spectrum":
        diagonal = np.diagonal(data.precision, axis1=1, axis2=2)
        seen = diagonal.any(axis=1)
        weight = np.sum(diagonal[seen] / diagonal.sum(axis=0, dtype=float).clip(1e-300), axis=1)
        # Noisy locations count as small ones, which keeps the noise white and the signal smooth.
        weight *= domain.mass[seen].sum() / weight.sum()
        density = data.precision.sum(axis=0, dtype=float) / weight.sum()
        links = domain.stiffness[seen][:, seen]
        stiffness = links - sparse.diags_array(links.sum(axis=1))
        bounds = abs(stiffness).sum(axis=1)
        top = max(_STIFFEST * np.median(bounds / weight), domain.width**-2)
        roots = sparse.diags_array(np.maximum(weight, bounds / top) ** -0.5)
        operator = 2 / top * roots @ stiffness @ roots - sparse.eye_array(len(weight))

        signs = generator(seed, data.stream, "spectrum").choice([-1, 1], (len(weight), _PROBES))
        columns = np.hstack([signs, data.score[seen] / np.sqrt(weight)[:, None]])
        nodes, bands = _bands(sparse.csr_array(operator), columns)
        counts = np.trace(bands[:, :_PROBES, :_PROBES], axis1=1, axis2=2) / _PROBES
        power = bands[:, _PROBES:, _PROBES:]
        return cls(domain.matern, top * (nodes + 1) / 2, counts, power, density)

    def log_likelihood(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Its value up to a constant, and its gradient (K x 2)."""
        variance = 1 / self.matern.spectrum(theta, self.frequencies).T
        both = np.sqrt(variance[:, :, None] * variance[:, None, :])
        # A and r r', in units of the prior's standard deviations.
        posterior, power = np.eye(len(theta)) + both * self.density, both * self.power
        inverse = np.linalg.inv(posterior)
        value = np.vdot(inverse, power) - self.counts @ np.linalg.slogdet(posterior)[1]
        by_log_q = self.counts[:, None] * (1 - np.einsum("bkk->bk", inverse))
        by_log_q -= np.sum((inverse @ power) * inverse, axis=2)
        kappa2 = np.exp(2 * theta[:, 0])
        by_kappa = 4 * kappa2 / (kappa2 + self.frequencies[:, None]) - 2 * self.matern.smoothness
        gradient = np.column_stack([np.sum(by_log_q * by_kappa, axis=0), -2 * by_log_q.sum(axis=0)])
        return float(value) / 2, gradient / 2


def _bands(operator: sparse.csr_array, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points of the ``operator``'s spectrum, from 1 to -1, and the columns' products at each."""
    sizes = np.linalg.norm(columns, axis=0).clip(1e-300)
    twice, last = (2 * operator).astype(np.float32), (columns / sizes).astype(np.float32)
    present, products = twice @ last / 2, []
    for _ in range(_BANDS // 2):
        products += [last.T @ last, last.T @ present]
        last, present = present, twice @ present - last
    # Since 2 T(m) T(n) = T(m + n) + T(m - n), each multiplication gives two moments.
    moments = 2 * np.array(products, float) - np.tile(products[:2], (_BANDS // 2, 1, 1))
    # Jackson's damping keeps every band's power positive.
    n, angle = np.arange(_BANDS), np.pi / (_BANDS + 1)
    damping = (_BANDS + 1 - n) * np.cos(n * angle) + np.sin(n * angle) / np.tan(angle)
    bands = dct(moments * damping[:, None, None], type=3, axis=0) / (_BANDS * (_BANDS + 1))
    return np.cos(np.pi * (n + 0.5) / _BANDS), (bands + bands.mT) / 2 * np.outer(sizes, sizes)


def spectral_mode(
    spectra: Sequence[Spectrum],
    prior: Gaussian,
    start: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """The stand-in's posterior mode between two bounds. These and the ``start`` are K x 2."""

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        own, slopes = zip(*(s.log_likelihood(values.reshape(-1, 2)) for s in spectra), strict=True)
        offset = values - prior.mean.ravel()
        pull = prior.precision @ offset
        return offset @ pull / 2 - sum(own), pull - np.sum(slopes, axis=0).ravel()

    bounds = Bounds(low.ravel(), high.ravel())
    options = {"ftol": 1e-12, "gtol": 1e-2, "maxcor": 30, "maxiter": 200}
    found = minimize(loss, start.ravel(), jac=True, bounds=bounds, options=options)
    return found.x.reshape(start.shape)
