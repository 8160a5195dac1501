"""Several tasks as one analysis, for a Stats Model whose nodes join them."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from bids_app.errors import DataError, SurfbayesError
from bids_app.inputs.analysis import Analysis, Run
from bids_app.wording import listed

_Failure = tuple[str, SurfbayesError]


def joined_label(tasks: Iterable[str]) -> str:
    """The task label of such an analysis: ``one+two``."""
    return "+".join(sorted(tasks))


def joined_parts(label: str) -> list[str]:
    return label.split("+")


def shared_tasks(done: Collection[set[str]]) -> list[str]:
    """From each participant's tasks, all of them; or none, if nobody has two to join."""
    has_several = any(len(own) > 1 for own in done)
    return sorted({task for own in done for task in own}) if has_several else []


def _labelled(run: Run, analysis: Analysis, has_session: bool) -> Run:
    """The run, with its task in its label, and its session unless the analysis's name has that."""
    parts = [part for part in run.label.split("_") if part and not part.startswith("ses-")]
    session = [f"ses-{run.session}"] if run.session and not has_session else []
    return replace(run, label="_".join([*session, f"task-{analysis.task}", *parts]))


def _form(analysis: Analysis) -> str:
    parts = (analysis.kind, analysis.space, analysis.density, analysis.registration)
    return " ".join(filter(None, parts))


def _joined(parts: Sequence[Analysis], session: str | None, tasks: Sequence[str]) -> Analysis:
    first = parts[0]
    for other in parts:
        if _form(other) != _form(first):
            raise DataError(
                f"The model joins {first.name}, whose series are {_form(first)}, and {other.name}, "
                f"whose series are {_form(other)}. Choose one form with --space."
            )
        if other.surfaces != first.surfaces and first.space in ("fsnative", "T1w"):
            raise DataError(
                f"The model joins {first.name} and {other.name}, which lie in different anatomies. "
                "Choose a standard space with --space."
            )
    notes = [note for part in parts for note in part.notes]
    notes.append(
        f"The model joins the tasks {listed(tasks)}, so they are fitted as one. A condition that "
        "has the same name in several is one condition."
    )
    warnings = [warning for part in parts for warning in part.warnings]
    if lacking := [task for task in tasks if task not in {part.task for part in parts}]:
        warnings.append(f"sub-{first.participant} has no run of task {listed(lacking, 'or')}.")
    return replace(
        first,
        session=session,
        task=joined_label(tasks),
        runs=tuple(_labelled(run, part, bool(session)) for part in parts for run in part.runs),
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def join_tasks(
    analyses: Sequence[Analysis],
    failures: Sequence[_Failure],
    tasks: Sequence[str],
    pool_sessions: bool,
) -> tuple[list[Analysis], list[_Failure]]:
    """The analyses with those of ``tasks`` made one for each participant, and the failures.

    The label names all of ``tasks``, also for somebody who lacks one, so that a group has one.
    A participant is not fitted without a task that failed.
    """
    groups: dict[tuple[str, str | None], list[Analysis]] = {}
    for analysis in (analysis for analysis in analyses if analysis.task in tasks):
        session = None if pool_sessions else analysis.session
        groups.setdefault((analysis.participant, session), []).append(analysis)
    failed = {name.partition("_")[0] for name, _ in failures}
    joined, errors = [analysis for analysis in analyses if analysis.task not in tasks], [*failures]
    for (participant, session), parts in groups.items():
        if f"sub-{participant}" not in failed:
            try:
                joined.append(_joined(parts, session, tasks))
            except DataError as error:
                errors.append((f"sub-{participant}", error))
    return joined, errors
