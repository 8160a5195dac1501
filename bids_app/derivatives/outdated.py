"""Noticing that results no longer stand, and leaving a note beside them that says so."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bids_app.derivatives.fingerprint import file_state
from bids_app.derivatives.names import Names
from bids_app.derivatives.record import GroupRecord, ParticipantRecord
from bids_app.derivatives.results import read_result, record_paths
from bids_app.errors import SurfbayesError
from bids_app.formats.atomic import write_text


def mark_outdated(output_dir: Path, names: Names) -> None:
    """Leave a note beside an analysis's results, if it has any. Publishing removes it."""
    folder = output_dir / names.folder
    if (folder / names.record).exists():
        level = "group" if names.participant is None else "participant"
        write_text(
            folder / names.outdated,
            f"The results of {names.prefix} are out of date: what they were made from has changed, "
            f"and no job has finished since. Run the {level} level again.\n",
        )


def mark_groups(output_dir: Path, member: ParticipantRecord) -> None:
    """Mark the group maps that were made from other fits of this participant than these."""
    for group in _groups_with(output_dir, member.names):
        fit, classical = group.fingerprints.fits[member.names.prefix]
        same_classical = (
            "classical" not in group.models or classical == member.fingerprints.classical
        )
        if fit != member.fingerprints.fit or not same_classical:
            mark_outdated(output_dir, group.names)


def mark_with_groups(output_dir: Path, member: Names) -> None:
    """Mark a participant's results, and the group maps that were made from them."""
    for names in (member, *(group.names for group in _groups_with(output_dir, member))):
        mark_outdated(output_dir, names)


def _groups_with(output_dir: Path, member: Names) -> Iterator[GroupRecord]:
    for path in record_paths(output_dir, None):
        with suppress(SurfbayesError):
            group = read_result(path).record
            if member.record in (Path(source).name for source in group.sources):
                yield group


def changed_sources(
    record: ParticipantRecord, bids_dir: Path, *, or_absent: bool = False
) -> list[Path]:
    """The files behind a participant's results that are not as they were.

    One that cannot be reached counts only with ``or_absent``: a group needs none of them.
    """
    changed = []
    for name, state in record.fingerprints.sources.items():
        if name == record.settings.stats_model:
            continue  # its later nodes may be edited, and its Run node is compared by itself
        path = Path(name)
        if record.dataset and path.is_relative_to(record.dataset):
            path = bids_dir / path.relative_to(record.dataset)
        try:
            differs = file_state(path, record.fingerprints.contents) != state
        except SurfbayesError:
            differs = or_absent
        if differs:
            changed.append(path)
    return changed
