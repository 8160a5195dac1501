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
from bids_app.glm.contrasts import Contrast
from bids_app.group.mixed_effects import LEAST_COVERAGE, is_covered
from bids_app.group.voxel_order import fit_in_order
from bids_app.spatial.hyperprior import Gaussian
from bids_app.spatial.model import SpatialFit

log = logging.getLogger(__name__)

Fit = TypeVar("Fit")  # a SpatialFit or a ClassicalFit


@dataclass(frozen=True, eq=False)
class Session(Generic[Fit]):
    """A stored fit. ``peaks`` are what each of its raw regressors was divided by.

    ``contrasts`` has, by name, those whose weights are this fit's own, as for a slope over its own
    months. They have as many rows as the group's contrast of that name.
    """

    load: Callable[[], Fit]
    peaks: Mapping[str, float] = field(default_factory=dict)
    weight: float = 1.0
    contrasts: Mapping[str, Contrast] = field(default_factory=dict)

    def own(self, contrast: Contrast) -> Contrast:
        """What stands for the group's contrast in this fit."""
        return self.contrasts.get(contrast.name, contrast)

    def rescaling(self, peaks: Mapping[str, float], fields: Sequence[str]) -> np.ndarray:
        """What brings its effects to the scale of regressors that were divided by ``peaks``."""
        both = peaks.keys() & self.peaks.keys()
        return np.array([peaks[name] / self.peaks[name] if name in both else 1 for name in fields])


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
    """The participants of one structure, and what their fits share."""

    participants: tuple[Participant, ...]
    summaries: tuple[tuple[FitSummary, ...], ...]  # by participant and session
    structure: Structure  # their mean shape, at their mean area
    mask: np.ndarray  # the locations that all have
    covered: np.ndarray  # those that enough have for the population model
    missing: dict[str, int]  # by participant, the locations that it lacks and most others have
    fields: tuple[str, ...]
    peaks: dict[str, float]  # the common scale of the regressors
    scaled: bool
    hyperprior: str
    ar: np.ndarray | None  # the mean AR coefficients (V x p), if all have one order

    @property
    def unit(self) -> float:
        return float(np.median([fit.unit for sessions in self.summaries for fit in sessions]))

    def having(self, fields: Sequence[str]) -> tuple[int, ...]:
        """The numbers of the participants who have all these fields at every session."""
        return tuple(
            number
            for number, sessions in enumerate(self.summaries)
            if all(set(fields) <= set(fit.fields) for fit in sessions)
        )

    def having_contrast(self, contrast: Contrast) -> tuple[int, ...]:
        """The same for the fields that each session's own form of a contrast weighs."""
        return tuple(
            number
            for number, participant in enumerate(self.participants)
            if all(
                set(session.own(contrast).fields) <= set(fit.fields)
                for session, fit in zip(participant.sessions, self.summaries[number], strict=True)
            )
        )

    def rescaling(self, session: Session, fields: Sequence[str]) -> np.ndarray:
        """What brings a session's effects to the common scale."""
        return session.rescaling(self.peaks, fields)

    def session_scale(self, session: Session, fields: Sequence[str]) -> np.ndarray:
        """The same, times the session's weight in its participant's effect."""
        return session.weight * self.rescaling(session, fields)

    def fits(self, number: int) -> Iterator[tuple[Session, SpatialFit]]:
        participant = self.participants[number]
        for session, summary in zip(participant.sessions, self.summaries[number], strict=True):
            fit = fit_in_order(participant.load(session), self.structure.shape)
            yield session, replace(fit, streams=summary.streams)

    def subgroup(self, names: Sequence[str]) -> "Study":
        """Some participants, with the structure, mask and scale of all, so that maps compare."""
        pairs = zip(self.participants, self.summaries, strict=True)
        participants, summaries = zip(*(p for p in pairs if p[0].name in names), strict=True)
        held = {name for sessions in summaries for fit in sessions for name in fit.fields}
        fields = tuple(name for name in self.fields if name in held)
        return replace(self, participants=participants, summaries=summaries, fields=fields)

    def warn_of_missing_data(self) -> None:
        if self.missing:
            log.warning(
                "Of the locations, %d have data in every participant, and %d in at least %d%%. The "
                "population and classical models cover the latter, and other models the former. "
                "Those who lack the most are %s.",
                self.mask.sum(),
                self.covered.sum(),
                100 * LEAST_COVERAGE,
                ", ".join(f"{name} ({n})" for name, n in Counter(self.missing).most_common(3)),
            )


def common_peaks(peaks: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """The scale of each regressor that the group's effects are on: the median of the fits'."""
    found: dict[str, list[float]] = {}
    for own in peaks:
        for name, peak in own.items():
            found.setdefault(name, []).append(peak)
    return {name: float(np.median(values)) for name, values in found.items()}


def gather_study(participants: Sequence[Participant]) -> Study:
    """Check that the participants' fits belong together, and gather what they share."""
    if not participants:
        raise DataError("A group needs at least one participant's fit.")
    sums, summaries, masks = _RunningSums(participants[0]), [], {}
    for participant in participants:
        shape = sums.first.structure.shape
        fits = [fit_in_order(participant.load(session), shape) for session in participant.sessions]
        summaries.append(tuple(sums.add(participant.name, fit) for fit in fits))
        masks[participant.name] = np.all([fit.mask for fit in fits], axis=0)
        if not all(fit.converged for fit in summaries[-1]):
            log.warning(
                "%s: the search for its hyperparameters did not converge.", participant.name
            )
    counts = np.sum(list(masks.values()), axis=0)
    usual = 2 * counts >= len(masks)
    missing = {name: int(np.sum(usual & ~mask)) for name, mask in masks.items()}
    study = Study(
        participants=tuple(participants),
        summaries=tuple(summaries),
        structure=sums.structure(),
        mask=counts == len(masks),
        covered=is_covered(counts, len(masks)),
        missing={name: count for name, count in missing.items() if count},
        fields=tuple(dict.fromkeys(f for own in summaries for fit in own for f in fit.fields)),
        peaks=common_peaks(session.peaks for own in participants for session in own.sessions),
        scaled=sums.first.runs[0].scaled,
        hyperprior=sums.first.settings.hyperprior,
        ar=sums.ar(),
    )
    study.warn_of_missing_data()
    if not study.covered.any():
        raise DataError(
            f"No location has data in {LEAST_COVERAGE:.0%} of the participants. Leave out those "
            "who lack the most with --participant-label, or the voxels with --structures cortex."
        )
    return study


class _RunningSums:
    """Running sums over the fits, each checked against the first."""

    def __init__(self, participant: Participant) -> None:
        self.name, self.first = participant.name, participant.load(participant.sessions[0])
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
                "in one space, or leave out the voxels with --structures cortex."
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
