"""Family-wise tests of a mixed-effects regression, by rotating its residuals.

Weighted residuals have no preferred direction among the participants. So one random direction can
play the estimate, and the others its error. That gives null maps with the spatial correlation of
the real one, differences between people included, whose variance is estimated anew at each
location. Unlike flipping signs, it resolves small p values in a small group.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import betainc, betaincinv, ndtr, ndtri, stdtr

from bids_app.geometry.structure import Structure
from bids_app.glm.evidence import spread
from bids_app.group.dependence import INDEPENDENT, Dependence
from bids_app.group.mixed_effects import FirstLevel, TermFit
from bids_app.group.unequal import Regression, regress
from bids_app.inference.nulls import NULL_FIELDS, THRESHOLD, NullFields, RegionTest
from bids_app.inference.z_scores import t_to_z

_AT_ONCE = 2**19  # values of null maps, which stay in the cache
_T_MAPS = 250  # at a time


def in_mask(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.where(mask, spread(values, mask), np.nan)


def _directions(
    residuals: np.ndarray, terms: int, count: int, step: int, seed: int
) -> Iterator[np.ndarray]:
    """Random orthonormal directions among the residuals: terms x ``step`` maps x dof at a time."""
    random = np.random.default_rng(seed)
    for start in range(0, count, step):
        white = random.standard_normal((min(step, count - start), residuals.shape[2], terms))
        yield np.linalg.qr(white)[0].transpose(2, 0, 1).astype(residuals.dtype, order="C")


def _cosines(
    residuals: np.ndarray, terms: int, count: int, seed: int
) -> Iterator[list[np.ndarray]]:
    """Null maps, some at a time: for each row and each of the terms' directions, maps x M."""
    step = max(32, _AT_ONCE // residuals.shape[1])
    for directions in _directions(residuals, terms, count, step, seed):
        yield [direction @ row.T for row in residuals for direction in directions]


def _t(cosines: np.ndarray, dof: int) -> np.ndarray:
    least = np.finfo(cosines.dtype).eps
    return cosines * np.sqrt(dof / np.maximum(1 - cosines.astype(float) ** 2, least))


def least_p_values(term: TermFit, count: int, seed: int) -> np.ndarray:
    """The smallest p value in each tail of ``count`` null t maps."""
    maps, extremes = term.null_maps(of_regions=False), []
    for (cosines,) in _cosines(maps, 1, count, seed):
        extremes += [cosines.max(axis=1), -cosines.min(axis=1)]
    dof = maps.shape[2] - 1
    return stdtr(dof, -_t(np.concatenate(extremes), dof))


def t_map(term: TermFit) -> np.ndarray:
    """The z of one term's t, at the M locations."""
    estimate, variance = term.estimate()
    return t_to_z(estimate / np.sqrt(variance), term.dof)


def f_map(term: TermFit, rows: int, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """The z of an F test, and its F.

    Pillai's trace allows the rows any covariance between people. For one row it gives the F of
    the analysis of variance, and for one term Hotelling's test.
    """
    share = term.pillai_trace() / min(rows, terms)
    explained, left = _beta_shapes(rows, terms, term.dof)
    statistic = left / explained * share / np.maximum(1 - share, 1e-12)
    return _share_to_z(share, explained, left), statistic


def t_nulls(term: TermFit, mask: np.ndarray, seed: int) -> Iterator[NullFields]:
    """The null maps of a t test, some at a time. Each serves in both directions."""
    rotated, locations = term.null_maps().astype(np.float32), np.flatnonzero(mask)
    for (directions,) in _directions(rotated, 1, NULL_FIELDS, _T_MAPS, seed):
        yield NullFields.of_t(rotated[0], directions, rotated.shape[2] - 1, locations)


def f_nulls(term: TermFit, terms: int, mask: np.ndarray, seed: int) -> Iterator[NullFields]:
    """The null maps of an F test of so many terms, some at a time."""
    rotated, locations = term.null_maps().astype(np.float32), np.flatnonzero(mask)
    rows, _, directions = rotated.shape
    explained, left = _beta_shapes(rows, terms, directions - terms)
    least = np.float32(1 - betaincinv(left, explained, ndtr(-THRESHOLD)))
    for cosines in _cosines(rotated, terms, NULL_FIELDS, seed):
        share = np.sum(np.square(cosines), axis=0) / min(rows, terms)
        maps, places = np.divmod(np.flatnonzero(share > least), len(locations))
        z = _share_to_z(share[maps, places], explained, left)
        yield NullFields(maps, locations[places], z, len(share))


class RegionTests:
    """The tests of regions for any term, from the participants' smoothed maps of one contrast."""

    def __init__(
        self,
        smoothed: FirstLevel,
        design: np.ndarray,
        structure: Structure,
        mask: np.ndarray,
        random: np.random.Generator,
        dependence: Dependence = INDEPENDENT,
    ) -> None:
        self._smoothed, self._design, self._dependence = smoothed, design, dependence
        self._structure, self._mask, self._seed = structure, mask, int(random.integers(2**63))

    @cached_property
    def _regression(self) -> Regression:
        return regress(self._smoothed, self._design, self._structure, self._mask, self._dependence)

    def t_test(self, weights: np.ndarray) -> RegionTest:
        """Whether the term with these least-squares weights (N) differs from zero."""
        term, mask = self._regression.term(weights), self._mask
        null = NullFields.join(list(t_nulls(term, mask, self._seed)))
        return RegionTest(self._structure, in_mask(t_map(term), mask), null).or_by_height()

    def f_test(self, weights: np.ndarray) -> RegionTest:
        """Whether any row of the contrast differs from zero in any of these terms (Q x N)."""
        term, mask = self._regression.term(weights), self._mask
        z, statistic = f_map(term, self._smoothed.estimates.shape[1], len(weights))
        null = NullFields.join(list(f_nulls(term, len(weights), mask, self._seed)))
        return RegionTest(self._structure, in_mask(z, mask), null, in_mask(statistic, mask))


def _beta_shapes(rows: int, terms: int, dof: float | np.ndarray) -> tuple[float, np.ndarray]:
    """Half of each of the F's degrees of freedom. They are exact for one row, or for one term."""
    rank = min(rows, terms)
    return rows * terms / 2, np.asarray(rank * (dof - rows + rank) / 2)


def _share_to_z(share: np.ndarray, explained: float, left: np.ndarray) -> np.ndarray:
    rest = np.clip(1 - share.astype(float), np.finfo(share.dtype).eps, 1)
    return -ndtri(betainc(left, explained, rest).clip(1e-300, 1 - 1e-16))
