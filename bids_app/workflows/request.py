"""What one job was asked to do. Only the standard library is imported here."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from bids_app.places import RoiSettings
from bids_app.settings import (
    ActivationSettings,
    DataSettings,
    DesignSettings,
    GroupSettings,
    ModelSettings,
    NoiseSettings,
    SurfaceSettings,
)

if TYPE_CHECKING:
    from bids_app.design.statsmodel import StatsModel

_CLASSICAL_FWHM = 6.0


@dataclass(frozen=True)
class Request:
    """The folders, and every setting that can change a result."""

    bids_dir: Path
    output_dir: Path
    data: DataSettings = field(default_factory=DataSettings)
    design: DesignSettings = field(default_factory=DesignSettings)
    surface: SurfaceSettings = field(default_factory=SurfaceSettings)
    noise: NoiseSettings = field(default_factory=NoiseSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    activation: ActivationSettings = field(default_factory=ActivationSettings)
    group: GroupSettings = field(default_factory=GroupSettings)
    rois: RoiSettings = field(default_factory=RoiSettings)
    ar_map: Path | None = None
    atlas: Path | None = None
    subcortex_labels: Path | None = None
    nifti: bool = False
    per_run: bool = False
    classical: bool = False
    classical_fwhm: float | None = None  # mm; None if the user did not choose
    command: str = ""  # as typed, for the record
    given: tuple[str, ...] = ()  # the options that the user gave, such as --hrf

    @cached_property
    def stats_model(self) -> "StatsModel | None":
        """The file that --model names, read once for both levels."""
        from bids_app.design.statsmodel import read_stats_model

        return read_stats_model(self.design.stats_model) if self.design.stats_model else None

    @property
    def pools_sessions(self) -> bool:
        return self.data.pool_sessions or bool(self.stats_model and self.stats_model.pools_sessions)

    @property
    def fwhm(self) -> float:
        return _CLASSICAL_FWHM if self.classical_fwhm is None else self.classical_fwhm


@dataclass(frozen=True)
class Execution:
    """How the job runs. Nothing here changes a result."""

    work_dir: Path
    nprocs: int
    mem_gb: float
    keep_work: bool = False  # whether intermediate files outlast the results made from them
    plugin_file: Path | None = None
    dry_run: bool = False
    reports_only: bool = False
