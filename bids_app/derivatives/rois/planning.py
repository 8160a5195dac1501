"""Checking the regions of interest before anything is fitted."""

import logging
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from bids_app.derivatives.record import GroupRecord, ParticipantRecord, RoiRecord
from bids_app.derivatives.results import Result, earlier_result
from bids_app.derivatives.rois.definitions import (
    analyses_of,
    definitions_of,
    localizer_errors,
    planned_entry,
)
from bids_app.derivatives.rois.stored import StoredAnalysis
from bids_app.errors import SurfbayesError
from bids_app.formats.images import read_header
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.structures.atlases import find_atlas
from bids_app.inputs.structures.places import Locator
from bids_app.places import Place, RoiSettings

log = logging.getLogger(__name__)


def participant_entry(
    record: ParticipantRecord, analysis: Analysis, asked: RoiSettings, output_dir: Path
) -> RoiRecord | None:
    """The regions of a planned analysis: those ``asked`` for, else those that it has already."""
    earlier = earlier_result(output_dir, record.names)
    entry = planned_entry(asked, record.settings.atlas, earlier.record.rois if earlier else None)
    try:
        if entry:
            _check_places(entry, record, analysis)
    except SurfbayesError as error:
        if asked != RoiSettings():
            raise
        log.warning("%s: its earlier regions are not renewed. %s", record.names.prefix, error)
        return None
    return entry


def group_entry(
    record: GroupRecord, members: Sequence[ParticipantRecord], asked: RoiSettings, output_dir: Path
) -> RoiRecord | None:
    """The regions of a planned group: those ``asked`` for, else its members', else its earlier."""
    inherited = None if asked.regions else _inherited_entry(members)
    if not inherited and (earlier := earlier_result(output_dir, record.names)):
        inherited = earlier.record.rois
    entry = planned_entry(asked, record.settings.atlas, inherited)
    if entry and asked.regions:
        _check_group_places(entry, members, output_dir)
    return entry


def _check_places(entry: RoiRecord, record: ParticipantRecord, analysis: Analysis) -> None:
    """Refuse a place that is wrong for a participant's analysis."""
    sizes = {name: own.vertices for name, own in record.structures.items()}
    atlas = find_atlas(entry.atlas, record.space, record.density, sizes)
    locator = Locator.before_fit(analysis, atlas)
    for name, text in entry.places.items():
        _locate(locator, name, Place.parse(text), record.participant)


def _check_group_places(
    entry: RoiRecord, members: Sequence[ParticipantRecord], output_dir: Path
) -> None:
    """Refuse a place that is wrong for the group's mesh, or whose file some participant lacks."""
    first = members[0]
    result = Result(output_dir / first.names.folder / first.names.record, first)
    stored = StoredAnalysis(result, output_dir, common=True)
    for definition in definitions_of(entry):
        name, place = definition.name, definition.place
        if place.is_personal:
            for path in (path for member in members for path in place.files(member.participant)):
                read_header(path)
        elif not first.rois or first.rois.places.get(name) != str(place):
            _locate(stored.locator(entry.atlas), name, place, None)


def _locate(locator: Locator, name: str, place: Place, participant: str | None) -> None:
    """Only errors count here. The warnings come again when the region is measured, and are kept."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        locator.locate(place, participant)
    except SurfbayesError as error:
        raise type(error)(f"--roi {name}: {error}") from error
    finally:
        logging.disable(before)


def check_localizers(
    entry: RoiRecord | None,
    records: Sequence[ParticipantRecord],
    output_dir: Path,
) -> None:
    """Refuse a localizer that serves none of ``records``.

    It need not serve all: a task of one run may localize for another, but not for itself. The
    other task's analysis may be among them, or in OUTPUT_DIR already.
    """
    if entry is None:
        return
    useless: dict[str, SurfbayesError] | None = None
    for record in records:
        stored = (result.record for result in analyses_of(output_dir, record.participant))
        known = {own.names: own for own in (*stored, *records)}.values()
        others = [own for own in known if own.participant == record.participant]
        errors = localizer_errors(entry, record, others)
        useless = errors if useless is None else {n: e for n, e in useless.items() if n in errors}
        if not useless:
            return
    if useless:
        raise next(iter(useless.values()))


def _inherited_entry(members: Sequence[ParticipantRecord]) -> RoiRecord | None:
    """The regions that any of a group's participants has. Of other settings, the first counts."""
    entries = [member.rois for member in members if member.rois]
    if not entries:
        return None
    found = replace(entries[0], places={}, localizers={})
    for entry in entries:
        for name, place in entry.places.items():
            if name not in found.places and name in entry.localizers:
                found.localizers[name] = entry.localizers[name]
            found.places.setdefault(name, place)
    for name, place in found.places.items():
        having = [entry for entry in entries if name in entry.places]
        if any(entry.places[name] != place for entry in having):
            log.warning(
                "The region %r has different places, and each participant keeps theirs.", name
            )
        if any(entry.localizers.get(name) != found.localizers.get(name) for entry in having):
            log.warning(
                "The participants differ in the localizer of the region %r. The group takes %s for "
                "all; to choose, give it --roi and --localizer.",
                name,
                repr(found.localizers[name]) if name in found.localizers else "none",
            )
    for option, values in (
        ("--negligible", {entry.negligible for entry in entries}),
        ("--localizer-top", {entry.localizer_top for entry in entries}),
    ):
        if len(values) > 1:
            log.warning(
                "The participants differ in %s. Unless given it, the group takes the first's.",
                option,
            )
    return found
