"""Analyses from a BIDS dataset and its derivatives, as fMRIPrep lays them out."""

import re
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatch
from functools import cached_property, partial
from pathlib import Path

from bids_app.errors import DataError, MissingInputError, SurfbayesError, ValidationError
from bids_app.formats.tables import read_table
from bids_app.formats.text import read_json, read_text
from bids_app.inputs.analysis import Analysis, Candidate, NoEventsError, SurfaceFile
from bids_app.inputs.discovery import checks
from bids_app.inputs.discovery.anatomy import find_surfaces
from bids_app.inputs.discovery.forms import (
    ACQUISITION,
    Form,
    gather_forms,
    in_space,
    is_series,
    list_forms,
    run_key,
)
from bids_app.inputs.discovery.layout import BidsFile, Dataset, datasets_under, list_folder
from bids_app.inputs.discovery.runs import RunFinder, agree, label_keys
from bids_app.inputs.discovery.selection import Selection
from bids_app.inputs.discovery.spaces import Study
from bids_app.inputs.discovery.tasks import shared_tasks
from bids_app.inputs.discovery.unread import UnreadOutput, is_archive, unpack_advice
from bids_app.inputs.discovery.volumes import with_volumes
from bids_app.settings import DataSettings

_PLACEHOLDER_BYTES = 512
_SKIP = "or go on without the check with --skip-bids-validation."

_Series = tuple[Dataset, BidsFile]


def _packed(root: Path) -> str | None:
    """Advice for a folder that holds archives and no participant, as a download of HCP does."""
    archives = list(filter(is_archive, list_folder(root)))
    return unpack_advice(archives[0], root) if archives and not Dataset(root).participants else None


def _check_description(root: Path) -> None:
    path = root / "dataset_description.json"
    if not path.exists():
        remedy = _packed(root) or f"Give the folder that has one, {_SKIP}"
        raise ValidationError(
            f"{root} is not a BIDS dataset: it has no dataset_description.json. {remedy}"
        )
    try:
        description = read_json(path)
    except DataError as error:
        raise ValidationError(f"{error} Correct it, {_SKIP}") from error
    if missing := [key for key in ("Name", "BIDSVersion") if key not in description]:
        raise ValidationError(f"{path} lacks {' and '.join(missing)}. Add what is missing, {_SKIP}")


def _derivatives(root: Path, given: Sequence[Path]) -> list[Dataset]:
    found = []
    for folder in given:
        if not (datasets := datasets_under(folder.resolve())):
            cause = "holds no participant's folder" if folder.is_dir() else "is not a folder"
            remedy = UnreadOutput([folder]).of_anybody() or "Give fMRIPrep's output."
            if is_archive(folder):
                remedy = f"{unpack_advice(folder, folder.parent)} Then give the folder."
            raise MissingInputError(f"--derivatives {folder} {cause}. {remedy}")
        found += datasets
    # BIDS_DIR may itself be the derivative.
    return found or [*datasets_under(root / "derivatives"), Dataset(root)]


class BidsTree:
    """A raw dataset with the derivatives that hold its preprocessed series."""

    def __init__(
        self, root: Path, data: DataSettings, selection: Selection, has_model: bool = False
    ) -> None:
        if data.validate:
            _check_description(root)
        self.validate, self.selection = data.validate, selection
        self.derivatives = _derivatives(root, data.derivatives)
        self._searched = data.derivatives or (root / "derivatives",)
        self.study = Study(self.derivatives, selection)
        self.pool_sessions, self.has_model = data.pool_sessions, has_model
        own = next((found for found in self.derivatives if found.root == root), Dataset(root))
        sources = (
            root / "sourcedata" / "raw",
            root / "sourcedata" / "rawdata",
            root / "sourcedata",
        )
        self.raw = [own, *(Dataset(folder) for folder in sources if own.is_derivative)]
        self.finder = RunFinder(self.raw, self.derivatives)

    def participants(self) -> list[str]:
        datasets = (self.raw[0], *self.derivatives)
        return sorted({label for dataset in datasets for label in dataset.participants})

    @cached_property
    def _unread(self) -> UnreadOutput:
        return UnreadOutput(self._searched)

    def passed_over(self, participants: Sequence[str]) -> str | None:
        return checks.passed_over(self.derivatives, participants) or self._unread.of(participants)

    def nothing_found(self, participants: Sequence[str]) -> str:
        cause = self.passed_over(participants) or _packed(self.raw[0].root)
        if not cause and all(dataset is self.raw[0] for dataset in self.derivatives):
            cause = self._unread.of_anybody()
        if cause:
            return f"There is no series that surfbayes reads. {cause}"
        places = [d.root for d in self.derivatives if d is not self.raw[0]]
        where = ", ".join(map(str, places or [self.raw[0].root / "derivatives"]))
        return (
            f"There is no preprocessed series in {where}. Run fMRIPrep at --level full, best with "
            "--cifti-output, or name its output folder with --derivatives."
        )

    def candidates(self, participant: str) -> list[Candidate]:
        series = [
            (dataset, file)
            for dataset in self.derivatives
            for file in dataset.files(participant)
            if is_series(file, self.selection)
        ]
        if series and self.validate:
            self._check_names(participant)
        groups: dict[tuple[str, str], list[_Series]] = {}
        for dataset, file in series:
            task = file.entities["task"]
            session = "" if self._pools(task) else file.get("ses") or ""
            groups.setdefault((session, task), []).append((dataset, file))
        return [self._candidate(participant, *key, group) for key, group in sorted(groups.items())]

    def tasks_to_join(self) -> list[str]:
        """The selected tasks that have events, if anybody did more than one of them."""
        done: dict[str, set[str]] = {}
        for task, participant, series in self.study.series():
            with suppress(SurfbayesError):  # reported when that participant is fitted
                if self._has_events(series):
                    done.setdefault(participant, set()).add(task)
        return shared_tasks(done.values())

    def _has_events(self, series: Sequence[_Series]) -> bool:
        tables = (self.finder.events(dataset, file, True, []) for dataset, file in series)
        return not all(map(_is_placeholder, filter(None, tables)))

    def _pools(self, task: str) -> bool:
        # Most Stats Models pool by saying nothing. With nothing to pool, names keep their session.
        return self.pool_sessions and (not self.has_model or self.study.has_repeated_sessions(task))

    def _candidate(
        self, participant: str, session: str, task: str, group: list[_Series]
    ) -> Candidate:
        taken = [
            (dataset, file)
            for dataset, file in group
            if self.selection.takes_series(file.entities | {"extension": file.extension})
        ]
        build = partial(self._analysis, taken, session or None) if taken else None
        runs, sessions = (
            frozenset(label for _, file in group if (label := file.get(key)))
            for key in ("run", "ses")
        )
        return Candidate(participant, session or None, task, runs, build, sessions)

    def _check_names(self, participant: str) -> None:
        """A misnamed events file would be passed over in favour of an inherited one."""
        from bids_validator import BIDSValidator

        root = self.raw[0].root
        ignore = root / ".bidsignore"
        patterns = read_text(ignore).split() if ignore.is_file() else []
        for path in self.raw[0].paths(participant):
            name = f"/{path.relative_to(root).as_posix()}"
            ignored = any(fnmatch(name, f"*{pattern.strip('*/')}*") for pattern in patterns)
            # Converters copy these entities from the image's name, and such tables are found.
            name = re.sub(r"_(echo-\d+|part-mag|part-phase)(?=_)", "", name)
            if name.lower().endswith("events.tsv") and not (ignored or BIDSValidator.is_bids(name)):
                raise ValidationError(
                    f"{path} is not a valid BIDS name for events. Rename it after the pattern "
                    f"func/sub-{participant}_task-<label>_run-<number>_events.tsv, {_SKIP}"
                )

    def _analysis(self, series: list[_Series], session: str | None) -> Analysis:
        first = series[0][1]
        forms = gather_forms(series)
        notes: list[str] = []
        warnings: list[str] = []
        if not self._has_events(series):
            raise NoEventsError(self.finder.no_events(first))
        form, surfaces = self._choose(forms, notes, warnings)
        runs = self.finder.runs(form, session, notes, warnings)
        warnings += self._left_out(form, forms, session)
        warnings += checks.version_warnings(form) + checks.denoised_warnings(form)
        if session is None and len(pooled := dict.fromkeys(run.session for run in runs)) > 1:
            notes.append(f"The sessions {', '.join(map(str, pooled))} are fitted as one.")
        if len({frozenset(run.series) for run in runs}) > 1:
            warnings.append(
                "Some runs lack a hemisphere or the subcortex, which is fitted from the others."
            )
        assert form.space is not None
        return Analysis(
            participant=first.entities["sub"],
            session=session,
            task=first.entities["task"],
            layout="bids",
            kind=form.kind,
            space=form.space,
            density=form.density,
            runs=with_volumes(runs, form, forms, self.selection),
            surfaces=surfaces,
            notes=tuple(dict.fromkeys(notes)),
            warnings=tuple(dict.fromkeys(warnings)),
        )

    def _choose(
        self, forms: list[Form], notes: list[str], warnings: list[str]
    ) -> tuple[Form, tuple[SurfaceFile, ...]]:
        """The best form that can be used. With none, one whose template can be fetched."""
        obstacles: list[str] = []
        unready: list[tuple[Form, tuple[SurfaceFile, ...], list[str]]] = []
        allowed = in_space(forms, self.selection.space)
        if self.selection.space is None:
            task = forms[0].files[0].entities["task"]
            allowed, about = self.study.shared_mesh_first(allowed, task)
            warnings += about
        for form in allowed:
            surfaces, about, is_one_anatomy = self._surfaces(form)
            if form.space in ("fsnative", "T1w") and not is_one_anatomy:
                obstacles.append(f"the {form} lies in another anatomy in each session")
            elif obstacle := form.obstacle(surfaces):
                obstacles.append(f"the {form} {obstacle}")
            elif len(allowed) > 1 and form.lacks_template(surfaces):
                unready.append((form, surfaces, about))
            elif form.fetched_runs or not unready:
                warnings += [
                    f"The {form} is used because the template of the {other} is not in "
                    "TemplateFlow's cache and cannot be downloaded. To fill the cache, run `python "
                    "-m bids_app.io.templates`. Give --space to keep all participants in one space."
                    for other, _, _ in unready[:1]
                ]
                break
        else:
            if not unready:
                raise DataError(
                    f"No series in {forms[0].files[0].path.parent} can be used: "
                    f"{'; '.join(obstacles)}. Run fMRIPrep with --cifti-output, or with a surface "
                    "or MNI152 output space."
                )
            form, surfaces, about = unready[0]
        notes.append(f"The series are the {form}, from {form.dataset.root}.")
        if others := [other for other in forms if other is not form]:
            notes.append(f"Also found: {list_forms(others)}. --space chooses another.")
        notes += [f"Passed over: {reason}." for reason in obstacles] + about
        return form, surfaces

    def _surfaces(self, form: Form) -> tuple[tuple[SurfaceFile, ...], list[str], bool]:
        """The first session's surfaces, notes on them, and whether all sessions have the same."""
        participant = form.files[0].entities["sub"]
        # A precomputed anatomy lies in a dataset of its own, which has no series.
        anatomical = [
            dataset
            for dataset in self.derivatives
            if not any(other.suffix == "bold" for other in dataset.files(participant))
        ]
        datasets = [form.dataset, *anatomical]
        sessions = dict.fromkeys(files[0].get("ses") for files in form.runs.values())
        (surfaces, notes), *others = (
            find_surfaces(datasets, participant, session, self.selection) for session in sessions
        )
        is_one_anatomy = all(other == surfaces for other, _ in others)
        if not is_one_anatomy:
            notes.append("Each session has an anatomy of its own; the first gives the distances.")
        return surfaces, notes, is_one_anatomy

    def _left_out(self, form: Form, forms: list[Form], session: str | None) -> list[str]:
        """Warnings about the runs, better forms and rival datasets that the choice leaves out."""
        first, used = form.files[0], form.runs
        events = [
            file
            for file in self.raw[0].files(first.entities["sub"])
            if file.suffix == "events"
            and all(file.get(key) == first.get(key) for key in ("sub", "task"))
            and (session is None or file.get("ses") == session)
            and self.selection.takes_series(
                first.without(ACQUISITION) | file.entities | {"extension": first.extension}
            )
            and not any(agree(file, own) for own in form.files)
        ]
        series = [file for other in forms for file in other.files if run_key(file) not in used]
        keys = ("task", *label_keys(session))
        lost = {run_key(file): file.spelled(keys) for file in events + series}
        warnings = [f"{name} is left out: it has no {form}." for name in lost.values()]
        warnings += [
            f"The {form} is used because the {other} lacks some runs. Give --space to keep all "
            "participants in one space."
            for other in in_space(forms, self.selection.space)
            if other.place < form.place and 0 < other.fetched_runs < form.fetched_runs
        ]
        rivals = {o.dataset.root for o in forms if str(o) == str(form)} - {form.dataset.root}
        return warnings + [
            f"{root} has the same kind of series as {form.dataset.root}, which is used. "
            "--derivatives chooses another."
            for root in sorted(rivals)
        ]


def _is_placeholder(path: Path) -> bool:
    """Whether a table lists no event. Converters write one like that for every run, even rest."""
    with suppress(SurfbayesError, OSError):
        if path.stat().st_size <= _PLACEHOLDER_BYTES:
            return not (read_text(path).strip() and any(read_table(path).text("onset")))
    return False
