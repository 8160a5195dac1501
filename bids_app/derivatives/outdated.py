"""Noticing that results no longer stand, and leaving a note beside them that says so."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bids_app.derivatives.fingerprint import file_state
from bids_app.derivatives.names import Names
from bids_app.derivatives.record import GroupRecord, ParticipantRecord
from bids_app.derivatives.results import Result, earlier_result, read_result, record_paths
from bids_app.errors import SurfbayesError
from bids_app.formats.atomic import write_text


def mark_outdated(output_dir: Path, names: Names) -> None:
    """Leave a note beside an analysis's results, if it has any. Publishing removes it."""
    folder = output_dir / names.folder
    if (folder / names.record).exists():
        earlier = earlier_result(output_dir, names)
        remedy = "Run the group level again."
        if names.participant is not None:
            remedy = renewal(earlier) if earlier else "Run the participant level again."
        write_text(
            folder / names.outdated,
            f"The results of {names.prefix} are out of date: what they were made from has changed, "
            f"and no job has finished since. {remedy}\n",
        )


def renewal(result: Result[ParticipantRecord]) -> str:
    """How to renew a participant's results, or remove them. Other options give other results."""
    record = result.record
    pooled = " --pool-sessions" if record.settings.pool_sessions else ""
    return (
        f"Run the participant level again with --participant-label {record.participant} --space "
        f"{record.input.space}{pooled}. Or, to do without these results, delete "
        f"{record.names.folder / record.names.record} and the files that it lists."
    )


def mark_alternatives(output_dir: Path, record: ParticipantRecord, bids_dir: Path) -> list[str]:
    """Mark the same runs' results in other spaces, or pooled otherwise, if their sources changed.

    No job with this one's options will ever replace those. Returns a warning for each.
    """
    warnings = []
    for path in record_paths(output_dir, record.participant):
        with suppress(SurfbayesError):
            result = read_result(path)
            other = result.record
            sessions = {other.session, record.session}
            is_alternative = other.task == record.task and (None in sessions or len(sessions) == 1)
            if is_alternative and other.names != record.names and changed_sources(other, bids_dir):
                mark_with_groups(output_dir, other.names)
                warnings.append(str(result.outdated))
    return warnings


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
