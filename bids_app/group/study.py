"""The participants of a group analysis. Their fits are loaded one at a time, and never all kept."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import numpy as np

from bids_app.errors import DataError, SurfbayesError
from bids_app.geometry.averaging import MeanShape
from bids_app.geometry.structure import Structure
from bids_app.spatial.hyperprior import Gaussian
from bids_app.spatial.model import SpatialFit

log = logging.getLogger(__name__)

Fit = TypeVar("Fit")  # a SpatialFit or a ClassicalFit


@dataclass(frozen=True, eq=False)
class Session(Generic[Fit]):
    """A stored fit. ``peaks`` are what each of its raw regressors was divided by."""

    load: Callable[[], Fit]
    peaks: Mapping[str, float] = field(default_factory=dict)
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Participant(Generic[Fit]):
    """A participant, whose effect is the weighted sum of the sessions'."""

    name: str
    sessions: tuple[Session[Fit], ...]

    def load(self, session: Session[Fit]) -> Fit:
        try:
            return session.load()
        except SurfbayesError as error:
            raise type(error)(f"{self.name}: {error}") from error


@dataclass(frozen=True, eq=False)
class FitSummary:
    """What is kept of one session. Arrays run over the fields that it has data for."""

    fields: tuple[str, ...]
    theta: Gaussian
    unit: float
    streams: tuple[str, ...]  # made unique within the study
    converged: bool


@dataclass(frozen=True, eq=False)
class Study:
    members: tuple[Participant, ...]
    entries: tuple[tuple[FitSummary, ...], ...]  # by member and session
    structure: Structure  # the members' mean shape, at their mean area
    mask: np.ndarray  # the vertices that all members have
    lacking: dict[str, int]  # by member, how many vertices it lacks that most others have
    fields: tuple[str, ...]
    peaks: dict[str, float]  # the common scale of the regressors
    scaled: bool
    hyperprior: str
    ar: np.ndarray | None  # the mean AR coefficients (V x p), if all have one order

    @property
    def unit(self) -> float:
        return float(np.median([entry.unit for sessions in self.entries for entry in sessions]))

    def having(self, fields: Sequence[str]) -> tuple[int, ...]:
        """The numbers of the members who have all these fields at every session."""
        return tuple(
            number
            for number, sessions in enumerate(self.entries)
            if all(set(fields) <= set(entry.fields) for entry in sessions)
        )

    def factors(self, session: Session, fields: Sequence[str]) -> np.ndarray:
        """What brings a session's effects to the common scale."""
        peaks = session.peaks
        return np.array([self.peaks[name] / peaks[name] if name in peaks else 1 for name in fields])

    def fits(self, number: int) -> Iterator[tuple[Session, SpatialFit]]:
        member = self.members[number]
        for session, entry in zip(member.sessions, self.entries[number], strict=True):
            yield session, replace(member.load(session), streams=entry.streams)

    def among(self, names: Sequence[str]) -> "Study":
        """Some of the members, with the structure, mask and scale of all, so that maps compare."""
        pairs = zip(self.members, self.entries, strict=True)
        members, entries = zip(*(pair for pair in pairs if pair[0].name in names), strict=True)
        held = {name for sessions in entries for entry in sessions for name in entry.fields}
        fields = tuple(name for name in self.fields if name in held)
        return replace(self, members=members, entries=entries, fields=fields)


def common_peaks(peaks: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """The scale of each regressor that the group's effects are on: the median of the fits'."""
    found: dict[str, list[float]] = {}
    for own in peaks:
        for name, peak in own.items():
            found.setdefault(name, []).append(peak)
    return {name: float(np.median(values)) for name, values in found.items()}


def gather_study(members: Sequence[Participant]) -> Study:
    """Check that the members' fits belong together, and gather what they share."""
    if not members:
        raise DataError("A group needs at least one participant's fit.")
    sums, entries, masks = _RunningSums(members[0]), [], []
    for member in members:
        fits = [member.load(session) for session in member.sessions]
        entries.append(tuple(sums.add(member.name, fit) for fit in fits))
        masks.append(np.packbits(np.all([fit.mask for fit in fits], axis=0)))
    mask, lacking = _shared_mask(members, masks, sums.first.structure.size)
    for member, sessions in zip(members, entries, strict=True):
        if not all(entry.converged for entry in sessions):
            log.warning("%s: the search for its hyperparameters did not converge.", member.name)
    return Study(
        members=tuple(members),
        entries=tuple(entries),
        structure=sums.structure(),
        mask=mask,
        lacking=lacking,
        fields=tuple(dict.fromkeys(name for own in entries for one in own for name in one.fields)),
        peaks=common_peaks(session.peaks for member in members for session in member.sessions),
        scaled=sums.first.runs[0].scaled,
        hyperprior=sums.first.settings.hyperprior,
        ar=sums.ar(),
    )


class _RunningSums:
    """Running sums over the fits, each checked against the first."""

    def __init__(self, member: Participant) -> None:
        self.name, self.first = member.name, member.load(member.sessions[0])
        self._shapes = MeanShape(self.first.structure.shape)
        self._ar = np.zeros_like(self.first.runs[0].ar, float)
        self._ar_count = np.zeros((len(self._ar), 1))
        self._orders: set[int] = set()
        self._streams: Counter[str] = Counter()

    def add(self, name: str, fit: SpatialFit) -> FitSummary:
        self._check(name, fit)
        self._shapes.add(fit.structure.shape)
        self._orders |= {run.ar.shape[1] for run in fit.runs}
        if len(self._orders) == 1:
            self._ar += np.mean([run.ar for run in fit.runs], axis=0) * fit.mask[:, None]
            self._ar_count += fit.mask[:, None]
        streams = tuple(stream + "'" * self._streams[stream] for stream in fit.streams)
        self._streams.update(fit.streams)
        present = np.flatnonzero(fit.present)
        fields, theta = tuple(fit.fields[k] for k in present), fit.theta.marginal(present)
        return FitSummary(fields, theta, fit.unit, streams, fit.convergence.converged)

    def _check(self, name: str, fit: SpatialFit) -> None:
        if not self._shapes.fits(fit.structure.shape):
            raise DataError(
                f"{name} was fitted on another triangulation or other voxels ({fit.structure.size} "
                f"locations) than {self.name} ({self.first.structure.size}). Fit all participants "
                "in one space."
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

    def structure(self) -> Structure:
        return Structure(self._shapes.mean(), self.first.structure.name)

    def ar(self) -> np.ndarray | None:
        if len(self._orders) > 1 or self._orders == {0}:
            return None
        return self._ar / np.where(self._ar_count > 0, self._ar_count, np.nan)


def _shared_mask(
    members: Sequence[Participant], packed: list[np.ndarray], size: int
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
