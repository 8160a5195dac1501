"""The memory that a step needs, in GB, from the sizes of its arrays. A scheduler plans with it."""

from dataclasses import dataclass
from pathlib import Path

from bids_app.derivatives.record import GroupRecord, ParticipantRecord, Record
from bids_app.formats.images import read_header
from bids_app.geometry.structure import SUBCORTEX
from bids_app.workflows.participant.arguments import FittedStructure, SeriesArguments

BASE_GB = 0.4  # the interpreter, the libraries and the compiled kernels
SURFACE_GB = 0.8
RIBBON_GB = 1.5
REPORT_GB = 1.0
WRITE_GB = 0.7
_FLOAT_GB = 4 / 2**30


def _fitted(record: Record, structure: str) -> int:
    resample = None if structure == SUBCORTEX else record.settings.resample
    return resample or record.structures[structure].vertices


def fit_gb(vertices: int, fields: int) -> float:
    """A Cholesky factor and the probes for each field, and K x K blocks at each vertex."""
    return BASE_GB + _FLOAT_GB * vertices * fields * (600 + 8 * fields)


def draws_gb(vertices: int, fields: int, draws: int) -> float:
    """The fields' draws, and the copies that a conjunction takes."""
    return fit_gb(vertices, fields) + _FLOAT_GB * vertices * draws * (0.6 * fields + 2)


def volume_gb(path: Path) -> float:
    """Up to a third of a NIfTI series' voxels, and two hemispheres with their copy on disk."""
    header = read_header(path)
    assert header.grid
    return RIBBON_GB / 2 + _FLOAT_GB * header.volumes * (header.grid.n_voxels / 3 + 200_000)


def group_gb(step: str, record: GroupRecord, structure: str, terms: int) -> float:
    """One participant's draws at a time, and the sums of the draws or a map of each."""
    vertices = _fitted(record, structure)
    fields, members, draws = len(record.fields), len(record.design.rows), record.settings.draws
    sums = draws * fields * terms if step == "joint" else 4 * members * fields
    return draws_gb(vertices, fields, draws) + _FLOAT_GB * vertices * sums


@dataclass(frozen=True)
class Sizes:
    """The sizes of one structure of an analysis."""

    vertices: int  # of the fitted mesh
    locations: int  # of the series, before any resampling
    volumes: tuple[int, ...]  # by run
    fields: int
    draws: int

    @classmethod
    def of(
        cls, series: SeriesArguments, record: ParticipantRecord, target: FittedStructure
    ) -> "Sizes":
        header = read_header(series.analysis.series(target.structure)[0])
        locations = max(
            header.vertices.values(), default=record.structures[target.structure].vertices
        )
        volumes = tuple(record.runs[number].volumes for number in series.runs(target))
        vertices = _fitted(record, target.structure)
        return cls(vertices, locations, volumes, len(record.fields), record.settings.draws)

    @property
    def run_gb(self) -> float:
        """The series as it is read, and its residuals before and after whitening."""
        return BASE_GB + _FLOAT_GB * max(self.volumes) * (3 * self.locations + 4 * self.vertices)

    @property
    def classical_gb(self) -> float:
        return self.run_gb + _FLOAT_GB * self.vertices * (sum(self.volumes) + 1100 * self.fields)

    @property
    def fit_gb(self) -> float:
        return fit_gb(self.vertices, self.fields) + _FLOAT_GB * self.vertices * sum(self.volumes)

    def maps_gb(self, method: str) -> float:
        if method == "classical":
            return self.fit_gb
        return draws_gb(self.vertices, self.fields, self.draws)
