"""The finished design of a run, and of an analysis."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_app.design.responses import Response
from bids_app.glm.contrasts import Contrast
from bids_app.inputs.analysis import Analysis


@dataclass(frozen=True, eq=False)
class RunDesign:
    """One run's matrices. ``events`` keep the onsets as given, whatever the ``shift``."""

    fields: pd.DataFrame  # T x K; zeros for a condition that the run lacks
    nuisance: pd.DataFrame  # with no intercept
    keep: np.ndarray  # False for dummy scans and censored volumes
    times: np.ndarray
    motion: pd.DataFrame | None
    events: pd.DataFrame
    responses: dict[str, Response] = field(default_factory=dict)  # the columns made of events
    shift: float = 0.0  # seconds by which the response is later than the response function

    def _remade(self, columns: pd.DataFrame, seconds: float) -> pd.DataFrame:
        times = self.times - self.shift - seconds
        made = {
            name: self.responses[name].at(times) if name in self.responses else columns[name]
            for name in columns
        }
        return pd.DataFrame(made, columns.index)

    def fields_shifted(self, seconds: float) -> pd.DataFrame:
        """``fields`` (T x K) with the response ``seconds`` later than it is, on the same scale."""
        return self._remade(self.fields, seconds)

    def without(self, volumes: list[int]) -> "RunDesign":
        """The run with these volumes censored too."""
        return replace(self, keep=self.keep & ~np.isin(np.arange(len(self.keep)), volumes))

    def shifted(self, seconds: float) -> "RunDesign":
        """The run with its fields, and the nuisance terms made of events, ``seconds`` later."""
        return replace(
            self,
            fields=self.fields_shifted(seconds),
            nuisance=self._remade(self.nuisance, seconds),
            shift=self.shift + seconds,
        )


@dataclass(frozen=True, eq=False)
class Design:
    """An analysis's runs, which all have the same fields, and its contrasts as they were typed."""

    analysis: Analysis
    fields: tuple[str, ...]
    runs: tuple[RunDesign, ...]
    peaks: dict[str, float]  # what each field's raw regressor was divided by
    description: dict[str, Any]
    shared: dict[str, Any]  # what must be the same for all members of a group
    sources: tuple[Path, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    contrasts: tuple[Contrast, ...] = ()

    def shifted(self, seconds: float) -> "Design":
        """The design with the response ``seconds`` later, which ``description`` records."""
        return replace(
            self,
            runs=tuple(run.shifted(seconds) for run in self.runs),
            description=self.description | {"HRFShift": self.description["HRFShift"] + seconds},
        )
