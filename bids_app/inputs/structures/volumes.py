"""Bringing runs that exist only as volumes to the surface."""

import logging
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from bids_app.errors import DataError
from bids_app.formats import bundles, limits
from bids_app.formats.arrays import read_arrays, write_arrays
from bids_app.formats.images import SIDES, read_header, read_voxels
from bids_app.geometry.mapping import Chain, Sampler, project
from bids_app.geometry.ribbon import Grid, ribbon_mask
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.anatomy.surfaces import Surfaces, choose_surfaces
from bids_app.inputs.anatomy.templates import has_thickness
from bids_app.inputs.structures.geometry import cortex_mask, native_weights

log = logging.getLogger(__name__)

_LEAST_COVERED, _WELL_COVERED = 0.01, 0.95  # shares of the cortex
_SAMPLER_ARRAYS = ("voxels", "ribbon", "weights", "reach")


@dataclass(frozen=True, eq=False)
class Projector:
    """A hemisphere's operators: a sampler for each grid that its runs use, and the later steps."""

    hemi: str
    samplers: tuple[Sampler, ...]
    chain: Chain

    def read(self, path: Path) -> np.ndarray:
        """A run's series (time x vertex) on the mesh of the outputs."""
        grid = _grid(path)
        sampler = next((one for one in self.samplers if one.grid.matches(grid)), None)
        if sampler is None:
            raise DataError(f"{path} has changed its grid since the analysis began. Run again.")
        series = project(read_voxels(path, sampler.voxels), sampler, self.chain)
        covered = np.isfinite(series[0, self.chain.target_mask])
        if covered.mean() < _LEAST_COVERED:
            raise DataError(
                f"{path} has no signal where the {SIDES[self.hemi]} cortex lies. Check that it is "
                "a preprocessed series, in the space that its name gives."
            )
        if covered.mean() < _WELL_COVERED:
            message = "%s has no signal at %d of the %s cortex's %d vertices; they are left out."
            log.warning(message, path, np.count_nonzero(~covered), SIDES[self.hemi], len(covered))
        return series

    def save(self, path: Path) -> None:
        grids = [(one.grid.shape, one.grid.affine.tolist()) for one in self.samplers]
        values = {"hemi": self.hemi, "grids": grids, **vars(self.chain)}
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
        return cls(values["hemi"], samplers, Chain(*(values[f.name] for f in fields(Chain))))


def _grid(path: Path) -> Grid:
    if grid := read_header(path).grid:
        return grid
    raise DataError(f"{path} is not a volume. Check that its name matches its content.")


def check_volumes(analysis: Analysis, surfaces: Surfaces) -> None:
    """Refuse, from its header, a run that misses the surfaces or would be too large on them."""
    for path in analysis.series(surfaces.anatomy.hemi):
        limits.check_series(read_header(path).volumes, surfaces.output.mesh.n_vertices, path)
        if np.mean(_grid(path).voxels(surfaces.midthickness.mesh.vertices) >= 0) < _LEAST_COVERED:
            raise DataError(
                f"{surfaces.midthickness} lies outside the field of view of {path}. Check that the "
                "volume is in the space that its name gives."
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
    for grid in map(_grid, analysis.series(hemi)):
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
    return Projector(hemi, tuple(samplers), chain)
