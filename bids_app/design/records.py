"""The design of a run, and the draft of an analysis's, which its series will settle."""

from collections.abc import Sequence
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
    keep: np.ndarray  # False for the volumes that are left out
    times: np.ndarray  # of the volumes, in seconds
    tr: float | None  # None only for a design matrix from Python that came without one
    events: pd.DataFrame  # onset, duration, amplitude and condition
    motion: pd.DataFrame | None = None
    responses: dict[str, Response] = field(default_factory=dict)  # the columns made of events
    shift: float = 0.0  # seconds by which the response is later than the response function
    unsampled: tuple[str, ...] = ()  # the nuisance columns of conditions that it barely samples

    def fields_shifted(self, seconds: float) -> pd.DataFrame:
        """``fields`` (T x K) with the response ``seconds`` later than it is, on the same scale."""
        times = self.times - self.shift - seconds
        made = {
            name: self.responses[name].at(times) if name in self.responses else column
            for name, column in self.fields.items()
        }
        return pd.DataFrame(made, self.fields.index)

    def without(self, volumes: Sequence[int]) -> "RunDesign":
        """The run with these volumes left out too."""
        return replace(self, keep=self.keep & ~np.isin(np.arange(len(self.keep)), volumes))

    def at_shift(self, shift: float) -> "RunDesign":
        """The run with every column that is made of events made anew, ``shift`` seconds late.

        A condition that the kept volumes then barely sample counts as absent. What little there is
        of it becomes a nuisance term, so that it is not taken for another condition.
        """
        times = self.times - shift
        fields, nuisance = self.fields.copy(), self.nuisance.drop(columns=list(self.unsampled))
        unsampled = {}
        for name, response in self.responses.items():
            column = response.at(times)
            if response.derivative:
                table = fields if name in fields else nuisance
                table[name] = column
            elif name in fields and not response.is_barely_sampled(times[self.keep]):
                fields[name] = column
            else:
                unsampled[f"{name}_unsampled"] = column
                if name in fields:
                    fields[name] = 0.0
        nuisance = pd.concat([pd.DataFrame(unsampled, nuisance.index), nuisance], axis=1)
        return replace(
            self, fields=fields, nuisance=nuisance, shift=shift, unsampled=tuple(unsampled)
        )

    def barely_samples(self, condition: str) -> bool:
        return f"{condition}_unsampled" in self.unsampled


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
