"""A contrast's result by any method, and the maps and tables that it yields."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import Contrast
from bids_app.inference.excursions import Effect
from bids_app.inference.regions import region_table
from bids_app.inference.t_tests import TTest
from bids_app.settings import ActivationSettings

_INTERPOLATED = ("effect", "variance")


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
    """A contrast in one structure. ``effect`` is its posterior, or its classical test."""

    contrast: Contrast
    method: str  # bayesian, classical or a group model
    effect: Effect | TTest
    summary: dict[str, Any]
    term: str | None = None  # a contrast of a group's design; None for the plain mean

    def outputs(self, structure: Structure, activation: ActivationSettings) -> Outputs:
        """The maps and tables, on the locations that the structure is written on."""
        maps = {
            statistic: structure.to_output(values, nearest=statistic not in _INTERPOLATED)
            for statistic, values in self.effect.maps(activation).items()
        }
        summary: dict[str, Any]
        if isinstance(self.effect, TTest):
            tables, summary = {}, {"DegreesOfFreedom": self.effect.dof}
        else:
            tables = {"regions": region_table(structure.output, maps, activation.levels)}
            summary = {"MonteCarloError": self.effect.monte_carlo_error(activation.alpha)}
        return Outputs(self.contrast, self.method, self.term, maps, self.summary | summary, tables)
