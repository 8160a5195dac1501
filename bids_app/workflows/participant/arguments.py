"""All that each stage of a participant's analysis is given.

A stage's builder takes one of these and no other setting, and the stage's fingerprint is that of
the whole. So whatever can change a fit is part of its fingerprint.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bids_app.derivatives.fingerprint import fingerprint
from bids_app.derivatives.names import Names, structure_label
from bids_app.derivatives.record import FitRecord
from bids_app.design.records import RunDesign
from bids_app.design.settle import SettleSettings
from bids_app.glm.contrasts import Contrast
from bids_app.inference.masks import SearchMask
from bids_app.inputs.analysis import Analysis
from bids_app.settings import ActivationSettings, ModelSettings, NoiseSettings, SurfaceSettings


@dataclass(frozen=True)
class FittedStructure:
    """A structure that is fitted: where its maps lie or, for fsnative, on the ``common`` mesh."""

    structure: str
    common: bool = False

    @property
    def label(self) -> str:
        label = structure_label(self.structure)
        return f"{label} on the common mesh" if self.common else label

    def file(self, names: Names, suffix: str, run: str = "", method: str = "bayesian") -> str:
        desc = "common" if self.common else ""
        if method == "classical":
            desc += "classical"
        return names.file(suffix, run, self.structure, desc=desc)


@dataclass(frozen=True, eq=False)
class SeriesArguments:
    """The series, their structures and draft designs, and what the series may change in those."""

    analysis: Analysis  # with no tables: those come as drafts
    states: tuple[str, ...]  # of the series and the surfaces
    surface: SurfaceSettings
    drafts: tuple[RunDesign, ...]
    peaks: dict[str, float]
    settle: SettleSettings

    @property
    def fingerprint(self) -> str:
        return fingerprint(self)

    def runs(self, target: FittedStructure) -> list[int]:
        """The numbers of the runs that have the structure."""
        return [n for n, run in enumerate(self.analysis.runs) if target.structure in run.series]

    def labels(self, target: FittedStructure) -> list[str]:
        return [self.analysis.runs[number].label for number in self.runs(target)]

    def streams(self, target: FittedStructure) -> list[str]:
        """The names that seed each run's random numbers."""
        structure = structure_label(target.structure)
        return [f"{self.analysis.name}_{label}_{structure}" for label in self.labels(target)]


@dataclass(frozen=True, eq=False)
class FitArguments:
    """What both methods take."""

    series: SeriesArguments
    noise: tuple[NoiseSettings, ...]  # by run
    ar_maps: dict[str, Path]  # by structure
    ar_states: tuple[str, ...]

    @property
    def record(self) -> FitRecord:
        series = self.series
        return FitRecord(self.fingerprint, [], series.peaks, len(series.analysis.structures))

    @property
    def fingerprint(self) -> str:
        return fingerprint(self)


@dataclass(frozen=True, eq=False)
class BayesianArguments(FitArguments):
    model: ModelSettings

    @property
    def fingerprint(self) -> str:
        """The number of draws changes only the maps."""
        return fingerprint(replace(self, model=replace(self.model, draws=ModelSettings.draws)))


@dataclass(frozen=True, eq=False)
class ClassicalArguments(FitArguments):
    fwhm: float
    seed: int


@dataclass(frozen=True, eq=False)
class MapArguments:
    fits: dict[str, str]  # the fingerprint of each method's fits
    contrasts: tuple[Contrast, ...]
    activation: ActivationSettings
    mask: SearchMask | None
    draws: int
    combined: bool  # whether the runs together get maps
    per_run: bool  # and each run alone
    atlas: dict[str, Path]  # by structure
    atlas_states: dict[Path, str]
    parcels: bool  # whether --atlas was given, which adds tables even if it names the default
    nifti: bool
    description: dict[str, Any]  # of the design, for the sidecars
