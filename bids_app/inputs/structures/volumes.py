"""Bringing runs that are volumes to the structures. Each is read once, a volume at a time."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from scipy import sparse

from bids_app.errors import DataError
from bids_app.formats import bundles, limits
from bids_app.formats.arrays import read_arrays, write_arrays
from bids_app.formats.images import read_frames, read_grid, read_header
from bids_app.geometry.blocks import Blocks
from bids_app.geometry.lattice import Lattice, voxels_in_grid
from bids_app.geometry.mapping import Chain, Sampler, VoxelNoise, projection
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.ribbon import Grid, ribbon_mask
from bids_app.geometry.structure import SUBCORTEX
from bids_app.geometry.weights import (
    OUTSIDE_SCAN,
    average,
    filled_rows,
    has_baseline,
    typical_level,
)
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.anatomy.surfaces import Surfaces, choose_surfaces
from bids_app.inputs.anatomy.templates import has_thickness
from bids_app.inputs.structures.geometry import cortex_mask, native_weights
from bids_app.wording import structure_name

log = logging.getLogger(__name__)

_LEAST_COVERED, _WELL_COVERED = 0.01, 0.95  # shares of the cortex
_SAMPLER_ARRAYS = ("voxels", "ribbon", "weights", "reach")
_OVERVIEW_ARRAYS = ("shape", "affine", "mean", "points", "series")
_FIRST_VOLUMES = 5  # that show where the head is
_DIM = 0.2  # of the head's typical signal
_VOLUMES_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Projector:
    """A hemisphere's operators: a sampler for each grid that its runs use, and the later steps."""

    hemi: str
    samplers: tuple[Sampler, ...]
    chain: Chain
    white: Mesh
    pial: Mesh

    def sampler(self, grid: Grid, path: Path) -> Sampler:
        for sampler in self.samplers:
            if sampler.grid.matches(grid):
                return sampler
        raise DataError(f"{path} has changed its grid since the analysis began. Run again.")

    def read(self, path: Path) -> np.ndarray:
        """A run's series (time x vertex) on the mesh of the outputs."""
        return sample_run(path, [self], None).series[self.hemi]

    def save(self, path: Path) -> None:
        grids = [(one.grid.shape, one.grid.affine.tolist()) for one in self.samplers]
        values = {"hemi": self.hemi, "grids": grids, "white": self.white, "pial": self.pial}
        values |= vars(self.chain)
        for number, sampler in enumerate(self.samplers):
            values |= {f"{name}{number}": getattr(sampler, name) for name in _SAMPLER_ARRAYS}
        write_arrays(path, bundles.pack(values))

    @classmethod
    def load(cls, path: Path) -> "Projector":
        values = bundles.unpack(read_arrays(path))
        samplers = tuple(
            Sampler(
                Grid(tuple(shape), np.array(affine)),
                *(values[f"{name}{number}"] for name in _SAMPLER_ARRAYS),
            )
            for number, (shape, affine) in enumerate(values["grids"])
        )
        chain = Chain(*(values[field.name] for field in fields(Chain)))
        return cls(values["hemi"], samplers, chain, values["white"], values["pial"])


@dataclass(frozen=True, eq=False)
class Overview:
    """What the check of alignment needs of a whole run."""

    grid: Grid
    mean: np.ndarray  # by voxel number
    points: np.ndarray  # N x 3: the centres of the blocks of voxels that lie in the head
    series: np.ndarray  # time x N

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"mean": self.mean, "points": self.points, "series": self.series}
        return arrays | {"shape": np.array(self.grid.shape), "affine": self.grid.affine}

    @classmethod
    def load(cls, path: Path) -> "Overview":
        shape, affine, *rest = read_arrays(path, _OVERVIEW_ARRAYS).values()
        return cls(Grid(tuple(shape.tolist()), affine), *rest)


@dataclass(frozen=True, eq=False)
class SampledRun:
    """One run on every structure that is taken from it."""

    series: dict[str, np.ndarray]  # by structure: time x location, NaN where it has no data
    overview: Overview

    def save(self, path: Path) -> None:
        """For ``load_series`` and ``Overview.load``."""
        write_arrays(path, self.series | self.overview.to_arrays())


def sample_run(path: Path, projectors: Sequence[Projector], lattice: Lattice | None) -> SampledRun:
    """Read a NIfTI series, and bring it to each hemisphere and to the subcortex's ``lattice``."""
    grid = read_grid(path)
    samplers = [projector.sampler(grid, path) for projector in projectors]
    cortex = np.unique(np.concatenate([np.zeros(0, int), *(own.voxels for own in samplers)]))
    inner = voxels_in_grid(lattice, grid) if lattice else np.zeros(0, int)
    (outer_series, inner_series), overview = _read(path, grid, [cortex, inner])

    series = {}
    noise = VoxelNoise.of(outer_series)
    for projector, sampler in zip(projectors, samplers, strict=True):
        columns = np.searchsorted(cortex, sampler.voxels)
        weights = projection(noise.take(columns), sampler, projector.chain)
        entries = weights.data, columns[weights.indices], weights.indptr
        weights = sparse.csr_array(entries, shape=(weights.shape[0], len(cortex)))
        series[projector.hemi] = _projected(path, outer_series, weights, projector)
    if lattice:
        sizes = np.abs(overview.mean)
        # A series without a baseline has no size in its mean.
        least = OUTSIDE_SCAN * typical_level(sizes) if has_baseline(overview.series) else 0
        inner_series[:, (inner < 0) | (sizes[inner] < least)] = np.nan
        series[SUBCORTEX] = inner_series
    if not any(np.isfinite(own).any() for own in series.values()):
        raise DataError(
            f"{path} has no signal where the {structure_name(next(iter(series)))} lies. Check that "
            "it is a preprocessed series, in the space that its name gives."
        )
    return SampledRun(series, overview)


def _read(
    path: Path, grid: Grid, voxel_sets: Sequence[np.ndarray]
) -> tuple[list[np.ndarray], Overview]:
    """The series (time x voxel) of each set of voxels, and an overview of all."""
    volumes, blocks, frames = read_header(path).volumes, Blocks(grid), read_frames(path)
    limits.check_series(volumes, min(sum(map(len, voxel_sets)), limits.MAX_VERTICES), path)
    first = list(itertools.islice(frames, _FIRST_VOLUMES))
    sizes = blocks.sums(np.max([np.abs(_finite(frame)) for frame in first], axis=0))
    head = np.flatnonzero(sizes > _DIM * typical_level(sizes))
    series = [np.empty((volumes, len(voxels)), np.float32) for voxels in voxel_sets]
    coarse, total = np.empty((volumes, len(head)), np.float32), np.zeros(grid.n_voxels, np.float32)
    for time, frame in enumerate(itertools.chain(first, frames)):
        for own, voxels in zip(series, voxel_sets, strict=True):
            own[time] = frame[voxels]
        finite = _finite(frame)
        total += finite
        coarse[time] = blocks.sums(finite)[head]
    return series, Overview(grid, total / volumes, blocks.grid.points(head), coarse)


def _finite(frame: np.ndarray) -> np.ndarray:
    finite = np.isfinite(frame)
    return frame if finite.all() else np.where(finite, frame, np.float32(0))


def _projected(
    path: Path, series: np.ndarray, weights: sparse.csr_array, projector: Projector
) -> np.ndarray:
    """The series on a hemisphere. All is NaN if the scan covers hardly any of it."""
    projected = np.full((len(series), weights.shape[0]), np.nan, np.float32)
    covered = filled_rows(weights)[projector.chain.target_mask]
    if covered.mean() < _LEAST_COVERED:
        return projected
    if covered.mean() < _WELL_COVERED:
        message = "%s has no signal at %s of the %s's %s vertices; they are left out."
        lost, name = np.count_nonzero(~covered), structure_name(projector.hemi)
        log.warning(message, path, f"{lost:,}", name, f"{len(covered):,}")
    for start in range(0, len(series), _VOLUMES_AT_ONCE):
        part = slice(start, start + _VOLUMES_AT_ONCE)
        projected[part] = average(weights, series[part])
    return projected


def check_volumes(analysis: Analysis, hemispheres: Sequence[Surfaces]) -> None:
    """Refuse, from its header, a run that misses every structure or would be too large on one."""
    for number, path in analysis.volume_runs.items():
        grid, shares = read_grid(path), []
        for surfaces in hemispheres:
            limits.check_series(read_header(path).volumes, surfaces.output.mesh.n_vertices, path)
            shares.append(np.mean(grid.voxels(surfaces.midthickness.mesh.vertices) >= 0))
        if max(shares) < _LEAST_COVERED and SUBCORTEX not in analysis.runs[number].series:
            raise DataError(
                f"{hemispheres[0].midthickness} lies outside the field of view of {path}. Check "
                "that the volume is in the space that its name gives."
            )


def build_projector(analysis: Analysis, hemi: str) -> Projector:
    """The operators that all of a hemisphere's runs share."""
    surfaces = choose_surfaces(analysis, hemi)
    assert surfaces.ribbon, "only volumes are projected"
    white, pial = (surface.mesh for surface in surfaces.ribbon)
    # Good voxels are judged against the ribbon of the whole brain.
    others = [
        choose_surfaces(analysis, side).ribbon for side in analysis.hemispheres if side != hemi
    ]
    cortices = [(pair[0].mesh, pair[1].mesh) for pair in (surfaces.ribbon, *others) if pair]

    samplers: list[Sampler] = []
    for grid in map(read_grid, analysis.series(hemi)):
        if not any(sampler.grid.matches(grid) for sampler in samplers):
            ribbon = np.any([ribbon_mask(*cortex, grid) for cortex in cortices], axis=0)
            samplers.append(Sampler.between(white, pial, grid, ribbon))
    chain = Chain.linking(
        surfaces.midthickness.mesh,
        has_thickness(white, pial),
        native_weights(surfaces),
        surfaces.output_mesh(),
        cortex_mask(surfaces)[0],
    )
    return Projector(hemi, tuple(samplers), chain, white, pial)
