"""Reading a run's series at some fitted locations, and as little else as the file allows."""

from functools import cached_property
from pathlib import Path

import numpy as np

from bids_app.errors import DataError
from bids_app.formats.files import open_image
from bids_app.formats.images import describe_cifti, read_header, read_voxels
from bids_app.geometry.lattice import Lattice, match_voxels
from bids_app.geometry.weights import average, has_signal, restrict
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.structures.geometry import Geometry
from bids_app.inputs.structures.series import load_series
from bids_app.inputs.structures.volumes import Projector, build_projector


class ColumnReader:
    """Reads one structure's series. The cortex of a volume needs the ``analysis``'s surfaces."""

    def __init__(self, geometry: Geometry, analysis: Analysis | None = None) -> None:
        self._geometry, self._analysis = geometry, analysis

    def read(self, path: Path, rows: np.ndarray, keep: np.ndarray) -> np.ndarray:
        """T x N, at the fitted locations with these numbers. ``keep`` marks the volumes in use."""
        if self._geometry.series_weights is None:
            return self._columns(path, rows)
        weights = self._geometry.series_weights[rows]
        columns = np.unique(weights.indices)
        series = self._columns(path, columns)
        return average(restrict(weights[:, columns], has_signal(series[keep])), series)

    @cached_property
    def _projector(self) -> Projector:
        if self._analysis is None:
            raise DataError(
                "Its series are volumes, which only the participant level brings to the surface. "
                "Give the regions to that level."
            )
        return build_projector(self._analysis, self._geometry.hemi)

    def _columns(self, path: Path, columns: np.ndarray) -> np.ndarray:
        if path.name.endswith(".dtseries.nii"):
            return self._cifti_columns(path, columns)
        shape, grid = self._geometry.mesh, read_header(path).grid
        if grid is None:
            return load_series(path, self._geometry.structure)[:, columns]
        if isinstance(shape, Lattice):
            return read_voxels(path, grid.voxels(shape.points[columns]))
        return self._projector.read(path)[:, columns]

    def _cifti_columns(self, path: Path, columns: np.ndarray) -> np.ndarray:
        name, shape, cifti = self._geometry.hemi, self._geometry.mesh, describe_cifti(path)
        if isinstance(shape, Lattice):
            columns = match_voxels(shape, cifti.lattice)[columns]
        own = cifti.structures[name]
        by_location = np.full(own.size + 1, -1)
        by_location[own.locations] = own.rows
        rows, order = np.unique(by_location[columns], return_inverse=True)
        series = np.full((len(rows), cifti.volumes), np.nan, np.float32)
        with open_image(path) as file:
            series[rows >= 0] = cifti.read_rows(file, rows[rows >= 0])
        return series[order].T
