"""What defines a region: its place, and the contrast and task that localize it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from bids_app.derivatives.fingerprint import atlas_states, file_state
from bids_app.derivatives.publish import locked
from bids_app.derivatives.record import ParticipantRecord, Record, RoiRecord
from bids_app.derivatives.results import Result, read_result
from bids_app.design.contrasts import on_common_scale, resolve_contrasts
from bids_app.errors import DataError, MissingInputError, SurfbayesError, UsageError
from bids_app.glm.contrasts import Contrast, UnknownNameError
from bids_app.places import ATLAS_NAMES, DEFAULT_TOP, Place, RoiSettings

_TASK = re.compile(r"\s*(?:task-)?([0-9a-zA-Z+]+)\s*:(.+)", re.DOTALL)


@dataclass(frozen=True)
class Definition:
    """One region of interest."""

    name: str
    place: Place
    atlas: str | None  # that its parcels are of; None for the one that is installed
    localizer: str | None
    top: float  # percent

    def states(self, participant: str | None) -> list[str]:
        """Those of the files that it reads, for a fingerprint."""
        own = [file_state(path) if path.exists() else "" for path in self.place.files(participant)]
        if self.atlas and self.atlas not in ATLAS_NAMES:
            own += atlas_states([Path(self.atlas)]).values()
        return [str(self), *own]


def definitions_of(entry: RoiRecord) -> list[Definition]:
    top = entry.localizer_top or DEFAULT_TOP
    return [
        Definition(name, Place.parse(text), entry.atlas, entry.localizers.get(name), top)
        for name, text in entry.places.items()
    ]


def planned_entry(
    asked: RoiSettings, atlas: str | None, earlier: RoiRecord | None
) -> RoiRecord | None:
    """The regions in force: those ``asked`` for, else the ``earlier`` ones. None without any."""
    before = RoiSettings()
    if earlier:
        pairs = tuple(earlier.places.items()), tuple(earlier.localizers.items())
        before = RoiSettings(*pairs, earlier.localizer_top, earlier.negligible)
    settings = asked.after(before)
    if not settings.regions:
        return None
    return RoiRecord(
        places=dict(settings.regions),
        localizers=dict(settings.localizers),
        localizer_top=settings.top,
        negligible=settings.negligible,
        atlas=earlier.atlas if earlier and not asked.regions else atlas,
    )


def t_contrasts(record: Record) -> list[Contrast]:
    """Those of an analysis that have an effect, on the scale that its maps have."""
    found = {maps.contrast: maps.definition for maps in record.maps if maps.weights}
    return [on_common_scale(contrast, record.regressor_peaks) for contrast in found.values()]


@dataclass(frozen=True, eq=False)
class Localizer:
    """A contrast, and the analysis that it is taken from."""

    source: ParticipantRecord
    weights: dict[str, float]


def find_localizer(
    text: str, record: ParticipantRecord, others: Sequence[ParticipantRecord]
) -> Localizer:
    """What ``[TASK:]CONTRAST`` means for an analysis, given the participant's ``others``."""
    named, source, expression = _TASK.fullmatch(text), record, text
    if named and named[1] in {record.task, *(other.task for other in others)}:
        source, expression = _analysis_of(named[1], record, others), named[2]
    by_name = {contrast.name: contrast for contrast in t_contrasts(source)}
    try:
        contrast = by_name.get(expression.strip()) or on_common_scale(
            resolve_contrasts([("localizer", expression)], source.fields)[0], source.regressor_peaks
        )
    except UnknownNameError as error:
        if named and expression == text:
            raise MissingInputError(
                f"The localizer {text!r} needs a fit of the task {named[1]!r}, and "
                f"sub-{record.participant} has none. Check the name, or fit that task too."
            ) from error
        raise UsageError(
            f"The localizer {text!r} is no contrast of {source.names.prefix}. {error}"
        ) from error
    if source is record and len(record.runs) < 2:
        raise DataError(
            f"The localizer {text!r} would choose locations in the one run that is measured, which "
            "inflates their effect. It needs two runs or more, or another task: NAME=TASK:CONTRAST."
        )
    if source is not record and _series(source) & _series(record):
        raise DataError(
            f"The localizer {text!r} is of {source.names.prefix}, which has runs that are measured "
            "too. Leave its task out, so that each run is measured where the others choose."
        )
    return Localizer(source, contrast.weights)


def _series(record: ParticipantRecord) -> set[str]:
    """The names of its runs' files. Tasks that were joined share them with each task alone."""
    return {Path(name).name for run in record.runs for name in run.series.values()}


def _analysis_of(
    task: str, record: ParticipantRecord, others: Sequence[ParticipantRecord]
) -> ParticipantRecord:
    """That of the same session, or else of the sessions pooled, or else of the first."""
    if task == record.task:
        return record
    mesh = record.space, record.density
    fitting = [own for own in others if own.task == task and (own.space, own.density) == mesh]
    if not fitting:
        raise DataError(
            f"The localizer's task {task!r} was fitted in another space than {record.names.prefix}"
            f". Fit it with --space {record.input.space}."
        )
    return min(fitting, key=lambda own: (own.session != record.session, own.session or ""))


def analyses_of(output_dir: Path, participant: str | None) -> list[Result[ParticipantRecord]]:
    """A participant's published analyses. One that is being published is waited for."""
    results, own = [], output_dir / f"sub-{participant}"
    for folder in sorted([*own.glob("func"), *own.glob("ses-*/func")]):
        with locked(folder):
            for path in sorted(folder.glob("sub-*_analysis.json")):
                with suppress(SurfbayesError):
                    results.append(read_result(path))
    return results


def localizer_errors(
    entry: RoiRecord, record: ParticipantRecord, others: Sequence[ParticipantRecord]
) -> dict[str, SurfbayesError]:
    """By region, why its localizer does not serve an analysis."""
    errors = {}
    for name, text in entry.localizers.items():
        try:
            find_localizer(text, record, others)
        except SurfbayesError as error:
            errors[name] = error
    return errors
