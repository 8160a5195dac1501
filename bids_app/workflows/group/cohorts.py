"""Finding the participants' results, and sorting them into groups. Nobody is dropped silently."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from bids_app.derivatives.names import Names
from bids_app.derivatives.record import ParticipantRecord
from bids_app.derivatives.results import Result, participants_in, read_result, record_paths
from bids_app.errors import DataError, MissingInputError, NothingSelectedError, SurfbayesError
from bids_app.group.contrasts import fewest_participants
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
    notes: tuple[str, ...] = ()
    pools_sessions: bool = False  # whether it ignores the labels of its sessions

    @property
    def members(self) -> list[Member]:
        """All the results, each participant's together."""
        return [result for sessions in self.results.values() for result in sessions]


class StoredAnalyses:
    """What OUTPUT_DIR holds or is ``planned`` to, and what the dataset says that it should."""

    def __init__(self, request: Request, planned: Sequence[Member] = ()) -> None:
        self._request, data, model = request, request.data, request.stats_model
        self._planned = {result.path: result for result in planned}
        self._selection = selection = make_selection(data, model.input if model else None)
        self._held = find_task_keys(request.bids_dir, data.derivatives, request.output_dir)
        self._held |= set(filter(None, (parse_task_key(path.name) for path in self._planned)))
        known = {who for who, _, _ in self._held} | {*participants_in(request.bids_dir)}
        self._everyone = sorted(filter(selection.takes_participant, data.participants or known))
        stored = (path for who in self._everyone for path in record_paths(request.output_dir, who))
        self._records = {
            path: key
            for path in sorted({*stored, *self._planned})
            if (key := parse_task_key(path.name)) and _selected(selection, key, fitted=True)
        }

    def tasks(self) -> list[tuple[tuple[str | None, ...], str]]:
        """The sessions and task of each group analysis: one session, or two if paired.

        A session of None stands for a dataset without sessions, or for sessions taken together.
        """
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
        # A fit of pooled sessions has no label, so ``cohorts`` looks at those of its runs.
        chosen = [
            (session, task)
            for session, task in stored
            if (not sessions or session in sessions or not (session or paired))
            and (not tasks or task in tasks)
        ]
        labels = {one for one, _ in chosen}
        if "" in labels:
            labels |= {session for _, session, _ in self._held if session}
        unmatched = [
            *(f"ses-{label}" for label in sessions if label not in labels),
            *(f"task-{label}" for label in tasks if label not in {one for _, one in chosen}),
        ]
        if unmatched:
            held = (Names(None, session, task, "", None).prefix for session, task in stored)
            raise NothingSelectedError(
                f"No stored fit is of {' or '.join(unmatched)}. {self._request.output_dir} holds: "
                f"{', '.join(held)}."
            )
        if paired:
            return list(dict.fromkeys((paired, task) for _, task in chosen))
        labelled = {task for session, task in chosen if session}
        together = {task for task in labelled if self._ignores_labels(task)}
        return list(
            dict.fromkeys(
                ((None if task in together else session or None,), task)
                for session, task in chosen
                if session or not sessions or task in together or task not in labelled
            )
        )

    def _sessions(self, keys: Iterable[TaskKey], task: str) -> dict[str, set[str | None]]:
        """By participant, the chosen sessions of a task among these keys."""
        asked, found = self._request.data.sessions, dict[str, set[str | None]]()
        for who, session, _ in (key for key in keys if key[2] == task and key[0] in self._everyone):
            is_asked = not (asked and session) or session in asked
            if is_asked and _selected(self._selection, (who, session, task), fitted=True):
                found.setdefault(who, set()).add(session)
        return found

    def _ignores_labels(self, task: str) -> bool:
        """Whether one group takes all the task's sessions."""
        request, stored = self._request, self._sessions(self._records.values(), task)
        labels = {session for own in stored.values() for session in own}
        if request.data.pool_sessions or labels == {None}:
            return True
        # Most Stats Models pool by saying nothing. With nothing to pool, names keep their session.
        return len(labels) > 1 and (request.pools_sessions or self._has_own_labels(task))

    def _has_own_labels(self, task: str) -> bool:
        """Whether each has one session, under a label that too few share to make a group."""
        model, held = self._request.stats_model, self._sessions(self._held, task)
        if (model and model.datasets) or any(len(own) > 1 for own in held.values()):
            return False
        shared = Counter(session for own in held.values() for session in own)
        return len(shared) > 1 and max(shared.values()) < fewest_participants("population", 1)

    def cohorts(self, sessions: tuple[str | None, ...], task: str) -> list[Cohort]:
        """One cohort for each space that all the participants were fitted in."""
        held, asked = self._sessions(self._held, task), self._request.data.participants
        has_pooled_fits = any(None in own and len(own) > 1 for own in held.values())
        together = sessions == (None,) and (has_pooled_fits or self._ignores_labels(task))
        fitted = {participant for participant, _, _ in self._records.values()}
        expected = [
            who
            for who in self._everyone
            if (together and who in held)
            or any((who, session, task) in self._held for session in sessions)
            or (who in asked and who not in fitted)
        ]
        own = dict.fromkeys(expected, sessions)
        if together:
            stored = self._sessions(self._records.values(), task)
            own = {who: self._to_pool(who, task, stored.get(who, set())) for who in expected}
        found = {
            (who, session): self._results(who, session, task)
            for who in expected
            for session in own[who]
        }
        for session in dict.fromkeys(session for _, session in found):
            if missing := [who for who in expected if found.get((who, session)) == {}]:
                raise MissingInputError(self._absence(missing, session, task))
        warnings = []
        if others := [participant for participant in self._everyone if participant not in expected]:
            warnings.append(f"Not in this group, for lack of any data of it: {listed(others)}.")
        cohorts = []
        for space in _shared_spaces(found):
            results = {who: tuple(found[who, one][space] for one in own[who]) for who in expected}
            names = Names(None, session_label(sessions), task, *space)
            cohort = Cohort(names, results, tuple(warnings))
            cohorts.append(self._pooled(cohort, held) if together else cohort)
        return cohorts

    def _to_pool(self, who: str, task: str, stored: set[str | None]) -> tuple[str | None, ...]:
        """The fit of a participant's sessions as one if there is one, and else that of each."""
        return (
            (None,)
            if self._results(who, None, task)
            else tuple(sorted(filter(None, stored))) or (None,)
        )

    def _pooled(self, cohort: Cohort, held: dict[str, set[str | None]]) -> Cohort:
        """The cohort, with what must be said of its sessions."""
        used = {who: _sessions_in(own) for who, own in cohort.results.items()}
        warnings, notes = list(cohort.warnings), []
        if any(result.record.session for result in cohort.members):
            why = (
                "as was asked"
                if self._request.pools_sessions
                else "since each participant has one, and no label is shared by enough for a group"
            )
            notes.append(f"The sessions are taken together whatever their labels, {why}.")
        if several := [who for who, own in cohort.results.items() if len(own) > 1]:
            warnings.append(
                f"The sessions of {listed(several)} were fitted apart, so the group takes their "
                "plain mean. To fit them as one, give --pool-sessions to the participant level."
            )
        for who, own in used.items():
            if lost := sorted(filter(None, held.get(who, set()) - own)):
                warnings.append(f"The group has no fit of ses-{', ses-'.join(lost)} of sub-{who}.")
        is_pooled = any(used.values())
        return Cohort(cohort.names, cohort.results, tuple(warnings), tuple(notes), is_pooled)

    def _results(self, participant: str, session: str | None, task: str) -> dict[Space, Member]:
        results: dict[Space, Member] = {}
        asked = self._request.data.space
        for path, key in self._records.items():
            if key == (participant, session, task):
                try:
                    result = self._planned.get(path) or read_result(path)
                except SurfbayesError as error:
                    raise type(error)(f"sub-{participant}: {error}") from error
                if (asked is None or _is_in(result, asked)) and self._is_of_chosen(result):
                    results[_space(result)] = result
        return results

    def _is_of_chosen(self, result: Member) -> bool:
        """Whether a fit without a label holds only sessions that were chosen."""
        asked, record = self._request.data.sessions, result.record
        if record.session:
            return True
        own, key = _sessions_in([result]), (str(record.participant), record.task)
        is_asked = not asked or (bool(own) and own <= set(asked))
        chosen = (_selected(self._selection, (key[0], one, key[1])) for one in own or [None])
        return is_asked and all(chosen)

    def _absence(self, missing: list[str], session: str | None, task: str) -> str:
        space = self._request.data.space
        what = Names(None, session, task, "", None).prefix + (f" in {space}" if space else "")
        return (
            f"{self._request.output_dir} holds no finished fit of {what} for {listed(missing)}. "
            f"Run the participant level for them, {_CHOOSE}."
        )


def _sessions_in(results: Iterable[Member]) -> set[str]:
    records = [result.record for result in results]
    return {label for r in records for run in r.runs if (label := run.session or r.session)}


def _selected(selection: Selection, key: TaskKey, *, fitted: bool = False) -> bool:
    """Whether the filter file and the Stats Model take a session. Other entities chose its runs.

    What has been ``fitted`` without a label may hold any sessions.
    """
    _, session, task = key
    judged = {"task"} if fitted and not session else {"ses", "task"}
    queries = [{name: q[name] for name in q.keys() & judged} for q in selection.series]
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
