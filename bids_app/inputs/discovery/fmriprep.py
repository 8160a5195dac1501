"""Analyses from a BIDS dataset and its derivatives, as fMRIPrep lays them out."""

import filecmp
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

from bids_app.errors import DataError, MissingInputError, SurfbayesError, ValidationError
from bids_app.formats.images import read_header
from bids_app.formats.tables import read_table
from bids_app.formats.text import read_json, read_text
from bids_app.inputs.analysis import Analysis, NoEventsError, Offer, Run, SurfaceFile
from bids_app.inputs.discovery import timing
from bids_app.inputs.discovery.anatomy import find_surfaces
from bids_app.inputs.discovery.forms import (
    ACQUISITION,
    Form,
    gather_forms,
    in_space,
    is_series,
    list_forms,
    one_version,
    run_key,
)
from bids_app.inputs.discovery.layout import BidsFile, Dataset, datasets_under, most_specific
from bids_app.inputs.discovery.selection import Selection
from bids_app.settings import DataSettings

_PLACEHOLDER_BYTES = 512
_SKIP = "or go on without the check with --skip-bids-validation."
_OF_THE_FORM = ("space", "cohort", "den", "res", "hemi", "desc")
_OF_THE_RAW_IMAGE = ("echo", "part")

_Series = tuple[Dataset, BidsFile]


def _check_description(root: Path) -> None:
    path = root / "dataset_description.json"
    if not path.exists():
        raise ValidationError(
            f"{root} is not a BIDS dataset: it has no dataset_description.json. Give the folder "
            f"that has one, {_SKIP}"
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
            raise MissingInputError(f"--derivatives {folder} {cause}. Give fMRIPrep's output.")
        found += datasets
    # BIDS_DIR may itself be the derivative.
    return found or [*datasets_under(root / "derivatives"), Dataset(root)]


class BidsTree:
    """A raw dataset with the derivatives that hold its preprocessed series."""

    def __init__(self, root: Path, data: DataSettings, selection: Selection) -> None:
        if data.validate:
            _check_description(root)
        self.validate, self.selection = data.validate, selection
        self.derivatives = _derivatives(root, data.derivatives)
        own = next((found for found in self.derivatives if found.root == root), Dataset(root))
        sources = (
            root / "sourcedata" / "raw",
            root / "sourcedata" / "rawdata",
            root / "sourcedata",
        )
        self.raw = [own, *(Dataset(folder) for folder in sources if own.is_derivative)]

    def participants(self) -> list[str]:
        datasets = (self.raw[0], *self.derivatives)
        return sorted({label for dataset in datasets for label in dataset.participants})

    def nothing_found(self) -> str:
        places = [d.root for d in self.derivatives if d is not self.raw[0]]
        where = ", ".join(map(str, places or [self.raw[0].root / "derivatives"]))
        return (
            f"There is no preprocessed series in {where}. Run fMRIPrep at --level full, best with "
            "--cifti-output, or name its output folder with --derivatives."
        )

    def offers(self, participant: str) -> list[Offer]:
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
            key = file.get("ses") or "", file.entities["task"]
            groups.setdefault(key, []).append((dataset, file))
        return [self._offer(participant, *key, group) for key, group in sorted(groups.items())]

    def _offer(self, participant: str, session: str, task: str, group: list[_Series]) -> Offer:
        taken = [
            (dataset, file)
            for dataset, file in group
            if self.selection.takes_series(file.entities | {"extension": file.extension})
        ]
        build: Callable[[], Analysis] = partial(self._analysis, taken)
        runs = {run for _, file in group if (run := file.get("run"))}
        return Offer(participant, session or None, task, frozenset(runs), build if taken else None)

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

    def _analysis(self, series: list[_Series]) -> Analysis:
        first = series[0][1]
        forms = gather_forms(series)
        notes: list[str] = []
        warnings: list[str] = []
        tables = (self._events(dataset, file, True, []) for dataset, file in series)
        if all(map(_is_placeholder, filter(None, tables))):
            raise NoEventsError(self._no_events(first))
        form, surfaces = self._choose(forms, notes, warnings)
        alone = len(form.runs) == 1
        runs = tuple(self._run(form, files, alone, warnings) for files in form.runs.values())
        warnings += self._left_out(form, forms)
        notes += timing.uncorrected_note(runs)
        if len({frozenset(run.series) for run in runs}) > 1:
            warnings.append("Some runs lack a hemisphere, which is fitted from the others.")
        assert form.space is not None
        return Analysis(
            participant=first.entities["sub"],
            session=first.get("ses"),
            task=first.entities["task"],
            layout="bids",
            kind=form.kind,
            space=form.space,
            density=form.density,
            runs=runs,
            surfaces=surfaces,
            notes=tuple(notes),
            warnings=tuple(dict.fromkeys(warnings)),
        )

    def _choose(
        self, forms: list[Form], notes: list[str], warnings: list[str]
    ) -> tuple[Form, tuple[SurfaceFile, ...]]:
        """The best form that can be used. With none, one whose template can be fetched."""
        obstacles: list[str] = []
        unready: list[tuple[Form, tuple[SurfaceFile, ...], list[str]]] = []
        allowed = in_space(forms, self.selection.space)
        for form in allowed:
            surfaces, about = self._surfaces(form)
            if obstacle := form.obstacle(surfaces):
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

    def _surfaces(self, form: Form) -> tuple[tuple[SurfaceFile, ...], list[str]]:
        file = form.files[0]
        participant = file.entities["sub"]
        # A precomputed anatomy lies in a dataset of its own, which has no series.
        anatomical = [
            dataset
            for dataset in self.derivatives
            if not any(other.suffix == "bold" for other in dataset.files(participant))
        ]
        datasets = [form.dataset, *anatomical]
        return find_surfaces(datasets, participant, file.get("ses"), self.selection)

    def _left_out(self, form: Form, forms: list[Form]) -> list[str]:
        """Warnings about the runs, better forms and rival datasets that the choice leaves out."""
        first, used = form.files[0], form.runs
        events = [
            file
            for file in self.raw[0].files(first.entities["sub"])
            if file.suffix == "events"
            and all(file.get(key) == first.get(key) for key in ("sub", "ses", "task"))
            and self.selection.takes_series(
                first.without(ACQUISITION) | file.entities | {"extension": first.extension}
            )
            and not any(_agree(file, own) for own in form.files)
        ]
        series = [file for other in forms for file in other.files if run_key(file) not in used]
        lost = {run_key(file): file.spelled(("task", *ACQUISITION)) for file in events + series}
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

    def _run(self, form: Form, files: list[BidsFile], alone: bool, warnings: list[str]) -> Run:
        if form.kind == "gifti":
            sides = {hemi: [file for file in files if file.get("hemi") == hemi] for hemi in "LR"}
            series = {hemi: one_version(own).path for hemi, own in sides.items() if own}
            if not series:
                raise DataError(f"{files[0].path} names no hemisphere. Add hemi-L or hemi-R.")
            header, *others = (read_header(path) for path in series.values())
            if others and others[0].volumes != header.volumes:
                raise DataError(
                    f"{series['L']} has {header.volumes} volumes, but {series['R']} has "
                    f"{others[0].volumes}. Restore the one that is incomplete."
                )
        else:
            header = read_header(one_version(files).path)
            series = dict.fromkeys(header.hemispheres, files[0].path)
        file = files[0]
        events = self._events(form.dataset, file, alone, warnings)
        if events is None:
            raise MissingInputError(
                f"{self._no_events(file)} To fit the other runs alone, use --run-label."
            )
        own_files, raw_files = self._sidecars(form.dataset, file)
        own, raw = timing.Metadata.from_files(own_files), timing.Metadata.from_files(raw_files)
        tr = timing.repetition_time(own, raw, header.tr, file.path, warnings)
        unrecorded = form.dataset.fmriprep_before(20, 2, 4)
        return Run(
            label=file.spelled(ACQUISITION),
            series=series,
            volumes=header.volumes,
            tr=tr,
            start_time=timing.start_time(
                own, raw, tr, unrecorded_correction=unrecorded, warnings=warnings
            ),
            events=(events,),
            confounds=_confounds(form.dataset, file),
            sidecars=tuple(dict.fromkeys(raw_files + own_files)),
            session=file.entities.get("ses"),
        )

    def _sidecars(self, dataset: Dataset, file: BidsFile) -> tuple[list[Path], list[Path]]:
        """The series' own and the raw ones, each with the most specific last."""
        own = [found.path for found in dataset.inherited(file.entities, "bold", ".json")]
        stated = timing.Metadata.from_files(own)
        raw = [
            found.path
            for source in reversed(self.raw)
            for found in source.inherited(
                file.without(_OF_THE_FORM), "bold", ".json", _OF_THE_RAW_IMAGE
            )
            if found.fetched or "RepetitionTime" not in stated
        ]
        if "StartTime" not in stated:
            # Timing is the same in every space, but not every space has always had a sidecar.
            siblings = [
                other.path
                for other in dataset.files(file.entities["sub"])
                if (other.suffix, other.extension) == ("bold", ".json")
                and other.get("desc") in (None, "preproc")
                and other.without(_OF_THE_FORM) == file.without(_OF_THE_FORM)
                and other.fetched
            ]
            own = [path for path in siblings if "StartTime" in read_json(path)][:1] + own
        return own, raw

    def _events(
        self, dataset: Dataset, file: BidsFile, alone: bool, warnings: list[str]
    ) -> Path | None:
        """The raw dataset's table, else the derivative's. ``alone``: the task has one run."""
        found = []
        for source in (*self.raw, dataset):
            tables = source.inherited(file.entities, "events", ".tsv")
            tables = (
                tables or source.inherited(file.entities, "events", ".tsv", _OF_THE_RAW_IMAGE)[-1:]
            )
            if alone and not tables:
                # The raw run may be run-1 where the derivative has no run at all.
                tables = [
                    other
                    for other in source.files(file.entities["sub"])
                    if (other.suffix, other.extension) == ("events", ".tsv")
                    and all(other.get(key) == file.get(key) for key in ("sub", "ses", "task"))
                    and _agree(other, file)
                ]
            if path := most_specific(tables):
                found.append(path)
        if len(found) > 1 and _differ(found[0], found[1]):
            warnings.append(f"The events are those in {found[0]}, not those in {found[1]}.")
        return found[0] if found else None

    def _no_events(self, file: BidsFile) -> str:
        folder = Path(*file.spelled(("sub", "ses")).split("_"), "func")
        name = file.spelled(("sub", "ses", "task", *ACQUISITION)) + "_events.tsv"
        return (
            f"{file.path.name} has no events. Write them to {self.raw[0].root / folder / name}, or "
            "give the raw dataset that holds them as BIDS_DIR."
        )


def _differ(one: Path, other: Path) -> bool:
    return one.is_file() and other.is_file() and not filecmp.cmp(one, other, shallow=False)


def _agree(one: BidsFile, other: BidsFile) -> bool:
    """Whether two files have the same value for every entity that both have."""
    return all(other.entities.get(key, value) == value for key, value in one.entities.items())


def _confounds(dataset: Dataset, file: BidsFile) -> Path | None:
    wanted = file.entities | {"desc": "confounds"}
    for suffix in ("timeseries", "regressors"):
        tables = [
            table
            for table in dataset.inherited(wanted, suffix, ".tsv", _OF_THE_RAW_IMAGE)
            if table.get("desc") and table.get("sub") and run_key(table) == run_key(file)
        ]
        if tables:
            return most_specific(tables)
    return None


def _is_placeholder(path: Path) -> bool:
    """Whether a table lists no event. Converters write one like that for every run, even rest."""
    with suppress(SurfbayesError, OSError):
        if path.stat().st_size <= _PLACEHOLDER_BYTES:
            return not (read_text(path).strip() and any(read_table(path).text("onset")))
    return False
