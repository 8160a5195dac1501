"""The covariance of a group's rows at each location, and its components by REML.

It is the rows' first-level variances, plus a variance of each row, one that a person's sessions
share, and one that a family shares. The first two of those are each group's own. Sessions lie
within people and people within families, so no N x N matrix is needed. Arrays have the N rows
first, and the M locations last.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bids_app.group.dependence import Dependence

TINY = 1e-100
_LEAST_SHARE = 1e-4  # of a row's own variance, so that no two rows count as one
_MOST_STEPS, _FULL_STEPS = 60, 8


class Units:
    """The people, or the families, that the rows belong to."""

    def __init__(self, codes: np.ndarray) -> None:
        self.codes, self.count = codes, int(codes.max()) + 1
        self.sizes = np.bincount(codes)[codes]  # N
        self._members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        self._are_rows = np.array_equal(codes, np.arange(len(codes)))

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Each unit's sum of its rows."""
        if self._are_rows:
            return values
        sums = self._members @ values.reshape(len(values), -1)
        return sums.reshape(len(sums), *values.shape[1:])

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        return values if self._are_rows else values[self.codes]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum over its unit."""
        return self.to_rows(self.sum(values))


@dataclass(frozen=True, eq=False)
class _Shared:
    """One step of the whitening, which shrinks each unit's weighted mean. Arrays are N x M."""

    units: Units
    variance: np.ndarray  # that the unit's rows share
    precision: np.ndarray  # of the unit's mean, were that variance zero
    direction: np.ndarray  # of that mean, with length 1 in each unit
    kept: np.ndarray  # the factor by which it shrinks

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.direction[:, None] * self.units.totals(self.direction[:, None] * values)

    def shrink(self, values: np.ndarray) -> np.ndarray:
        return values - (1 - self.kept)[:, None] * self.mean(values)


class Whitening:
    """A matrix T for each location, with T Σ Tᵀ = I. It makes a row without data zero.

    ``own`` (N x M) is each row's variance. ``shared`` has ever larger units, each with the
    variance (N x M) that their rows share.
    """

    def __init__(self, own: np.ndarray, shared: Sequence[tuple[Units, np.ndarray]]) -> None:
        self._root = ones = 1 / np.sqrt(own)
        self._steps = []
        for units, variance in shared:
            precision = units.totals(ones**2)
            direction = ones / np.sqrt(np.maximum(precision, TINY))
            kept = 1 / np.sqrt(1 + variance * precision)
            self._steps.append(_Shared(units, variance, precision, direction, kept))
            ones = ones * kept

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """T times N x A x M values."""
        values = self._root[:, None] * values
        for step in self._steps:
            values = step.shrink(values)
        return values

    def transposed(self, values: np.ndarray) -> np.ndarray:
        for step in reversed(self._steps):
            values = step.shrink(values)
        return self._root[:, None] * values

    def strata(self, whitened: np.ndarray) -> list[np.ndarray]:
        """Its orthogonal parts: within people, between relatives, and between families."""
        means = [whitened, *(step.mean(whitened) for step in self._steps)]
        return [*map(np.subtract, means, means[1:]), means[-1]]

    def stratum_dofs(self, basis: np.ndarray) -> np.ndarray:
        """Strata x M: the dimensions of each that an orthonormal ``basis`` leaves."""
        left = [np.count_nonzero(self._root, axis=0) - basis.shape[1]]
        for step in self._steps:
            fitted = step.units.sum(step.direction[:, None] * basis)
            left.append(np.sum(step.direction**2, axis=0) - squares(fitted).sum(axis=0))
        return -np.diff([*left, np.zeros_like(left[0])], axis=0)

    def precisions(self) -> list[np.ndarray]:
        """For rows, and then each kind of unit: zᵀΣ⁻¹z (N x M), where z marks a row's unit."""
        own, with_all = [self._root**2], [self._root**2]
        for step in self._steps:
            left = step.kept**2
            own = [p - step.variance * left * a**2 for p, a in zip(own, with_all, strict=True)]
            own.append(step.precision * left)
            with_all = [*(a * left for a in with_all), own[-1]]
        return own


def squares(values: np.ndarray) -> np.ndarray:
    """The sum of squares over the middle one of three axes."""
    return np.einsum("nam,nam->nm", values, values)


def without(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The residuals of ``values`` (N x A x M) on an orthonormal ``basis`` (N x P x M)."""
    return values - np.einsum("npm,pam->nam", basis, np.einsum("npm,nam->pam", basis, values))


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Gram and Schmidt's basis of N x P x M columns, at each location."""
    basis = np.empty_like(columns)
    for number in range(columns.shape[1]):
        own = without(basis[:, :number], columns[:, number, None])[:, 0]
        basis[:, number] = own / np.sqrt(np.maximum(np.einsum("nm,nm->m", own, own), TINY))
    return basis


class Components:
    """The K variances that make up the covariance of N rows, beyond their first-level ones."""

    def __init__(self, dependence: Dependence, rows: int) -> None:
        self.people = Units(dependence.person_codes(rows))
        self.families = Units(dependence.family_codes(rows))
        self._groups, self._names = dependence.group_codes(rows), dependence.group_names or ("all",)
        by_group = self._loadings(dependence.small_groups(rows))
        # By what shares the variance: its units, and how much of each component a row has (K x N).
        self._levels = {"row": (Units(np.arange(rows)), by_group)}
        if self.people.count < rows:
            self._levels["person"] = self.people, by_group
        if self.families.count < self.people.count:
            self._levels["family"] = self.families, np.ones((1, rows))
        self._counts = [len(loadings) for _, loadings in self._levels.values()]
        self.count = sum(self._counts)

    def _loadings(self, small: list[int]) -> np.ndarray:
        """A small group has the mean variance of the people in the others."""
        large = np.setdiff1d(self._groups, small)
        if not len(large):
            return np.ones((1, len(self._groups)))
        members = self._groups == large[:, None]
        sizes = members @ (1 / self.people.sizes)
        return np.where(members.any(axis=0), members, sizes[:, None] / sizes.sum())

    def _by_level(self, variances: np.ndarray) -> list[np.ndarray]:
        parts = np.split(variances, np.cumsum(self._counts)[:-1])
        return [own.T @ part for (_, own), part in zip(self._levels.values(), parts, strict=True)]

    def whitening(self, within: np.ndarray, variances: np.ndarray) -> Whitening:
        """For first-level variances (N x M; infinite without data) and components (K x M)."""
        own, *shared = self._by_level(variances)
        units = [units for units, _ in self._levels.values()]
        return Whitening(within + own, list(zip(units[1:], shared, strict=True)))

    def summary(self, variances: np.ndarray) -> dict[str, Any]:
        """For a sidecar, from K components: each group's sd, and the shares that rows share."""
        levels = dict(zip(self._levels, self._by_level(variances), strict=True))
        total = np.sum(list(levels.values()), axis=0)
        spreads = np.sqrt(np.bincount(self._groups, total) / np.bincount(self._groups))
        found: dict[str, Any] = {"Spread": dict(zip(self._names, spreads.tolist(), strict=True))}
        if shared := {k: float(v.sum() / total.sum()) for k, v in levels.items() if k != "row"}:
            found["SharedVariance"] = shared
        return found

    def estimate(
        self,
        values: np.ndarray,
        within: np.ndarray,
        design: np.ndarray,
        unit: np.ndarray,
        *,
        pooled: bool,
    ) -> np.ndarray:
        """The components by REML, as multiples of ``unit`` (M), which is about their sum.

        ``values`` is N x R x M, and ``design`` has independent columns. The result is K x M, or
        K x 1 if it is ``pooled`` over the locations.
        """
        shares = np.full((self.count, 1 if pooled else len(unit)), 1 / len(self._counts))
        least = np.where(np.arange(len(shares)) < self._counts[0], _LEAST_SHARE, 0)[:, None]
        values, within = values / np.sqrt(unit), within / unit
        active = np.arange(shares.shape[1])
        for number in range(_MOST_STEPS):
            own, part = shares[:, active], slice(None) if pooled else active
            moments = self._moments(values[..., part], within[:, part], design, own)[:3]
            if pooled:
                moments = [moment.sum(axis=-1, keepdims=True) for moment in moments]
            observed, expected, information = moments
            step = _scoring_step(observed, expected, information, own <= least)
            # Whole steps may go back and forth between two values.
            shares[:, active] = np.maximum(own + step / (1 if number < _FULL_STEPS else 2), least)
            change = np.abs(shares[:, active] - own) / (own + 0.01)
            active = active[change.max(axis=0) > (1e-2 if pooled else 1e-4)]
            if not len(active):
                break
        return shares

    def inflation(
        self, values: np.ndarray, within: np.ndarray, design: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """M: the factor on the variance of the last column's coefficient, for estimated components.

        It is Kenward and Roger's, with the derivatives as they are observed.
        """
        _, expected, information, slopes = self._moments(values, within, design, variances)
        is_free = (variances > 0) & (expected > 1e-9 * expected.max(axis=0))
        return 1 + 4 * np.sum(slopes * _solve(information, slopes, is_free), axis=0)

    def _moments(
        self, values: np.ndarray, within: np.ndarray, design: np.ndarray, variances: np.ndarray
    ) -> list[np.ndarray]:
        """For each component K, with P REML's projection: yᵀPKPy, tr(PK) and yᵀPKPK'Py.

        Last comes the rate at which it changes the score of the design's last column.
        """
        whiten, rows = self.whitening(within, variances), values.shape[1]
        basis = orthonormal(whiten(design[:, :, None]))
        weighted = whiten.transposed(without(basis, whiten(values)))
        fitted, observed, expected, changes = whiten.transposed(basis), [], [], []
        for (units, loadings), own in zip(self._levels.values(), whiten.precisions(), strict=True):
            totals, once = units.totals(weighted), loadings / units.sizes
            observed.append(once @ squares(totals) / rows)
            expected.append(once @ (own - squares(units.totals(fitted))))
            changes += [whiten(k[:, None, None] * totals) for k in loadings]
        slopes = np.einsum("nm,knm->km", basis[:, -1], np.array(changes)[:, :, 0])
        stacked = np.array([without(basis, change) for change in changes])
        information = np.einsum("knrm,lnrm->klm", stacked, stacked) / rows
        return [np.concatenate(observed), np.concatenate(expected), information, slopes]


def _scoring_step(
    observed: np.ndarray, expected: np.ndarray, information: np.ndarray, is_least: np.ndarray
) -> np.ndarray:
    """K x M. The average information is scaled to its expectation, so a far start does no harm."""
    is_free = (expected > 1e-9 * expected.max(axis=0)) & ~(is_least & (observed < expected))
    factor = is_free * np.sqrt(np.abs(expected) / np.maximum(observed, TINY))
    return _solve(information * factor * factor[:, None], observed - expected, is_free)


def _solve(information: np.ndarray, scores: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """K x M: the inverse of K x K x M matrices times the scores, among the free components."""
    matrix = (information * is_free * is_free[:, None]).transpose(2, 0, 1)
    # Two components are one where, say, nobody in a group came twice.
    ridge = 1e-4 * np.einsum("mkk->mk", matrix) + ~is_free.T + TINY
    matrix = matrix + ridge[:, None] * np.eye(len(scores))
    return np.linalg.solve(matrix, (is_free * scores).T[..., None])[..., 0].T
