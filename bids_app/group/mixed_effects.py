"""Mixed-effects regression at each location, of the participants who have data there.

A participant's weight is 1 / (first-level variance + variance between participants). The second
comes from the method of moments. Standard errors are scaled by the weighted residuals, so that they
follow Student's t and need the weights to be right only up to a factor.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from bids_app.errors import DataError
from bids_app.geometry.diffusion import diffuse
from bids_app.geometry.structure import Structure
from bids_app.glm.residuals import unit_rows
from bids_app.group.contrasts import row_basis
from bids_app.group.dependence import INDEPENDENT, Dependence
from bids_app.group.second_level import at_most

LEAST_COVERAGE = 0.8  # the share of the participants that must have data at a location
# A location's variance is mixed with that of its surroundings, as if from this many more
# participants. Otherwise locations whose few participants agree by chance outweigh the rest.
_SURROUNDINGS_MM, _SURROUNDINGS_DOF = 15.0, 20
_MOMENT_STEPS = 2
MOST_NOISE_MAPS = 64
# The residuals alone keep real effects out of the null maps, which then have fewer degrees of
# freedom than the real one, and smaller regions. That matters below this many: with three, 8% of
# null studies had a region at 0.05. So there the estimate is rotated with them, which is exact.
_ENOUGH_DOF = 8


class TermFit(Protocol):
    """Q terms of the design, for a contrast of R rows, at M locations."""

    dof: np.ndarray  # M
    full_dof: float  # at a typical location, where everybody has data

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """For one term and one row: the estimate and its variance, each M."""

    def pillai_trace(self) -> np.ndarray:
        """M: the share of the rows' variance that the terms explain, up to min(R, Q)."""

    def null_maps(self, *, of_regions: bool = True) -> np.ndarray:
        """R x M x J: R orthonormal rows at each location, to be rotated into null maps."""

    def noise_maps(self) -> np.ndarray:
        """M x J maps with rows of length 1, which are correlated as the estimate's errors are."""


@dataclass(frozen=True, eq=False)
class FirstLevel:
    """N participants' estimates of a contrast of R rows, at V locations."""

    estimates: np.ndarray  # N x R x V
    variances: np.ndarray  # N x V, the mean over the rows; infinite where there are no data

    @classmethod
    def zeros(cls, participants: int, rows: int, size: int) -> "FirstLevel":
        shape = participants, rows, size
        return cls(np.zeros(shape, np.float32), np.zeros(shape[::2], np.float32))

    def add(self, row: int, mask: np.ndarray, estimates: np.ndarray, variance: np.ndarray) -> None:
        """Add one session, given within its mask, to a participant's row."""
        self.estimates[row][:, mask] += estimates
        self.variances[row, mask] += variance
        self.variances[row, ~mask] = np.inf

    @property
    def counts(self) -> np.ndarray:
        return np.isfinite(self.variances).sum(axis=0)

    def covered(self, design: np.ndarray, fewest_dof: int) -> np.ndarray:
        """The locations that enough participants have, and where they can estimate the design."""
        basis, counts = row_basis(design.T).T, self.counts
        mask = is_covered(counts, len(design)) & (counts - basis.shape[1] >= fewest_dof)
        partial = np.flatnonzero(mask & (counts < len(design)))
        gram = _gram(basis, np.isfinite(self.variances[:, partial]))
        mask[partial] = np.linalg.eigvalsh(gram)[:, 0] > 1e-6
        return mask


def is_covered(counts: np.ndarray, participants: int) -> np.ndarray:
    return counts >= LEAST_COVERAGE * participants - 1e-9


def with_surroundings(
    variance: np.ndarray, dof: np.ndarray, structure: Structure, mask: np.ndarray
) -> np.ndarray:
    around = diffuse(variance, structure, mask, _SURROUNDINGS_MM)
    return (dof * variance + _SURROUNDINGS_DOF * around) / (dof + _SURROUNDINGS_DOF)


def residual_basis(design: np.ndarray) -> np.ndarray:
    """N x (N - P) orthonormal columns, at right angles to the P independent ones given."""
    return np.linalg.qr(design, "complete")[0][:, design.shape[1] :]


def check_differences(residual_squares: np.ndarray, squares: np.ndarray) -> None:
    if np.median(residual_squares / np.maximum(squares, 1e-300)) < 1e-10:
        raise DataError(
            "The participants' maps do not differ, so there is no variance between them. "
            "Check that the same data were not given twice."
        )


def _products(basis: np.ndarray) -> np.ndarray:
    return np.einsum("ni,nj->nij", basis, basis).reshape(len(basis), -1)


def _gram(basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (weights.T @ _products(basis)).reshape(-1, basis.shape[1], basis.shape[1])


def pillai_trace(scores: np.ndarray, left: np.ndarray) -> np.ndarray:
    """From uncorrelated scores (M x Q x R) and the residuals' sums of products (M x R x R)."""
    explained = scores.mT @ scores
    if explained.shape[1] == 1:
        return (explained / np.maximum(explained + left, 1e-300))[:, 0, 0]
    return np.einsum("vrs,vsr->v", explained, np.linalg.pinv(explained + left, hermitian=True))


def orthonormal_rows(maps: np.ndarray) -> np.ndarray:
    """Make the R rows of R x M x J maps orthonormal at each location, in place."""
    for row, own in enumerate(maps):
        for earlier in maps[:row]:
            own -= earlier * np.sum(own * earlier, axis=1, keepdims=True)
        own[:] = unit_rows(own)
    return maps


class MixedRegression:
    """The fit at the M locations of ``mask``. The rows of an F contrast share their weights."""

    def __init__(
        self,
        data: FirstLevel,
        design: np.ndarray,
        structure: Structure,
        mask: np.ndarray,
        dependence: Dependence = INDEPENDENT,
    ) -> None:
        self.structure, self.mask, self.dependence = structure, mask, dependence
        self.basis = row_basis(design.T).T  # N x P
        values, within = data.estimates.compress(mask, 2), data.variances.compress(mask, 1)
        present = np.isfinite(within)
        self.counts = present.sum(axis=0)  # M
        self.dof = self.counts - self.basis.shape[1]  # M
        self.full_dof = len(design) - self.basis.shape[1]  # where everybody has data
        self._fit(values, 1 / within.astype(float))
        check_differences(self._squares, np.einsum("nv,nrv,nrv->v", self.weights, values, values))
        for _ in range(_MOMENT_STEPS):
            self.between = self._between(np.where(present, within, 0))
            self._fit(values, 1 / (within + self.between))

    def _fit(self, values: np.ndarray, weights: np.ndarray) -> None:
        self.weights = weights  # N x M
        self._covariance = np.linalg.inv(_gram(self.basis, weights))  # M x P x P
        moments = np.tensordot(self.basis, weights[:, None] * values, (0, 0))
        self._coefficients = np.einsum("vij,jrv->irv", self._covariance, moments)
        self.residuals = values - np.tensordot(self.basis, self._coefficients, 1)  # N x R x M
        self._squares = np.einsum("nv,nrv,nrv->v", weights, self.residuals, self.residuals)

    def _unexplained(self) -> np.ndarray:
        """One less each participant's leverage, N x M."""
        flat = self._covariance.reshape(len(self._covariance), -1)
        return 1 - self.weights * (_products(self.basis) @ flat.T)

    def _between(self, within: np.ndarray) -> np.ndarray:
        """The variance between participants that would give these weighted residuals on average."""
        counted, rows = self.weights * self._unexplained(), self.residuals.shape[1]
        own = (self._squares / rows - np.einsum("nv,nv->v", counted, within)) / counted.sum(axis=0)
        local = with_surroundings(own, self.dof, self.structure, self.mask)
        # Where it is low by chance, the most precise participants would count for too much, and
        # small p values would come 1.4 times too often. Too high a value only evens the weights.
        return np.maximum(local, max(np.median(local), 0))

    @cached_property
    def _scale(self) -> np.ndarray:
        """The weighted residuals' variance: about 1, if the weights are right."""
        squares = np.maximum(self._squares, 1e-10 * np.median(self._squares))
        return squares / self.residuals.shape[1] / self.dof

    def estimate(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A term's estimate and its variance, each M, given its least-squares ``weights`` (N)."""
        term = weights @ self.basis
        return term @ self._coefficients[:, 0], self._covariance @ term @ term * self._scale

    def _scores(self, weights: np.ndarray) -> np.ndarray:
        """M x Q x R: the terms' estimates, made uncorrelated and as large as weighted residuals."""
        terms = weights @ self.basis
        estimates = np.einsum("qi,irv->vqr", terms, self._coefficients)
        return np.linalg.solve(np.linalg.cholesky(terms @ self._covariance @ terms.T), estimates)

    def pillai_trace(self, weights: np.ndarray) -> np.ndarray:
        """The share of the rows' variance that the terms (Q x N) explain, up to min(R, Q)."""
        left = np.einsum("nv,nrv,nsv->vrs", self.weights, self.residuals, self.residuals)
        return pillai_trace(self._scores(weights), left)

    def whitened_residuals(self, without: np.ndarray | None = None) -> np.ndarray:
        """R x M x full_dof: at each location R orthonormal rows, with no preferred direction.

        Those of the model ``without`` some terms (Q x N) have Q more columns.
        """
        typical = np.mean(self.weights / self.weights.sum(axis=0), axis=1)
        free = residual_basis(np.sqrt(typical)[:, None] * self.basis)
        maps = np.tensordot(np.sqrt(self.weights)[:, None] * self.residuals, free, (0, 0))
        if without is not None:
            maps = np.concatenate([maps, self._scores(without).transpose(2, 0, 1)], axis=2)
        return orthonormal_rows(maps)

    def term(self, weights: np.ndarray) -> TermFit:
        """The fit of the term with these least-squares weights (N), or of several (Q x N)."""
        return _Term(self, np.atleast_2d(weights))

    def summary(self) -> dict[str, Any]:
        """For a sidecar: the typical sd between people."""
        return {"Spread": {"all": float(np.sqrt(np.median(self.between)))}}

    def outlier_scores(self) -> np.ndarray:
        """The root mean square of each participant's standardised residuals: about 1 if typical."""
        squares = self.weights * np.mean(self.residuals**2, axis=1) / self._scale
        squares /= np.maximum(self._unexplained(), 1e-12)
        return np.sqrt(squares.sum(axis=1) / np.maximum(np.sum(self.weights > 0, axis=1), 1))


class _Term:
    def __init__(self, regression: MixedRegression, weights: np.ndarray) -> None:
        self._regression, self._weights = regression, weights
        self.dof = regression.dof
        self.full_dof: float = regression.full_dof

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        return self._regression.estimate(self._weights[0])

    def pillai_trace(self) -> np.ndarray:
        return self._regression.pillai_trace(self._weights)

    def null_maps(self, *, of_regions: bool = True) -> np.ndarray:
        is_small = of_regions and self.full_dof < _ENOUGH_DOF
        return self._regression.whitened_residuals(self._weights if is_small else None)

    def noise_maps(self) -> np.ndarray:
        regression = self._regression
        basis = at_most(residual_basis(regression.basis), MOST_NOISE_MAPS)
        return unit_rows((regression.weights * regression.residuals[:, 0]).T @ basis)
