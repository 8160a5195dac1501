"""The participants of a group analysis. Their fits are loaded one at a time, and never all kept."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import orthogonal_procrustes

from bids_app.errors import DataError, SurfbayesError
from bids_app.geometry.mesh import Mesh, edges, face_areas
from bids_app.spatial.hyperprior import Gaussian
from bids_app.spatial.model import SpatialFit

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Visit:
    """A stored fit. ``peaks`` are what each of its raw regressors was divided by."""

    load: Callable[[], SpatialFit]
    peaks: Mapping[str, float] = field(default_factory=dict)
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Member:
    """A participant, whose effect is the weighted sum of the visits'."""

    name: str
    visits: tuple[Visit, ...]

    def load(self, visit: Visit) -> SpatialFit:
        try:
            return visit.load()
        except SurfbayesError as error:
            raise type(error)(f"{self.name}: {error}") from error


@dataclass(frozen=True, eq=False)
class Entry:
    """What is kept of one visit. Arrays run over the fields that it has data for."""

    fields: tuple[str, ...]
    theta: Gaussian
    unit: float
    streams: tuple[str, ...]  # made unique within the study
    converged: bool


@dataclass(frozen=True, eq=False)
class Study:
    members: tuple[Member, ...]
    entries: tuple[tuple[Entry, ...], ...]  # by member and visit
    mesh: Mesh  # the members' mean shape, at their mean area
    mask: np.ndarray  # the vertices that all members have
    lacking: dict[str, int]  # by member, how many vertices it lacks that most others have
    fields: tuple[str, ...]
    peaks: dict[str, float]  # the common scale of the regressors
    scaled: bool
    hyperprior: str
    ar: np.ndarray | None  # the mean AR coefficients (V x p), if all have one order

    @property
    def unit(self) -> float:
        return float(np.median([entry.unit for visits in self.entries for entry in visits]))

    def having(self, fields: Sequence[str]) -> tuple[int, ...]:
        """The numbers of the members who have all these fields at every visit."""
        return tuple(
            number
            for number, visits in enumerate(self.entries)
            if all(set(fields) <= set(entry.fields) for entry in visits)
        )

    def factors(self, visit: Visit, fields: Sequence[str]) -> np.ndarray:
        """What brings a visit's effects to the common scale."""
        peaks = visit.peaks
        return np.array([self.peaks[name] / peaks[name] if name in peaks else 1 for name in fields])

    def fits(self, number: int) -> Iterator[tuple[Visit, SpatialFit]]:
        member = self.members[number]
        for visit, entry in zip(member.visits, self.entries[number], strict=True):
            yield visit, replace(member.load(visit), streams=entry.streams)

    def summary(self) -> dict[str, Any]:
        return {
            "Participants": [member.name for member in self.members],
            "Vertices": int(self.mask.sum()),
            "VerticesLacking": self.lacking,
            "RegressorPeaks": self.peaks,
        }


def survey(members: Sequence[Member]) -> Study:
    """Check that the members' fits belong together, and gather what they share."""
    if not members:
        raise DataError("A group needs at least one participant's fit.")
    tally, entries, masks = _Tally(members[0]), [], []
    for member in members:
        fits = [member.load(visit) for visit in member.visits]
        entries.append(tuple(tally.add(member.name, fit) for fit in fits))
        masks.append(np.packbits(np.all([fit.mask for fit in fits], axis=0)))
    mask, lacking = _shared_mask(members, masks, tally.first.mesh.n_vertices)
    peaks: dict[str, list[float]] = {}
    for member, visits in zip(members, entries, strict=True):
        for visit, entry in zip(member.visits, visits, strict=True):
            for name in entry.fields:
                peaks.setdefault(name, []).extend([visit.peaks[name]] if visit.peaks else [])
            if not entry.converged:
                log.warning("%s: the search for its hyperparameters did not converge.", member.name)
    return Study(
        members=tuple(members),
        entries=tuple(entries),
        mesh=tally.mesh(),
        mask=mask,
        lacking=lacking,
        fields=tuple(peaks),
        peaks={name: float(np.median(values)) for name, values in peaks.items() if values},
        scaled=tally.first.runs[0].scaled,
        hyperprior=tally.first.settings.hyperprior,
        ar=tally.ar(),
    )


class _Tally:
    """Running sums over the fits, each checked against the first."""

    def __init__(self, member: Member) -> None:
        self.name, self.first = member.name, member.load(member.visits[0])
        self._count, self._area = 0, 0.0
        self._points = np.zeros_like(self.first.mesh.vertices)
        self._ar = np.zeros_like(self.first.runs[0].ar, float)
        self._ar_count = np.zeros((len(self._ar), 1))
        self._orders: set[int] = set()
        self._streams: Counter[str] = Counter()

    def add(self, name: str, fit: SpatialFit) -> Entry:
        self._check(name, fit)
        points, target = (x.mesh.vertices - x.mesh.vertices.mean(axis=0) for x in (fit, self.first))
        self._points += points @ orthogonal_procrustes(points, target)[0]
        self._count, self._area = self._count + 1, self._area + face_areas(fit.mesh).sum()
        self._orders |= {run.ar.shape[1] for run in fit.runs}
        if len(self._orders) == 1:
            self._ar += np.mean([run.ar for run in fit.runs], axis=0) * fit.mask[:, None]
            self._ar_count += fit.mask[:, None]
        streams = tuple(stream + "'" * self._streams[stream] for stream in fit.streams)
        self._streams.update(fit.streams)
        present = np.flatnonzero(fit.present)
        fields, theta = tuple(fit.fields[k] for k in present), fit.theta.marginal(present)
        return Entry(fields, theta, fit.unit, streams, fit.convergence.converged)

    def _check(self, name: str, fit: SpatialFit) -> None:
        ours, theirs = fit.mesh, self.first.mesh
        if not _same_triangulation(ours, theirs):
            raise DataError(
                f"{name} was fitted on another triangulation ({ours.n_vertices} vertices) than "
                f"{self.name} ({theirs.n_vertices}). Fit all participants in one space."
            )
        for what, own, first in (
            ("scaling to percent change", fit.runs[0].scaled, self.first.runs[0].scaled),
            ("hyperprior", fit.settings.hyperprior, self.first.settings.hyperprior),
        ):
            if own != first:
                raise DataError(
                    f"{name} was fitted with another {what} ({own}) than {self.name} ({first}). "
                    "Fit all participants with the same settings."
                )

    def mesh(self) -> Mesh:
        """Averaging flattens the folds, so the mean shape is enlarged to the mean area."""
        faces = self.first.mesh.faces
        size = np.sqrt(self._area / self._count / face_areas(Mesh(self._points, faces)).sum())
        return Mesh(size * self._points + self.first.mesh.vertices.mean(axis=0), faces)

    def ar(self) -> np.ndarray | None:
        if len(self._orders) > 1 or self._orders == {0}:
            return None
        return self._ar / np.where(self._ar_count > 0, self._ar_count, np.nan)


def _same_triangulation(one: Mesh, other: Mesh) -> bool:
    if one.n_vertices != other.n_vertices:
        return False
    return np.array_equal(one.faces, other.faces) or np.array_equal(edges(one), edges(other))


def _shared_mask(
    members: Sequence[Member], packed: list[np.ndarray], size: int
) -> tuple[np.ndarray, dict[str, int]]:
    counts = sum((np.unpackbits(bits, count=size) for bits in packed), np.zeros(size, int))
    usual, mask = 2 * counts >= len(members), counts == len(members)
    gaps = (np.count_nonzero(usual > np.unpackbits(bits, count=size)) for bits in packed)
    lacking = {member.name: int(gap) for member, gap in zip(members, gaps, strict=True) if gap}
    most = ", ".join(f"{name} ({gap})" for name, gap in Counter(lacking).most_common(3))
    if not mask.any():
        raise DataError(
            f"No vertex has data in every participant; those who lack the most are {most}. "
            "Leave them out with --participant-label."
        )
    if lacking:
        log.warning(
            "The group maps cover the %d vertices that every participant has, and leave out %d "
            "that most have. Those who lack the most are %s.",
            mask.sum(),
            usual.sum() - mask.sum(),
            most,
        )
    return mask, lacking
