"""A contrast's result by any method, and the maps and tables that it yields."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bids_app.geometry.atlas import Atlas
from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import Contrast
from bids_app.inference.excursions import ContrastPosterior
from bids_app.inference.nulls import RegionTest
from bids_app.inference.parcels import parcel_table
from bids_app.inference.regions import join_regions, keep_significant, region_table
from bids_app.inference.t_tests import TTest
from bids_app.settings import ActivationSettings

ANY_EFFECT = "any effect"  # the name of an F contrast's one active map
_INTERPOLATED = ("effect", "variance", "F")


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
    effect: ContrastPosterior | TTest | None
    summary: dict[str, Any]
    term: str | None = None  # a contrast of a group's design; None for the plain mean
    make_test: Callable[[], RegionTest] | None = None
    counts: np.ndarray | None = None  # of a group: the participants with data at each location

    @cached_property
    def test(self) -> RegionTest:
        assert self.make_test is not None
        return self.make_test()

    def outputs(
        self,
        structure: Structure,
        activation: ActivationSettings,
        structures: int = 1,
        atlas: Atlas | None = None,
        parcels: bool = False,
    ) -> Outputs:
        """The maps and tables, on the locations that the structure is written on.

        The family-wise error is held over the analysis's number of ``structures``. The ``atlas``
        names the regions, and with ``parcels`` gets a table of its own.
        """
        maps, summary = self.maps(activation, structures)
        maps = {
            statistic: structure.to_output(values, nearest=statistic not in _INTERPOLATED)
            for statistic, values in maps.items()
        }
        tables = {}
        if not isinstance(self.effect, TTest):
            tables["regions"] = _regions(structure.output, maps, activation, atlas)
        if atlas and parcels and isinstance(self.effect, ContrastPosterior):
            names = (level.name for level in activation.levels)
            active = dict(zip(names, maps["active"], strict=True))
            tables["parcels"] = parcel_table(structure, atlas, self.effect, active)
        return Outputs(self.contrast, self.method, self.term, maps, self.summary | summary, tables)

    def maps(
        self, activation: ActivationSettings, structures: int = 1
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Each statistic as rows x the fitted locations, and what the sidecars say of them."""
        summary: dict[str, Any] = {}
        if self.effect is None:
            maps = self._f_maps(activation.fwer, structures)
        elif isinstance(self.effect, TTest):
            maps = self.effect.maps(activation)
            summary["DegreesOfFreedom"] = self.effect.dof
        else:
            maps = self.effect.maps(activation)
            summary["MonteCarloError"] = self.effect.monte_carlo_error(activation.alpha)
            if self.make_test and activation.fwer < 1:
                maps["fwer"] = self.fwer(activation.signs, structures)
                summary["RegionsNotPassed"] = self._keep_significant(maps, activation)
        if self.counts is not None:
            maps["n"] = self.counts[None].astype(np.float32)
        return maps, summary

    def fwer(self, signs: tuple[int, ...], structures: int) -> np.ndarray:
        """The corrected p of the region at each location, with a row for each direction."""
        return np.array([self.test.p(sign, structures * len(signs)) for sign in signs], np.float32)

    def _keep_significant(
        self, maps: dict[str, np.ndarray], activation: ActivationSettings
    ) -> list[int]:
        p = dict(zip(activation.signs, maps["fwer"], strict=True))
        return [
            keep_significant(self.test.structure, active, p[level.sign], activation.fwer)
            for level, active in zip(activation.levels, maps["active"], strict=True)
        ]

    def _f_maps(self, fwer: float, structures: int) -> dict[str, np.ndarray]:
        assert self.test.statistic is not None
        p = self.fwer((1,), structures)
        # With no excursion set to fall back on, a level of 1 leaves every region standing.
        active = np.where(np.isnan(p), np.nan, self.test.in_regions & (p <= np.float32(fwer)))
        maps = {"F": self.test.statistic[None], "fwer": p, "active": active}
        return {statistic: values.astype(np.float32) for statistic, values in maps.items()}


def _regions(
    structure: Structure,
    maps: dict[str, np.ndarray],
    activation: ActivationSettings,
    atlas: Atlas | None,
) -> pd.DataFrame:
    first = {statistic: rows[0] for statistic, rows in maps.items()}
    if "F" in maps:
        return join_regions([region_table(structure, first, ANY_EFFECT, 1, atlas)], [ANY_EFFECT])
    tables = []
    for level, active in zip(activation.levels, maps["active"], strict=True):
        own = first | {"active": active}
        if "fwer" in maps:
            own["fwer"] = maps["fwer"][activation.signs.index(level.sign)]
        tables.append(region_table(structure, own, level.name, level.sign, atlas))
    return join_regions(tables, [level.name for level in activation.levels])
