"""Finding the participants' results, and sorting them into groups. Nobody is dropped silently."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from bids_app.derivatives.names import Names
from bids_app.derivatives.record import ParticipantRecord
from bids_app.derivatives.results import Result, participants_in, read_result, record_paths
from bids_app.errors import DataError, MissingInputError, NothingSelectedError, SurfbayesError
from bids_app.inputs.discovery.roster import TaskKey, find_task_keys, parse_task_key
from bids_app.inputs.discovery.selection import Selection, make_selection
from bids_app.workflows.request import Request

_CHOOSE = "or choose the group with --participant-label"

Space = tuple[str, str | None]
Member = Result[ParticipantRecord]


@dataclass(frozen=True)
class Cohort:
    """The results behind one set of group maps: for each participant, one for each session."""

    names: Names
    results: dict[str, tuple[Member, ...]]
    warnings: tuple[str, ...]

    @property
    def members(self) -> list[Member]:
        """All the results, each participant's together."""
        return [result for sessions in self.results.values() for result in sessions]


class StoredAnalyses:
    """What OUTPUT_DIR holds or is ``planned`` to, and what the dataset says that it should."""

    def __init__(self, request: Request, planned: Sequence[Member] = ()) -> None:
        self._request, data, model = request, request.data, request.stats_model
        self._planned = {result.path: result for result in planned}
        selection = make_selection(data, model.input if model else None)
        self._held = find_task_keys(request.bids_dir, data.derivatives, request.output_dir)
        known = {who for who, _, _ in self._held} | {*participants_in(request.bids_dir)}
        self._everyone = sorted(filter(selection.takes_participant, data.participants or known))
        stored = (path for who in self._everyone for path in record_paths(request.output_dir, who))
        self._records = {
            path: key
            for path in sorted({*stored, *self._planned})
            if (key := parse_task_key(path.name)) and _selected(selection, key)
        }

    def tasks(self) -> list[tuple[tuple[str | None, ...], str]]:
        """The sessions and task of each group analysis: one session, or two if paired."""
        data, paired = self._request.data, self._request.group.paired
        if not self._records:
            whose = f" of {listed(data.participants)}" if data.participants else ""
            raise MissingInputError(
                f"{self._request.output_dir} holds no stored fit{whose}. Run the participant "
                "level into this OUTPUT_DIR first."
            )
        stored = sorted({(session or "", task) for _, session, task in self._records.values()})
        sessions, known = paired or data.sessions, {task for _, task in stored}
        # HCP's tasks are in capitals, and may be asked for without.
        tasks = [
            task.upper() if task.upper() in known and task not in known else task
            for task in data.tasks
        ]
        chosen = [
            (session, task)
            for session, task in stored
            if (not sessions or session in sessions) and (not tasks or task in tasks)
        ]
        unmatched = [
            *(f"ses-{label}" for label in sessions if label not in {one for one, _ in chosen}),
            *(f"task-{label}" for label in tasks if label not in {one for _, one in chosen}),
        ]
        if unmatched:
            held = (Names(None, session, task, "", None).prefix for session, task in stored)
            raise NothingSelectedError(
                f"No stored fit is of {' or '.join(unmatched)}. {self._request.output_dir} holds: "
                f"{', '.join(held)}."
            )
        return list(dict.fromkeys((paired or (ses or None,), task) for ses, task in chosen))

    def cohorts(self, sessions: tuple[str | None, ...], task: str) -> list[Cohort]:
        """One cohort for each space that all the participants were fitted in."""
        asked = self._request.data.participants
        fitted = {participant for participant, _, _ in self._records.values()}
        expected = [
            participant
            for participant in self._everyone
            if any((participant, session, task) in self._held for session in sessions)
            or (participant in asked and participant not in fitted)
        ]
        found = {
            (participant, session): self._results(participant, session, task)
            for participant in expected
            for session in sessions
        }
        for session in sessions:
            if missing := [who for who in expected if not found[who, session]]:
                raise MissingInputError(self._absence(missing, session, task))
        warnings = []
        if others := [participant for participant in self._everyone if participant not in expected]:
            warnings.append(f"Not in this group, for lack of any data of it: {listed(others)}.")
        return [
            Cohort(
                Names(None, session_label(sessions), task, *space),
                {
                    who: tuple(found[who, session][space] for session in sessions)
                    for who in expected
                },
                tuple(warnings),
            )
            for space in _shared_spaces(found)
        ]

    def _results(self, participant: str, session: str | None, task: str) -> dict[Space, Member]:
        results: dict[Space, Member] = {}
        asked = self._request.data.space
        for path, key in self._records.items():
            if key == (participant, session, task):
                try:
                    result = self._planned.get(path) or read_result(path)
                except SurfbayesError as error:
                    raise type(error)(f"sub-{participant}: {error}") from error
                if asked is None or _is_in(result, asked):
                    results[_space(result)] = result
        return results

    def _absence(self, missing: list[str], session: str | None, task: str) -> str:
        space = self._request.data.space
        what = Names(None, session, task, "", None).prefix + (f" in {space}" if space else "")
        return (
            f"{self._request.output_dir} holds no finished fit of {what} for {listed(missing)}. "
            f"Run the participant level for them, {_CHOOSE}."
        )


def _selected(selection: Selection, key: TaskKey) -> bool:
    """Whether the filter file and the Stats Model take a session. Other entities chose its runs."""
    _, session, task = key
    queries = [{name: q[name] for name in q.keys() & {"ses", "task"}} for q in selection.series]
    reduced = replace(selection, labels={}, series=tuple(queries))
    entities = {"ses": session} if session else {}
    return any(reduced.takes_series(entities | {"task": name}) for name in (task, task.lower()))


def _is_in(result: Member, asked: str) -> bool:
    """Whether --space names the group's mesh, or what the participant level was given."""
    (space, density), record = _space(result), result.record
    names = (
        space,
        f"{space}:den-{density}",
        record.input.space,
        record.input.registration,
    )
    return asked.casefold() in (name.casefold() for name in names if name)


def session_label(sessions: tuple[str | None, ...]) -> str | None:
    return "Minus".join(filter(None, sessions)) or None


def listed(participants: Iterable[str]) -> str:
    return ", ".join(f"sub-{label}" for label in dict.fromkeys(participants))


def _space(result: Member) -> Space:
    return result.record.for_group.space, result.record.for_group.density


def _shared_spaces(found: dict[tuple[str, str | None], dict[Space, Member]]) -> list[Space]:
    counts = Counter(space for own in found.values() for space in own if space[0] != "fsnative")
    if shared := [space for space, count in counts.items() if count == len(found)]:
        return shared
    if not counts:
        raise DataError(
            f"{listed(who for who, _ in found)} were fitted on native meshes that no registration "
            "sphere ties to a template. Fit them in a standard space with --space."
        )
    usual = counts.most_common(1)[0][0]
    odd = [participant for (participant, _), own in found.items() if usual not in own]
    raise DataError(
        f"{listed(odd)} has no fit in {' '.join(filter(None, usual))}, where the others are. Fit "
        f"everyone in one space with --space, {_CHOOSE}."
    )
