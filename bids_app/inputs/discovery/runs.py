"""The series, events, confounds and sidecars of each run in a BIDS derivative."""

import filecmp
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids_app.errors import DataError, MissingInputError
from bids_app.formats.images import Header, read_header
from bids_app.formats.text import read_json
from bids_app.inputs.analysis import Run
from bids_app.inputs.discovery import checks, timing
from bids_app.inputs.discovery.forms import (
    ACQUISITION,
    Form,
    one_version,
    run_key,
)
from bids_app.inputs.discovery.layout import BidsFile, Dataset, most_specific

_OF_THE_FORM = ("space", "cohort", "den", "res", "hemi", "desc")
_OF_THE_RAW_IMAGE = ("echo", "part")


class RunFinder:
    """Matches a derivative's series with what belongs to them in the other datasets."""

    def __init__(self, raw: Sequence[Dataset], derivatives: Sequence[Dataset]) -> None:
        self.raw, self.derivatives = raw, derivatives

    def runs(
        self, form: Form, session: str | None, notes: list[str], warnings: list[str]
    ) -> tuple[Run, ...]:
        found = [(files[0], *_series(form, files)) for files in form.runs.values()]
        longest = max(header.volumes for _, _, header in found)
        runs = []
        for file, series, header in found:
            if checks.is_aborted(header.volumes, longest):
                warnings.append(checks.aborted_warning(file.path.name, header.volumes, longest))
                continue
            alone = sum(other.get("ses") == file.get("ses") for other, _, _ in found) == 1
            run = self._run(form, file, series, header, alone, notes, warnings)
            runs.append(replace(run, label=file.spelled(label_keys(session))))
        return tuple(runs)

    def _run(
        self,
        form: Form,
        file: BidsFile,
        series: dict[str, Path],
        header: Header,
        alone: bool,
        notes: list[str],
        warnings: list[str],
    ) -> Run:
        events = self.events(form.dataset, file, alone, warnings)
        if events is None:
            raise MissingInputError(
                f"{self.no_events(file)} To fit the other runs alone, use --run-label."
            )
        checks.check_not_cut(form, file, header.volumes, events, [*self.derivatives, *self.raw])
        own_files, raw_files = self._sidecars(form.dataset, file)
        own, raw = timing.Metadata.from_files(own_files), timing.Metadata.from_files(raw_files)
        tr = timing.repetition_time(own, raw, header.tr, file.path, warnings)
        unrecorded = form.dataset.fmriprep_before(20, 2, 4)
        confounds = _confounds(form.dataset, file)
        return Run(
            label=file.spelled(ACQUISITION),
            series=series,
            volumes=header.volumes,
            tr=tr,
            start_time=timing.start_time(
                own, raw, tr, unrecorded_correction=unrecorded, notes=notes, warnings=warnings
            ),
            events=(events,),
            confounds=confounds,
            sidecars=tuple(dict.fromkeys(raw_files + own_files)),
            session=file.entities.get("ses"),
            other_tables=_other_tables(self.derivatives, file, confounds),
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
        siblings = [
            other
            for other in dataset.files(file.entities["sub"])
            if other.suffix == "bold"
            and other.extension.endswith(".json")
            and other.without(_OF_THE_FORM) == file.without(_OF_THE_FORM)
            and other.fetched
        ]
        # Each hemisphere has a sidecar, and some versions of fMRIPrep gave a CIFTI two.
        timing.check_alike(
            other.path for other in siblings if other.without(["hemi"]) == file.without(["hemi"])
        )
        if "StartTime" not in stated:
            # Timing is the same in every space, but not every space has always had a sidecar.
            paths = [other.path for other in siblings if other.get("desc") in (None, "preproc")]
            timed = [path for path in paths if "StartTime" in read_json(path)]
            timing.check_alike(timed)
            own = timed[:1] + own
        return own, raw

    def events(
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
                    and agree(other, file)
                ]
            if path := most_specific(tables):
                found.append(path)
        if len(found) > 1 and _differ(found[0], found[1]):
            warnings.append(f"The events are those in {found[0]}, not those in {found[1]}.")
        return found[0] if found else None

    def no_events(self, file: BidsFile) -> str:
        folder = Path(*file.spelled(("sub", "ses")).split("_"), "func")
        name = file.spelled(("sub", "ses", "task", *ACQUISITION)) + "_events.tsv"
        return (
            f"{file.path.name} has no events. Write them to {self.raw[0].root / folder / name}, or "
            "give the raw dataset that holds them as BIDS_DIR."
        )


def label_keys(session: str | None) -> tuple[str, ...]:
    """The entities that tell an analysis's runs apart."""
    return ACQUISITION if session else ("ses", *ACQUISITION)


def _series(form: Form, files: list[BidsFile]) -> tuple[dict[str, Path], Header]:
    """One run's file for each hemisphere, and its header."""
    if form.kind != "gifti":
        header = read_header(one_version(files).path)
        return dict.fromkeys(header.structures, files[0].path), header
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
    return series, header


def _differ(one: Path, other: Path) -> bool:
    return one.is_file() and other.is_file() and not filecmp.cmp(one, other, shallow=False)


def agree(one: BidsFile, other: BidsFile) -> bool:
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


def _other_tables(
    datasets: Sequence[Dataset], file: BidsFile, confounds: Path | None
) -> tuple[Path, ...]:
    """The run's other tables of time series, such as fMRIPost-AROMA's, but not of parcels."""
    found = []
    for dataset in datasets:
        # Another fMRIPrep's components and outliers must not be mixed with this one's.
        is_rival = confounds is not None and dataset.fmriprep_version is not None
        found += [
            table.path
            for table in dataset.files(file.entities["sub"])
            if table.suffix in ("timeseries", "regressors")
            and table.extension == ".tsv"
            and (table.get("sub"), run_key(table)) == (file.get("sub"), run_key(file))
            and table.without((*_OF_THE_FORM, *_OF_THE_RAW_IMAGE)).items() <= file.entities.items()
            and table.get("task") == file.get("task")
            and table.path != confounds
            and not (is_rival and table.get("desc") == "confounds")
        ]
    return tuple(found)
