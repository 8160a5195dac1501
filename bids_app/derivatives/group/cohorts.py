"""Finding the participants' results, and sorting them into groups. Nobody is dropped silently."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bids_app.derivatives.names import Names
from bids_app.derivatives.record import ParticipantRecord
from bids_app.derivatives.results import Result, participants_in, read_result, record_paths
from bids_app.design.statsmodel import StatsModel
from bids_app.errors import (
    DataError,
    MissingInputError,
    NothingSelectedError,
    SurfbayesError,
    UsageError,
)
from bids_app.group.contrasts import fewest_participants
from bids_app.inputs.discovery.roster import TaskKey, find_task_keys, parse_task_key
from bids_app.inputs.discovery.selection import Selection, make_selection
from bids_app.settings import DataSettings

_CHOOSE = "or choose the group with --participant-label"

Space = tuple[str, str | None]
Member = Result[ParticipantRecord]
_Sessions = dict[str, set[str | None]]  # by participant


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

    @property
    def sessions(self) -> dict[str, list[str]]:
        """By participant, the labels of their fits that have one."""
        return {
            who: [result.record.session for result in own if result.record.session]
            for who, own in self.results.items()
        }

    @property
    def records(self) -> list[ParticipantRecord]:
        return [result.record for result in self.members]


@dataclass(frozen=True)
class GroupQuery:
    """Where a group job looks, and what it does with sessions."""

    bids_dir: Path
    output_dir: Path
    data: DataSettings
    model: StatsModel | None = None
    paired: tuple[str, str] | None = None
    by_session: bool = False  # whether each session is a row of one group

    def __post_init__(self) -> None:
        if self.by_session and (self.paired or self.data.pool_sessions):
            option = "--paired" if self.paired else "--pool-sessions"
            raise UsageError(
                f"{option} makes one value of a participant's sessions, but the group formula "
                "needs a row for each. Leave out one or the other."
            )

    @property
    def pools_sessions(self) -> bool:
        return self.data.pool_sessions or bool(self.model and self.model.pools_sessions)


class StoredAnalyses:
    """What OUTPUT_DIR holds or is ``planned`` to, and what the dataset says that it should."""

    def __init__(self, query: GroupQuery, planned: Sequence[Member] = ()) -> None:
        self._query, data, model = query, query.data, query.model
        self._planned = {result.path: result for result in planned}
        self._selection = selection = make_selection(data, model.input if model else None)
        self._held = find_task_keys(query.bids_dir, data.derivatives, query.output_dir)
        self._held |= set(filter(None, (parse_task_key(path.name) for path in self._planned)))
        known = {who for who, _, _ in self._held} | {*participants_in(query.bids_dir)}
        self._everyone = set(filter(selection.takes_participant, data.participants or known))
        stored = (path for who in self._everyone for path in record_paths(query.output_dir, who))
        self._paths: dict[TaskKey, list[Path]] = {}  # of the records, one for each space
        for path in sorted({*stored, *self._planned}):
            if (key := parse_task_key(path.name)) and _selected(selection, key, fitted=True):
                self._paths.setdefault(key, []).append(path)

    def tasks(self) -> list[tuple[tuple[str | None, ...], str]]:
        """The sessions and task of each group analysis: one session, or two if paired.

        A session of None stands for a dataset without sessions, or for sessions taken together.
        """
        query, chosen = self._query, self._chosen()
        if query.paired or query.by_session:
            return list(dict.fromkeys((query.paired or (None,), task) for _, task in chosen))
        labelled = {task for session, task in chosen if session}
        together = {task for task in labelled if self._ignores_labels(task)}
        groups: list[tuple[tuple[str | None, ...], str]] = []
        for session, task in chosen:
            if task in together:
                groups.append(((None,), task))
            elif session or not query.data.sessions or task not in labelled:
                groups.append(((session or None,), task))
        return list(dict.fromkeys(groups))

    def _chosen(self) -> list[tuple[str, str]]:
        """The stored sessions and tasks that were asked for. A fit with no session has ""."""
        data, paired, output_dir = self._query.data, self._query.paired, self._query.output_dir
        if not self._paths:
            whose = f" of {subjects(data.participants)}" if data.participants else ""
            raise MissingInputError(
                f"{output_dir} holds no stored fit{whose}. Run the participant level into this "
                "OUTPUT_DIR first."
            )
        stored = sorted({(session or "", task) for _, session, task in self._paths})
        sessions, known = paired or data.sessions, _with_parts(task for _, task in stored)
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
            and (not tasks or task in tasks or set(task.split("+")) <= set(tasks))
        ]
        labels, found = {one for one, _ in chosen}, _with_parts(task for _, task in chosen)
        if "" in labels:
            labels |= {session for _, session, _ in self._held if session}
        unmatched = [
            *(f"ses-{label}" for label in sessions if label not in labels),
            *(f"task-{label}" for label in tasks if label not in found),
        ]
        if unmatched:
            held = (Names(None, session, task, "", None).prefix for session, task in stored)
            raise NothingSelectedError(
                f"No stored fit is of {' or '.join(unmatched)}. {output_dir} holds: "
                f"{', '.join(held)}."
            )
        return chosen

    def _sessions(self, keys: Iterable[TaskKey], task: str) -> _Sessions:
        """By participant, the chosen sessions of a task among these keys."""
        asked, found = self._query.data.sessions, _Sessions()
        for who, session, _ in (key for key in keys if key[2] == task and key[0] in self._everyone):
            is_asked = not (asked and session) or session in asked
            if is_asked and _selected(self._selection, (who, session, task), fitted=True):
                found.setdefault(who, set()).add(session)
        return found

    def _ignores_labels(self, task: str) -> bool:
        """Whether one group takes all the task's sessions."""
        labels = {session for own in self._sessions(self._paths, task).values() for session in own}
        if self._query.data.pool_sessions or labels == {None}:
            return True
        # Most Stats Models pool by saying nothing. With nothing to pool, names keep their session.
        return len(labels) > 1 and (self._query.pools_sessions or self._has_own_labels(task))

    def _has_own_labels(self, task: str) -> bool:
        """Whether each has one session, under a label that too few share to make a group."""
        model, held = self._query.model, self._sessions(self._held, task)
        if (model and model.datasets) or any(len(own) > 1 for own in held.values()):
            return False
        shared = Counter(session for own in held.values() for session in own)
        return len(shared) > 1 and max(shared.values()) < fewest_participants("population", 1)

    def cohorts(self, sessions: tuple[str | None, ...], task: str) -> list[Cohort]:
        """One cohort for each space that all the participants were fitted in."""
        held, stored = self._sessions(self._held, task), self._sessions(self._paths, task)
        has_pooled_fits = any(None in own and len(own) > 1 for own in held.values())
        takes_all = self._query.by_session or (
            sessions == (None,) and (has_pooled_fits or self._ignores_labels(task))
        )
        expected, warnings = self._expected(set(held) if takes_all else None, sessions, task)
        wanted = dict.fromkeys(expected, sessions)
        if self._query.by_session:
            wanted = self._single_sessions(expected, held, stored, task)
        elif takes_all:
            wanted = {who: self._to_pool(who, task, stored.get(who, set())) for who in expected}
        found = {(who, one): self._results(who, one, task) for who in wanted for one in wanted[who]}
        for session in dict.fromkeys(session for _, session in found):
            if missing := [who for who in expected if found.get((who, session)) == {}]:
                raise self._absence(missing, session, task)
        cohorts = []
        for space in _shared_spaces(found):
            results = {who: tuple(found[who, one][space] for one in wanted[who]) for who in wanted}
            lost = _unfitted_sessions(results, held) if takes_all else []
            names = Names(None, session_label(sessions), task, *space)
            cohort = Cohort(names, results, (*warnings, *lost))
            is_pooled = takes_all and not self._query.by_session
            cohorts.append(self._pooled(cohort) if is_pooled else cohort)
        return cohorts

    def _expected(
        self, with_any: set[str] | None, sessions: tuple[str | None, ...], task: str
    ) -> tuple[list[str], list[str]]:
        """Who must have a fit, and warnings of the rest.

        ``with_any`` are those with data in any session, if the group takes all of them.
        """
        fitted = {who for who, _, _ in self._paths}
        expected, partial, others = list[str](), list[str](), list[str]()
        for who in sorted(self._everyone):
            has = [(who, session, task) in self._held for session in sessions]
            is_asked = who in self._query.data.participants and who not in fitted
            if all(has) or who in (with_any or ()) or (is_asked and not any(has)):
                expected.append(who)
            else:
                (partial if any(has) else others).append(who)
        warnings, both = [], " and ".join(f"ses-{label}" for label in sessions)
        if partial:
            warnings.append(
                f"Not in this group, for lack of data in both {both}: {subjects(partial)}. With "
                "session in --group-formula, in place of --paired, they would count."
            )
        if others:
            warnings.append(f"Not in this group, for lack of any data of it: {subjects(others)}.")
        if not expected:
            raise DataError(
                f"No participant has task-{task} in both {both}. Choose other sessions."
            )
        return expected, warnings

    def _single_sessions(
        self, expected: Sequence[str], held: _Sessions, stored: _Sessions, task: str
    ) -> dict[str, tuple[str | None, ...]]:
        """Each participant's sessions that have a fit of their own."""
        if not any(any(own) for own in held.values()):
            raise UsageError(
                f"The group formula needs a row for each session, but task-{task} has no sessions. "
                "Name only columns of participants.tsv, or choose another task with --task-label."
            )
        wanted = {who: _labelled(stored.get(who, ())) for who in expected}
        if missing := [who for who, own in wanted.items() if not own]:
            raise MissingInputError(
                f"{self._query.output_dir} holds no finished fit of a single session of "
                f"task-{task} for {subjects(missing)}, which the group formula needs. Run the "
                f"participant level for them, with nothing that pools sessions, {_CHOOSE}."
            )
        return wanted

    def _to_pool(self, who: str, task: str, stored: set[str | None]) -> tuple[str | None, ...]:
        """The fit of a participant's sessions as one if there is one, and else that of each."""
        if self._results(who, None, task):
            return (None,)
        return _labelled(stored) or (None,)

    def _pooled(self, cohort: Cohort) -> Cohort:
        """The cohort, with what must be said of taking its sessions together."""
        warnings, notes = list(cohort.warnings), []
        if any(record.session for record in cohort.records):
            why = (
                "as was asked"
                if self._query.pools_sessions
                else "since each participant has one, and no label is shared by enough for a group"
            )
            notes.append(f"The sessions are taken together whatever their labels, {why}.")
        if several := [who for who, own in cohort.results.items() if len(own) > 1]:
            warnings.append(
                f"The sessions of {subjects(several)} were fitted apart, so the group takes their "
                "plain mean. To fit them as one, give --pool-sessions to the participant level."
            )
        is_pooled = bool(sessions_in(cohort.members))
        return Cohort(cohort.names, cohort.results, tuple(warnings), tuple(notes), is_pooled)

    def _results(self, participant: str, session: str | None, task: str) -> dict[Space, Member]:
        results: dict[Space, Member] = {}
        asked = self._query.data.space
        for path in self._paths.get((participant, session, task), ()):
            try:
                result = self._planned.get(path) or read_result(path)
            except SurfbayesError as error:
                raise type(error)(f"sub-{participant}: {error}") from error
            if (asked is None or _is_in(result, asked)) and self._is_of_chosen(result):
                results[_space(result)] = result
        return results

    def _is_of_chosen(self, result: Member) -> bool:
        """Whether a fit without a label holds only sessions that were chosen."""
        asked, record = self._query.data.sessions, result.record
        if record.session:
            return True
        own, key = sessions_in([result]), (str(record.participant), record.task)
        is_asked = not asked or (bool(own) and own <= set(asked))
        chosen = (_selected(self._selection, (key[0], one, key[1])) for one in own or [None])
        return is_asked and all(chosen)

    def _absence(self, missing: list[str], session: str | None, task: str) -> MissingInputError:
        space = self._query.data.space
        what = Names(None, session, task, "", None).prefix + (f" in {space}" if space else "")
        return MissingInputError(
            f"{self._query.output_dir} holds no finished fit of {what} for {subjects(missing)}. "
            f"Run the participant level for them, {_CHOOSE}."
        )


def _labelled(sessions: Iterable[str | None]) -> tuple[str | None, ...]:
    return tuple(sorted(filter(None, sessions)))


def _with_parts(tasks: Iterable[str]) -> set[str]:
    """Tasks that were fitted as one have a label such as one+two."""
    return {part for task in tasks for part in (task, *task.split("+"))}


def _unfitted_sessions(results: dict[str, tuple[Member, ...]], held: _Sessions) -> list[str]:
    return [
        f"The group has no fit of ses-{', ses-'.join(lost)} of sub-{who}."
        for who, own in results.items()
        if (lost := sorted(filter(None, held.get(who, set()) - sessions_in(own))))
    ]


def sessions_in(results: Iterable[Member]) -> set[str]:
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


def subjects(participants: Iterable[str]) -> str:
    return ", ".join(f"sub-{label}" for label in dict.fromkeys(participants))


def _space(result: Member) -> Space:
    return result.record.for_group.space, result.record.for_group.density


def _shared_spaces(found: dict[tuple[str, str | None], dict[Space, Member]]) -> list[Space]:
    counts = Counter(space for own in found.values() for space in own if space[0] != "fsnative")
    if shared := [space for space, count in counts.items() if count == len(found)]:
        return shared
    if not counts:
        raise DataError(
            f"{subjects(who for who, _ in found)} were fitted on native meshes that no "
            "registration sphere ties to a template. Fit them in a standard space with --space."
        )
    usual = counts.most_common(1)[0][0]
    odd = [participant for (participant, _), own in found.items() if usual not in own]
    raise DataError(
        f"{subjects(odd)} has no fit in {' '.join(filter(None, usual))}, where the others are. Fit "
        f"everyone in one space with --space, {_CHOOSE}."
    )
