"""A contrast's result by any method, and the maps and tables that it yields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from bids_app.geometry.atlas import Atlas
from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import Contrast
from bids_app.inference.conjunctions import ConjunctionPosterior, ConjunctionTest
from bids_app.inference.excursions import ContrastPosterior
from bids_app.inference.masks import cut_to_mask, mask_on_fit
from bids_app.inference.nulls import RegionTest
from bids_app.inference.regions import keep_significant
from bids_app.inference.t_tests import TTest
from bids_app.inference.tables import ANY_EFFECT, structure_tables
from bids_app.settings import ActivationSettings

__all__ = ["ANY_EFFECT", "Estimate", "Outputs", "conjoin"]

_INTERPOLATED = ("effect", "variance", "F", "z")
_SHARED_BY_PARTS = ("Draws", "Participants", "LeftOut", "DegreesOfFreedom", "Prior")


@dataclass(frozen=True, eq=False)
class Outputs:
    """What is written of one contrast, by one method, in one structure."""

    contrast: Contrast
    method: str
    term: str | None
    maps: dict[str, np.ndarray]  # by statistic: rows x the output's locations
    summary: dict[str, Any]  # for the sidecars
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A contrast in one structure.

    ``effect`` is its posterior, or its classical test; an F test has neither. ``make_test`` gives
    the test of its regions, and is called only if that is needed.
    """

    contrast: Contrast
    method: str  # bayesian, classical or a group model
    effect: ContrastPosterior | ConjunctionPosterior | TTest | None
    summary: dict[str, Any]
    term: str | None = None  # a contrast of a group's design; None for the plain mean
    make_test: Callable[[], RegionTest | ConjunctionTest] | None = None
    counts: np.ndarray | None = None  # of a group: the participants with data at each location

    @cached_property
    def test(self) -> RegionTest | ConjunctionTest:
        assert self.make_test is not None
        return self.make_test()

    def outputs(
        self,
        structure: Structure,
        activation: ActivationSettings,
        structures: int = 1,
        atlas: Atlas | None = None,
        mask: np.ndarray | None = None,
    ) -> Outputs:
        """The maps and tables, on the locations that the structure is written on.

        The family-wise error is held over the analysis's number of ``structures``. The ``atlas``
        names the regions. A ``mask`` is true at the written locations where activation is looked
        for.
        """
        maps, summary = self.output_maps(structure, activation, structures, mask)
        tables = {}
        if not isinstance(self.effect, TTest):
            tables = structure_tables(structure.output, maps, activation, atlas)
        return Outputs(self.contrast, self.method, self.term, maps, self.summary | summary, tables)

    def output_maps(
        self,
        structure: Structure,
        activation: ActivationSettings,
        structures: int = 1,
        mask: np.ndarray | None = None,
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """As ``maps``, but they and the ``mask`` are on the locations that are written."""
        within = None if mask is None else mask_on_fit(structure, mask)
        maps, summary = self.maps(activation, structures, within)
        maps = {
            statistic: structure.to_output(values, nearest=statistic not in _INTERPOLATED)
            for statistic, values in maps.items()
        }
        if mask is not None and "mask" in maps:
            maps = cut_to_mask(maps, mask)
        return maps, summary

    def maps(
        self, activation: ActivationSettings, structures: int = 1, mask: np.ndarray | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Each statistic as rows x the V fitted locations, and what the sidecars say of them.

        With a ``mask`` (V, true or false) the excursion sets and the test of regions cover those
        locations only. A classical test has neither, and takes no mask.
        """
        summary: dict[str, Any] = {}
        if isinstance(self.effect, TTest):
            maps, mask = self.effect.maps(activation), None
            summary["DegreesOfFreedom"] = self.effect.dof
        elif self.effect is None:
            maps, summary = self._f_maps(activation.fwer, structures, mask)
        else:
            maps = self.effect.maps(activation, mask)
            if isinstance(self.effect, ContrastPosterior):
                summary["MonteCarloError"] = self.effect.monte_carlo_error(activation.alpha)
            if self.make_test and activation.fwer < 1:
                tested, about = self._test_maps(activation.signs, structures, mask)
                maps, summary = maps | tested, summary | about
                summary["RegionsNotPassed"] = self._keep_significant(maps, activation)
            elif isinstance(self.effect, ConjunctionPosterior):  # nothing else shows its peaks
                maps["z"] = self.test.z[None].astype(np.float32)
        if mask is not None:
            maps["mask"] = np.where(np.isnan(maps["active"][:1]), np.nan, mask).astype(np.float32)
        if self.counts is not None:
            maps["n"] = self.counts[None].astype(np.float32)
        return maps, summary

    def fwer(
        self, signs: tuple[int, ...], structures: int, mask: np.ndarray | None = None
    ) -> np.ndarray:
        """The corrected p of the region at each location, with a row for each direction."""
        return self._test_maps(signs, structures, mask)[0]["fwer"]

    def _test_maps(
        self, signs: tuple[int, ...], structures: int, mask: np.ndarray | None
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        test, tests = self.test if mask is None else self.test.within(mask), structures * len(signs)
        p = np.array([test.p(sign, tests) for sign in signs], np.float32)
        return {"fwer": p, "z": test.z[None].astype(np.float32)}, {"LeastP": test.least_p(tests)}

    def _keep_significant(
        self, maps: dict[str, np.ndarray], activation: ActivationSettings
    ) -> list[int]:
        p = dict(zip(activation.signs, maps["fwer"], strict=True))
        return [
            keep_significant(self.test.structure, active, p[level.sign], activation.fwer)
            for level, active in zip(activation.levels, maps["active"], strict=True)
        ]

    def _f_maps(
        self, fwer: float, structures: int, mask: np.ndarray | None
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        assert isinstance(self.test, RegionTest) and self.test.statistic is not None
        maps, summary = self._test_maps((1,), structures, mask)
        test, p = self.test if mask is None else self.test.within(mask), maps["fwer"]
        # With no excursion set to fall back on, a level of 1 leaves every region standing.
        active = np.where(np.isnan(p), np.nan, test.in_regions & (p <= np.float32(fwer)))
        maps = {"F": self.test.statistic[None], **maps, "active": active}
        return {statistic: values.astype(np.float32) for statistic, values in maps.items()}, summary


def conjoin(contrast: Contrast, parts: Sequence[Estimate], are_joint: bool = True) -> Estimate:
    """The conjunction ``contrast``, from the estimates of its rows by one method and for one term.

    ``are_joint`` says that their draws come from the same draws of the fields.
    """
    first = parts[0]
    posteriors = [part.effect for part in parts if isinstance(part.effect, ContrastPosterior)]
    effect = ConjunctionPosterior(posteriors, are_joint)
    assert len(posteriors) == len(parts)

    def make_test() -> ConjunctionTest:
        return ConjunctionTest([cast(RegionTest, part.test) for part in parts])

    summary = {key: first.summary[key] for key in _SHARED_BY_PARTS if key in first.summary}
    summary["Vertices"] = int(effect.mask.sum())
    return Estimate(contrast, first.method, effect, summary, first.term, make_test, first.counts)
