"""What all participants of a study have, judged from file names alone.

A cluster's jobs each fit one participant, and must still agree on a mesh. So this looks at
everybody, whoever was asked for.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from bids_app.errors import SurfbayesError
from bids_app.inputs.discovery.forms import Form, form_of, is_series
from bids_app.inputs.discovery.layout import BidsFile, Dataset, parse_name
from bids_app.inputs.discovery.selection import Selection

_Series = tuple[Dataset, BidsFile]


class Study:
    """The series of every participant that the filters take."""

    def __init__(self, derivatives: Sequence[Dataset], selection: Selection) -> None:
        self._derivatives, self._selection = derivatives, selection
        self._meshes: dict[str, dict[str, dict[str, int]]] = {}
        self._shared: dict[str, str | None] = {}

    def _series_of(self, participant: str) -> Iterator[tuple[Dataset, str, str]]:
        for dataset in self._derivatives:
            # Somebody else's unreadable folder is reported when they are fitted.
            with suppress(SurfbayesError):
                entries = dataset.listing(participant, ["func"])
                yield from ((dataset, *entry) for entry in entries if "_bold." in entry[1])

    def _is_taken(self, file: BidsFile) -> bool:
        entities = file.entities | {"extension": file.extension}
        return is_series(file, self._selection) and self._selection.takes_series(entities)

    @cached_property
    def _by_task(self) -> dict[str, dict[str, list[_Series]]]:
        """Of participants whose files have like names, the first stands for all."""
        found: dict[str, dict[str, list[_Series]]] = {}
        seen: set[tuple[tuple[Dataset, str], ...]] = set()
        everybody = dict.fromkeys(who for own in self._derivatives for who in own.participants)
        for participant in filter(self._selection.takes_participant, everybody):
            series = list(self._series_of(participant))
            names = tuple((own, name.partition("_")[2]) for own, _, name in series)
            if names in seen:
                continue
            seen.add(names)
            for dataset, folder, name in series:
                if (file := parse_name(Path(folder, name))) and self._is_taken(file):
                    task = found.setdefault(file.entities["task"], {})
                    task.setdefault(participant, []).append((dataset, file))
        return found

    def series(self) -> Iterator[tuple[str, str, list[_Series]]]:
        """Each task and participant with their series, but not those whose names are another's."""
        for task, everybody in self._by_task.items():
            yield from ((task, who, own) for who, own in everybody.items())

    @cached_property
    def _repeated_tasks(self) -> set[str]:
        return {task for task, _, own in self.series() if len({f.get("ses") for _, f in own}) > 1}

    def has_repeated_sessions(self, task: str) -> bool:
        """Whether anybody did the task in more than one session."""
        return task in self._repeated_tasks

    def _places(self, task: str) -> dict[str, dict[str, int]]:
        """For each participant and mesh, the place of the best form that leads to it."""
        if task not in self._meshes:
            self._meshes[task] = {}
            for participant, series in self._by_task.get(task, {}).items():
                forms = sorted({form_of(*own) for own in series}, key=lambda form: -form.place)
                if places := {form.mesh: form.place for form in forms if form.mesh}:
                    self._meshes[task][participant] = places
        return self._meshes[task]

    def _shared_mesh(self, task: str) -> str | None:
        """Of the meshes that everybody has, that whose worst form is best: the same for all."""
        if task not in self._shared:
            places = self._places(task).values()
            shared = sorted(set.intersection(*map(set, places)))
            worst = {mesh: max(own[mesh] for own in places) for mesh in shared}
            self._shared[task] = min(shared, key=worst.__getitem__, default=None)
        return self._shared[task]

    def shared_mesh_first(self, forms: list[Form], task: str) -> tuple[list[Form], list[str]]:
        """The forms with those on a mesh that everybody has first, and warnings of the choice."""
        places, best = self._places(task), forms[0]
        if len(places) < 2 or not best.mesh:
            return forms, []
        mesh = self._shared_mesh(task)
        if mesh == best.mesh:
            return forms, []
        lacking = (who for who, own in places.items() if own.get(best.mesh, 99) > best.place)
        whole = [f for f in forms if f.mesh == mesh and f.fetched_runs == best.fetched_runs]
        if mesh and whole:
            whose = next((f"sub-{who}" for who in lacking), "another participant")
            return whole + [form for form in forms if form not in whole], [
                f"Series on {mesh} are preferred, so that the group has one mesh: {whose} has no "
                f"{best}. --space chooses another."
            ]
        return forms, [
            f"Not all participants have all runs of task {task} on one mesh, so the group level "
            "may not take them together. Run fMRIPrep with the same output spaces for everybody."
        ]
