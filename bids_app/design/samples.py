"""An analysis's series, and the sample of their locations that its design is settled on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bids_app.design.records import RunDesign
from bids_app.errors import DataError
from bids_app.geometry.structure import Structure
from bids_app.glm.checks import usable_vertices

_SAMPLE = 12_000  # locations, over all structures


@dataclass(frozen=True, eq=False)
class StructureSeries:
    """One structure's series. They are read when needed, so that only one is held at a time."""

    structure: Structure
    mask: np.ndarray  # V: the locations to fit
    runs: Sequence[Callable[[], np.ndarray] | None]  # each gives T x V; None where a run lacks it


@dataclass(frozen=True, eq=False)
class Sample:
    """Some of a structure's locations."""

    source: StructureSeries
    locations: np.ndarray  # N
    series: list[np.ndarray | None]  # by run, T x N


@dataclass(frozen=True, eq=False)
class SharedSample:
    """The sampled locations of all structures that are usable in every run."""

    parts: list[tuple[StructureSeries, np.ndarray]]  # each structure, and its locations
    series: list[np.ndarray]  # by run, T x N, as ``in_units`` gives them
    points: np.ndarray  # N x 3, in mm

    def smoothed(self, runs: Sequence[RunDesign], fwhm: float, scale: bool) -> list[np.ndarray]:
        """``series``, had each structure first been smoothed by ``fwhm`` mm."""
        columns: list[list[np.ndarray]] = [[] for _ in runs]
        for source, locations in self.parts:
            weights, last_mask = None, source.mask
            for own, read, run in zip(columns, filter(None, source.runs), runs, strict=True):
                bold = read()
                mask = source.mask & usable(bold, run, scale)
                mask[locations] = True
                if weights is None or not np.array_equal(mask, last_mask):
                    weights, last_mask = source.structure.smoothing(fwhm, mask)[locations], mask
                own.append(in_units((weights @ bold.T).T, run.keep, scale))
        return list(map(np.hstack, columns))


def take_samples(structures: Sequence[StructureSeries]) -> Iterator[Sample]:
    step = 1 + sum(int(own.mask.sum()) for own in structures) // _SAMPLE
    for own in structures:
        locations = np.flatnonzero(own.mask)[::step]
        yield Sample(own, locations, [read()[:, locations] if read else None for read in own.runs])


def shared_sample(
    samples: Sequence[Sample], runs: Sequence[RunDesign], scale: bool
) -> SharedSample:
    parts, series, points = [], [], [np.empty((0, 3))]
    for sample in samples:
        pairs = [
            (bold, run) for bold, run in zip(sample.series, runs, strict=True) if bold is not None
        ]
        inside = np.all([usable(bold, run, scale) for bold, run in pairs], axis=0)
        if len(pairs) == len(runs) and inside.any():
            parts.append((sample.source, sample.locations[inside]))
            series.append([in_units(bold[:, inside], run.keep, scale) for bold, run in pairs])
            points.append(sample.source.structure.points[sample.locations[inside]])
    return SharedSample(parts, list(map(np.hstack, zip(*series, strict=True))), np.vstack(points))


def usable(bold: np.ndarray, run: RunDesign, scale: bool) -> np.ndarray:
    """A series' usable locations; none if its fit will refuse it."""
    with suppress(DataError):
        if bold.size:
            return usable_vertices(bold, scale=scale, keep=run.keep)
    return np.zeros(bold.shape[1], bool)


def in_units(bold: np.ndarray, keep: np.ndarray, scale: bool) -> np.ndarray:
    """In percent of the mean if ``scale``, and zero in the volumes that are left out."""
    bold = bold.astype(np.float64, order="C")
    bold[~keep] = 0
    if scale:
        bold *= 100 * keep.sum() / bold.sum(axis=0)
    return bold
