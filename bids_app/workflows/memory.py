"""The memory that a step needs, in GB, from the sizes of its arrays. A scheduler plans with it."""

import math
from dataclasses import dataclass

from bids_app.design.designs import Design
from bids_app.formats.images import read_header
from bids_app.inputs.structures.series import GeometryCheck

BASE_GB = 0.4  # the interpreter, the libraries and the compiled kernels
RIBBON_GB = 1.5
WRITE_GB = 0.7
_FLOAT_GB = 4 / 2**30


def fit_gb(vertices: int, fields: int) -> float:
    """A Cholesky factor and the probes for each field, and K x K blocks at each vertex."""
    return BASE_GB + _FLOAT_GB * vertices * fields * (600 + 8 * fields)


def draws_gb(vertices: int, fields: int, draws: int) -> float:
    """The fields' draws, and the copies that one contrast's excursion sets take."""
    return fit_gb(vertices, fields) + _FLOAT_GB * vertices * draws * (0.6 * fields + 2)


def group_gb(step: str, vertices: int, fields: int, members: int, draws: int, terms: int) -> float:
    """One participant's draws at a time, and the sums of the draws or a map of each."""
    if step == "survey":
        return BASE_GB + 0.4
    sums = draws * fields * terms if step == "joint" else 4 * members * fields
    return draws_gb(vertices, fields, draws) + _FLOAT_GB * vertices * sums


@dataclass(frozen=True)
class Sizes:
    """The sizes of one hemisphere of an analysis."""

    vertices: int  # of the fitted mesh
    locations: int  # in one volume of the input: voxels, or a hemisphere's vertices
    volumes: tuple[int, ...]  # by run
    fields: int
    draws: int

    @classmethod
    def of(cls, design: Design, geometry: GeometryCheck, hemi: str, draws: int) -> "Sizes":
        runs = [run for run in design.analysis.runs if hemi in run.series]
        header = read_header(runs[0].series[hemi])
        locations = math.prod(header.grid.shape) if header.grid else max(header.vertices.values())
        volumes = tuple(run.volumes for run in runs)
        return cls(geometry.vertices[hemi], locations, volumes, len(design.fields), draws)

    @property
    def surface_gb(self) -> float:
        return BASE_GB + 0.4

    @property
    def projection_gb(self) -> float:
        return self.run_gb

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

    @property
    def maps_gb(self) -> float:
        return draws_gb(self.vertices, self.fields, self.draws)
