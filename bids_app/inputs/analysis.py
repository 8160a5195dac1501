"""What was found on disk, before any series is read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from bids_app.errors import MissingInputError, SurfbayesError
from bids_app.geometry.structure import SUBCORTEX


@dataclass(frozen=True)
class SurfaceFile:
    """One of a participant's own surface files."""

    path: Path
    hemi: str  # L or R
    kind: str  # midthickness, white, pial, inflated, sphere or sulc
    # The standard mesh that the file is on, such as fsLR and 32k; both None on the native mesh.
    space: str | None = None
    density: str | None = None
    # For a native-mesh sphere, what it is registered to: msmsulc, fsLR or fsaverage.
    registration: str | None = None


@dataclass(frozen=True)
class RunVolume:
    """A run as a NIfTI series, from which its subcortex can be taken."""

    path: Path
    space: str
    resolution: str | None = None  # as in its name
    segmentation: Path | None = None  # the participant's own, in that space


@dataclass(frozen=True)
class Run:
    """One run's files and timing. Volume i was taken at ``start_time + i * tr`` seconds."""

    label: str  # the entities that tell it from the other runs, such as ses-1_run-1; or empty
    series: dict[str, Path]  # by structure; a CIFTI file or a volume stands under each that it has
    volumes: int
    tr: float
    start_time: float
    events: tuple[Path, ...]  # one BIDS table, or HCP's EV files
    confounds: Path | None
    sidecars: tuple[Path, ...] = ()
    session: str | None = None
    other_tables: tuple[Path, ...] = ()  # of time series, from any derivative
    as_volumes: tuple[RunVolume, ...] = ()  # in each space that is on offer, the best first


@dataclass(frozen=True)
class Analysis:
    """A participant's runs of one task, all in one space. Labels carry no prefix.

    ``session`` is None if the dataset has none, or if sessions are pooled.
    """

    participant: str
    session: str | None
    task: str
    layout: str  # bids or hcp
    kind: str  # cifti, gifti or volume
    space: str  # of the series: fsLR, fsaverage5, fsnative, T1w, MNI152NLin2009cAsym, ...
    density: str | None  # as in the series' name: 91k, 32k, ...
    runs: tuple[Run, ...]
    surfaces: tuple[SurfaceFile, ...]  # from the one anatomy that belongs to these runs
    notes: tuple[str, ...] = ()  # the choices made in finding it
    warnings: tuple[str, ...] = ()
    registration: str | None = None  # of HCP series: MSMAll or MSMSulc
    # Set once the subcortex is taken from volumes: their space, and the image that labels them.
    volume_space: str | None = None
    labels: Path | None = None

    def warned(self, *warnings: str) -> "Analysis":
        return replace(self, warnings=(*self.warnings, *warnings))

    def is_from_volume(self, structure: str) -> bool:
        """Whether the structure's series are NIfTI volumes."""
        return self.kind == "volume" or (structure == SUBCORTEX and self.labels is not None)

    @property
    def volume_runs(self) -> dict[int, Path]:
        """By their numbers, the NIfTI series of the runs that a structure is taken from."""
        return {
            number: path
            for number, run in enumerate(self.runs)
            for structure, path in run.series.items()
            if self.is_from_volume(structure)
        }

    @property
    def hemispheres(self) -> tuple[str, ...]:
        return tuple(hemi for hemi in "LR" if any(hemi in run.series for run in self.runs))

    @property
    def structures(self) -> tuple[str, ...]:
        """The names of the structures that are fitted."""
        has_voxels = any(SUBCORTEX in run.series for run in self.runs)
        return (*self.hemispheres, SUBCORTEX) if has_voxels else self.hemispheres

    def series(self, structure: str) -> list[Path]:
        """The structure's file in each run that has it."""
        return [run.series[structure] for run in self.runs if structure in run.series]

    @property
    def name(self) -> str:
        """The entities that begin its output names, such as ``sub-01_ses-1_task-motor``."""
        return _name(self.participant, self.session, self.task)


@dataclass(frozen=True)
class Candidate:
    """A task and session that has series, before any header is read."""

    participant: str
    session: str | None
    task: str
    runs: frozenset[str]  # the labels that --run-label could choose
    build: Callable[[], Analysis] | None  # None if the filters leave none of its runs
    sessions: frozenset[str] = frozenset()  # the labels that --session-label could choose

    @property
    def name(self) -> str:
        return _name(self.participant, self.session, self.task)


def _name(participant: str, session: str | None, task: str) -> str:
    entity = f"_ses-{session}" if session else ""
    return f"sub-{participant}{entity}_task-{task}"


@dataclass(frozen=True)
class Inputs:
    """The analyses that can go ahead, and the error of each participant or task that cannot."""

    analyses: tuple[Analysis, ...]
    failures: tuple[tuple[str, SurfbayesError], ...] = ()  # what failed, such as sub-02, and why
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # those that concern no one analysis
    root: Path | None = None  # the dataset that was searched


class NoEventsError(MissingInputError):
    """No run of a task has events, as is normal for rest."""
