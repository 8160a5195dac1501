"""The test of regions: how high or heavy a connected part of a z map is, beside those of noise.

A prior that is nowhere zero cannot say that nothing is there. So this test leaves the prior aside.
It starts from the unsmoothed estimate, and its smoother depends on the residuals alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri, ndtr, stdtrit

from bids_app.geometry.diffusion import Diffusion
from bids_app.geometry.structure import Structure
from bids_app.glm.evidence import spread
from bids_app.inference.z_scores import chi_square_to_z, t_to_z
from bids_app.threads import each, in_parts

# The test smooths until the noise has this FWHM. More loses compact regions, such as the face and
# place areas.
SMOOTHNESS_MM = 5.0
BROAD_MM = 4.0  # the further smoothing of the map in which a t test weighs regions by their mass
THRESHOLD = 3.1  # the z at which regions are formed
NULL_FIELDS = 1000  # of a t test, each serves in both directions
_AT_ONCE, _IN_CACHE = 2**21, 2**18  # values of null fields
_SAMPLE = 5000  # pairs of neighbours


@dataclass(frozen=True, eq=False)
class NullFields:
    """The values above ``THRESHOLD`` in ``count`` z maps of noise alone.

    They are about a thousandth of all, and are enough to find the regions within any mask.
    """

    fields: np.ndarray  # for each value, the number of its map
    locations: np.ndarray  # and its place among the structure's V locations
    z: np.ndarray
    count: int

    @classmethod
    def of_t(
        cls, maps: np.ndarray, directions: np.ndarray, dof: float, locations: np.ndarray
    ) -> "NullFields":
        """Two t maps, one of each sign, for each of the ``directions`` (F x J).

        ``maps`` is N x J, at these ``locations``. A row's cosine c with a direction gives
        t = c sqrt(dof / (1 - c²)).
        """
        least = stdtrit(dof, ndtr(THRESHOLD))
        least = np.float32(least / np.sqrt(dof + least**2))

        def high(part: slice) -> tuple[np.ndarray, np.ndarray]:
            cosines = (maps[part] @ directions.T).ravel()
            found = np.flatnonzero(np.abs(cosines) > least)
            return found + part.start * len(directions), cosines[found]

        parts = in_parts(high, len(maps), _IN_CACHE // len(directions))
        found, cosines = map(np.concatenate, zip(*parts, strict=True))
        places, fields = np.divmod(found, len(directions))
        t = np.abs(cosines) * np.sqrt(dof / np.maximum(1 - cosines.astype(float) ** 2, 1e-7))
        return cls(
            2 * fields + (cosines < 0), locations[places], t_to_z(t, dof), 2 * len(directions)
        )

    @classmethod
    def join(cls, parts: Sequence["NullFields"]) -> "NullFields":
        """The maps of all the parts, numbered in turn."""
        starts = np.cumsum([0, *(part.count for part in parts)])
        return cls(
            np.concatenate([part.fields + at for part, at in zip(parts, starts, strict=False)]),
            np.concatenate([part.locations for part in parts]),
            np.concatenate([part.z for part in parts]),
            int(starts[-1]),
        )

    def within(self, mask: np.ndarray) -> "NullFields":
        """The same maps, with only their values in the mask (V, true or false)."""
        kept = mask[self.locations]
        return NullFields(self.fields[kept], self.locations[kept], self.z[kept], self.count)

    def best_scores(self, structure: Structure, by_height: bool = False) -> np.ndarray:
        """Each map's largest mass of a region, or its highest z; 0 if it has no region."""
        values = self.z
        if not by_height:
            regions, masses = _scores(structure, self.fields, self.locations, self.z)
            values = masses[regions]
        return _largest(values, self.fields, self.count)


@dataclass(frozen=True, eq=False)
class RegionTest:
    """A z map (V, NaN where not fitted), and maps of noise to compare its regions with.

    A region is scored by its mass, the sum of extent x (z - threshold), or ``by_height``, its
    largest z. ``second`` is another test of the same estimate, from the same maps of noise. A
    location then has the lesser of its two p values, corrected for the choice.
    """

    structure: Structure
    z: np.ndarray
    null: NullFields
    statistic: np.ndarray | None = None  # F, for a test of several rows
    mask: np.ndarray | None = None  # V, true where regions are looked for; by default everywhere
    by_height: bool = False
    second: "RegionTest | None" = None

    @property
    def in_regions(self) -> np.ndarray:
        return self._beyond_threshold(1)

    def or_by_height(self) -> "RegionTest":
        """This test of mass, together with that of the same regions' heights."""
        return replace(self, second=replace(self, by_height=True))

    def within(self, mask: np.ndarray) -> "RegionTest":
        """The test of only these locations (V, true or false). Regions end at the mask's edge."""
        second = self.second and self.second.within(mask)
        return replace(self, null=self.null.within(mask), mask=mask, second=second)

    def p(self, sign: int, tests: int) -> np.ndarray:
        """At each location the family-wise p of its region, or 1 outside any.

        ``tests`` counts the structures and directions that the family has (Šidák's correction).
        """
        ranks = np.min([test._ranks(sign) for test in self._both], axis=0)
        as_extreme = np.searchsorted(self._null_ranks, ranks)
        return np.where(np.isnan(self.z), np.nan, self._corrected(as_extreme, tests))

    def least_p(self, tests: int) -> float:
        """The p of a region that no null field reaches."""
        return float(self._corrected(np.zeros(()), tests))

    def _corrected(self, as_extreme: np.ndarray, tests: int) -> np.ndarray:
        return 1 - (1 - (1 + as_extreme) / (1 + len(self._null_scores))) ** tests

    @property
    def _both(self) -> list["RegionTest"]:
        return [self, self.second] if self.second else [self]

    def _beyond_threshold(self, sign: int) -> np.ndarray:
        beyond = sign * self.z > THRESHOLD
        return beyond if self.mask is None else beyond & self.mask

    def _ranks(self, sign: int) -> np.ndarray:
        """At each location, how many null fields have a region that scores as high."""
        inside = np.flatnonzero(self._beyond_threshold(sign))
        z, one_field = sign * self.z[inside], np.zeros_like(inside)
        regions, scores = _scores(self.structure, one_field, inside, z, self.by_height)
        ranks = np.full(len(self.z), len(self._null_scores))
        ranks[inside] = self._as_high(scores)[regions]
        return ranks

    @cached_property
    def _null_ranks(self) -> np.ndarray:
        """Sorted: each null field's best rank among the others, in either test."""
        ranks = [test._as_high(test._null_scores) - 1 for test in self._both]
        return np.sort(np.min(ranks, axis=0))

    def _as_high(self, scores: np.ndarray) -> np.ndarray:
        return len(self._null_scores) - np.searchsorted(np.sort(self._null_scores), scores)

    @cached_property
    def _null_scores(self) -> np.ndarray:
        return self.null.best_scores(self.structure, self.by_height)


class Noise:
    """The noise of unsmoothed estimates, as residual ``maps`` with ``dof`` degrees of freedom.

    ``maps`` has a row for each location of the mask. For white w, ``maps @ w`` has the size and
    the spatial correlation of the noise. A t test scores regions by their height in a sharp map,
    and by their mass in a broad one. With ``fwhm`` it is the usual test of mass alone, after
    smoothing by that many mm. Where runs were weighed by their estimated precisions, ``runs`` has
    each one's share of the variance and its own degrees of freedom.
    """

    def __init__(
        self,
        structure: Structure,
        mask: np.ndarray,
        maps: np.ndarray,
        dof: float,
        random: np.random.Generator,
        fwhm: float | None = None,
        runs: Sequence[tuple[float, float]] = (),
    ) -> None:
        seed = int(random.integers(2**63))  # so that a null does not depend on those made before
        self._dof, self._run_dof, self._widening = dof, dof, 1.0
        if runs:
            # A noise model that misfits a location does so in every run, so more runs do not make
            # its standard error surer. And estimated weights make it too small (Meier 1953).
            shares, each_dof = np.array(runs, float).T
            self._run_dof = min(dof, float(1 / np.sum(shares / each_dof)))
            self._widening = float(np.sqrt(1 + 4 * np.sum(shares * (1 - shares) / each_dof)))
        self.fwhm = _missing_smoothness(maps, structure, mask) if fwhm is None else fwhm
        self._sharp, self._broad = _SmoothedNoise(structure, mask, maps, dof, seed, self.fwhm), None
        if fwhm is None:
            wider = float(np.hypot(self.fwhm, BROAD_MM))
            self._broad = _SmoothedNoise(structure, mask, maps, dof, seed, wider)

    def t_test(self, estimate: np.ndarray) -> RegionTest:
        """Whether an estimate, at the locations of the mask, differs from zero."""
        estimate = estimate / self._widening
        if self._broad is None:
            return self._sharp.t_test(estimate, self._run_dof)
        peaks = self._sharp.t_test(estimate, self._sharp.own_dof * self._run_dof / self._dof)
        return replace(peaks, by_height=True, second=self._broad.t_test(estimate, self._run_dof))

    def f_test(self, estimates: np.ndarray) -> RegionTest:
        """Whether any of these rows does. Their errors are uncorrelated, each like the noise."""
        return self._sharp.f_test(estimates / self._widening, self._run_dof)


class _SmoothedNoise:
    """The noise at one scale. Those with one ``seed`` are smoothings of the same null fields."""

    def __init__(
        self,
        structure: Structure,
        mask: np.ndarray,
        maps: np.ndarray,
        dof: float,
        seed: int,
        fwhm: float,
    ) -> None:
        self._structure, self._mask, self._dof, self._seed = structure, mask, dof, seed
        self._locations, self._smooth = np.flatnonzero(mask), Diffusion(structure, mask, fwhm)
        smoothed = self._smooth(maps.astype(np.float32))
        self._sd = np.maximum(np.linalg.norm(smoothed, axis=1), np.finfo(np.float32).tiny)
        self._maps = smoothed / self._sd[:, None]
        self._f_nulls: dict[int, NullFields] = {}

    @property
    def own_dof(self) -> float:
        """The degrees of freedom of a location's t, for estimates divided by their own errors.

        Those errors come from all the residuals, which span at least as many dimensions as there
        are maps. Only the share of the variance that smoothing removes rests on the maps' ``dof``.
        """
        removed = 1 - float(np.mean(self._sd**2))
        return max(self._dof, 1 / (1 / self._maps.shape[1] + removed**2 / self._dof))

    def t_test(self, estimate: np.ndarray, dof: float) -> RegionTest:
        return RegionTest(self._structure, self._everywhere(self._z(estimate, dof)), self._t_null)

    def f_test(self, estimates: np.ndarray, dof: float) -> RegionTest:
        rows, squares = len(estimates), np.sum(self._z(estimates.T, dof) ** 2, axis=1)
        if rows not in self._f_nulls:
            self._f_nulls[rows] = self._f_null(rows)
        z, statistic = (
            self._everywhere(v) for v in (chi_square_to_z(squares, rows), squares / rows)
        )
        return RegionTest(self._structure, z, self._f_nulls[rows], statistic)

    def _z(self, estimates: np.ndarray, dof: float) -> np.ndarray:
        return t_to_z((self._smooth(estimates).T / self._sd).T, dof)

    def _everywhere(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._mask, spread(values, self._mask), np.nan)

    def _directions(self, rows: int) -> np.ndarray:
        """Rows x null fields x maps, whose products with a location's maps are cosines.

        One direction among the residuals plays the estimate, and the others its error. So, as in
        the real map, the variance is estimated anew at each location.
        """
        random, power = np.random.default_rng(self._seed), np.sum(self._maps**2, axis=0)
        white = random.standard_normal((rows, NULL_FIELDS, len(power)))
        white /= np.sqrt(self._dof * white**2 @ power / power.sum())[..., None]
        return white.astype(np.float32)

    @cached_property
    def _t_null(self) -> NullFields:
        return NullFields.of_t(self._maps, self._directions(1)[0], self._dof - 1, self._locations)

    def _f_null(self, rows: int) -> NullFields:
        def high(directions: np.ndarray) -> NullFields:
            # Wallace's transformation of t to z², which costs a logarithm.
            left = np.maximum(1 - (directions @ self._maps.T) ** 2, 1e-7)
            squares = (1.5 - self._dof) * np.log(left).sum(axis=0)
            fields, places = np.nonzero(squares > chdtri(rows, ndtr(-THRESHOLD)))
            z = chi_square_to_z(squares[fields, places].astype(float), rows)
            return NullFields(fields, self._locations[places], z, len(squares))

        step, directions = max(1, _AT_ONCE // len(self._maps)), self._directions(rows)
        some = (directions[:, start : start + step] for start in range(0, NULL_FIELDS, step))
        return NullFields.join(each(high, some, len(self._maps)))


def _missing_smoothness(maps: np.ndarray, structure: Structure, mask: np.ndarray) -> float:
    pairs, squared_lengths = structure.pairs_within(mask)
    if not len(pairs):
        return 0.0
    sample = slice(None, None, 1 + len(pairs) // _SAMPLE)
    one, other = maps[pairs[sample].T]
    correlation = float(np.mean(np.sum(one * other, axis=1)))
    return further_smoothing(correlation, squared_lengths[sample].mean())


def further_smoothing(correlation: float, squared_spacing: float) -> float:
    """The FWHM in mm that brings noise to ``SMOOTHNESS_MM``, from its neighbours' correlation.

    That is taken to fall as a Gaussian of the distance.
    """
    squared_fwhm = -2 * np.log(2) * squared_spacing / np.log(np.clip(correlation, 1e-300, 1 - 1e-6))
    return float(np.sqrt(max(SMOOTHNESS_MM**2 - squared_fwhm, 0)))


def _largest(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


def _scores(
    structure: Structure,
    fields: np.ndarray,
    locations: np.ndarray,
    z: np.ndarray,
    by_height: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's region within its field, and each region's mass or height."""
    keys = fields * structure.size + locations
    order = np.argsort(keys)
    keys, (start, beside) = keys[order], structure.adjacency[locations[order]].nonzero()
    wanted = fields[order][start] * structure.size + beside
    end = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    linked = keys[end] == wanted
    graph = sparse.csr_array(
        (np.ones(linked.sum()), (order[start[linked]], order[end[linked]])), (len(keys),) * 2
    )
    regions = connected_components(graph, directed=False)[1]
    if by_height:
        return regions, _largest(z, regions, regions.max(initial=-1) + 1)
    return regions, np.bincount(regions, structure.extents[locations] * (z - THRESHOLD))
