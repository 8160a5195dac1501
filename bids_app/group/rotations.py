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
from bids_app.group.mixed_effects import FirstLevel, MixedRegression
from bids_app.inference.nulls import (
    NULL_FIELDS,
    THRESHOLD,
    RegionTest,
    heaviest_regions,
    t_to_z,
)

_AT_ONCE = 2**21  # values of null maps
# The residuals alone keep real effects out of the null maps, which then have fewer degrees of
# freedom than the real one, and smaller regions. That matters below this many: with three, 8% of
# null studies had a region at 0.05. So there the estimate is rotated with them, which is exact.
_ENOUGH_DOF = 8


def fewest_dof(rows: int, terms: int) -> int:
    """The residual degrees of freedom that a test of these many rows and terms needs."""
    return rows + terms


def in_mask(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.where(mask, spread(values, mask), np.nan)


def _cosines(
    residuals: np.ndarray, terms: int, count: int, seed: int
) -> Iterator[list[np.ndarray]]:
    """Null maps, some at a time: for each row and each of the terms' directions, maps x M."""
    random, (_, size, dof) = np.random.default_rng(seed), residuals.shape
    step = max(1, _AT_ONCE // size)
    for start in range(0, count, step):
        white = random.standard_normal((min(step, count - start), dof, terms))
        directions = np.linalg.qr(white)[0].transpose(2, 0, 1).astype(residuals.dtype, order="C")
        yield [direction @ row.T for row in residuals for direction in directions]


def _t(cosines: np.ndarray, dof: int) -> np.ndarray:
    least = np.finfo(cosines.dtype).eps
    return cosines * np.sqrt(dof / np.maximum(1 - cosines.astype(float) ** 2, least))


def least_p_values(regression: MixedRegression, count: int, seed: int) -> np.ndarray:
    """The smallest p value in each tail of ``count`` null t maps."""
    dof, extremes = regression.full_dof - 1, []
    for (cosines,) in _cosines(regression.whitened_residuals(), 1, count, seed):
        extremes += [cosines.max(axis=1), -cosines.min(axis=1)]
    return stdtr(dof, -_t(np.concatenate(extremes), dof))


class RegionTests:
    """The tests of regions for any term, from the participants' smoothed maps of one contrast."""

    def __init__(
        self,
        smoothed: FirstLevel,
        design: np.ndarray,
        structure: Structure,
        mask: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        self._smoothed, self._design = smoothed, design
        self._structure, self._mask, self._seed = structure, mask, int(random.integers(2**63))

    @cached_property
    def _regression(self) -> MixedRegression:
        return MixedRegression(self._smoothed, self._design, self._structure, self._mask)

    def _rotated(self, weights: np.ndarray) -> np.ndarray:
        """R x M x directions: what is rotated to test these terms (Q x N)."""
        without = weights if self._regression.full_dof < _ENOUGH_DOF else None
        return self._regression.whitened_residuals(without).astype(np.float32)

    def t_test(self, weights: np.ndarray) -> RegionTest:
        """Whether the term with these least-squares weights (N) differs from zero."""
        estimate, variance = self._regression.estimate(weights)
        z = t_to_z(estimate / np.sqrt(variance), self._regression.dof)
        return RegionTest(self._structure, in_mask(z, self._mask), self._t_null(weights))

    def _t_null(self, weights: np.ndarray) -> np.ndarray:
        rotated, heaviest = self._rotated(weights[None]), []
        dof = rotated.shape[2] - 1
        least = np.float32(np.sqrt(1 - betaincinv(dof / 2, 0.5, 2 * ndtr(-THRESHOLD))))
        for (cosines,) in _cosines(rotated, 1, NULL_FIELDS, self._seed):
            maps, places = np.nonzero(np.abs(cosines) > least)
            found = cosines[maps, places]
            z = t_to_z(_t(np.abs(found), dof), dof)
            heaviest.append(self._heaviest(2 * maps + (found < 0), places, z, 2 * len(cosines)))
        return np.concatenate(heaviest)

    def f_test(self, weights: np.ndarray) -> RegionTest:
        """Whether any row of the contrast differs from zero in any of these terms (Q x N).

        Pillai's trace allows the rows any covariance between people. For one row it gives the F of
        the analysis of variance, and for one term Hotelling's test.
        """
        regression, rows, terms = self._regression, self._smoothed.estimates.shape[1], len(weights)
        share = regression.pillai_trace(weights) / min(rows, terms)
        explained, left = _beta_shapes(rows, terms, regression.dof)
        statistic = left / explained * share / np.maximum(1 - share, 1e-12)
        z = in_mask(_share_to_z(share, explained, left), self._mask)
        return RegionTest(self._structure, z, self._f_null(weights), in_mask(statistic, self._mask))

    def _f_null(self, weights: np.ndarray) -> np.ndarray:
        rotated, terms, heaviest = self._rotated(weights), len(weights), []
        rows, _, directions = rotated.shape
        explained, left = _beta_shapes(rows, terms, directions - terms)
        least = np.float32(1 - betaincinv(left, explained, ndtr(-THRESHOLD)))
        for cosines in _cosines(rotated, terms, NULL_FIELDS, self._seed):
            share = np.sum(np.square(cosines), axis=0) / min(rows, terms)
            maps, places = np.nonzero(share > least)
            z = _share_to_z(share[maps, places], explained, left)
            heaviest.append(self._heaviest(maps, places, z, len(share)))
        return np.concatenate(heaviest)

    def _heaviest(
        self, maps: np.ndarray, places: np.ndarray, z: np.ndarray, count: int
    ) -> np.ndarray:
        return heaviest_regions(self._structure, maps, np.flatnonzero(self._mask)[places], z, count)


def _beta_shapes(rows: int, terms: int, dof: int | np.ndarray) -> tuple[float, np.ndarray]:
    """Half of each of the F's degrees of freedom. They are exact for one row, or for one term."""
    rank = min(rows, terms)
    return rows * terms / 2, np.asarray(rank * (dof - rows + rank) / 2)


def _share_to_z(share: np.ndarray, explained: float, left: np.ndarray) -> np.ndarray:
    rest = np.clip(1 - share.astype(float), np.finfo(share.dtype).eps, 1)
    return -ndtri(betainc(left, explained, rest).clip(1e-300, 1 - 1e-16))
