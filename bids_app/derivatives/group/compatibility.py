"""Whether stored fits are whole, current, and alike enough to be analysed together."""

import json
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from bids_app.derivatives.fits import stored_record
from bids_app.derivatives.group.cohorts import Cohort, Member, subjects
from bids_app.derivatives.group.contrasts import condition_peaks, conditions_of
from bids_app.derivatives.group.rows import replaced_meanwhile
from bids_app.derivatives.names import Names
from bids_app.derivatives.outdated import changed_sources, renewal
from bids_app.derivatives.record import GroupRecord, ParticipantRecord, to_plain
from bids_app.derivatives.results import read_result
from bids_app.derivatives.volumes import on_other_voxels
from bids_app.design.covariates import row_name
from bids_app.design.statsmodel import StatsModel
from bids_app.errors import DataError, MissingInputError, SurfbayesError, UsageError
from bids_app.formats.spelling import check_spelling, plain_spelling
from bids_app.geometry.structure import SUBCORTEX
from bids_app.group.scales import check_scales

# Settings that change what an effect or a hyperparameter means.
_BINDING = ("Scaling", "HRF", "HRFDerivatives", "Geometry", "Resample", "Hyperprior")
# Settings that only change how well it is estimated.
_ADVISORY = ("Confounds", "HighPass", "FDThreshold", "NoiseModel", "AROrder")

_Property = Callable[[ParticipantRecord], Any]


class ChangedSourceError(DataError):
    """An input has changed since the analysis with these ``names`` was fitted."""

    def __init__(self, message: str, names: Names) -> None:
        super().__init__(message)
        self.names = names


def shared_structures(cohort: Cohort, asked: str) -> tuple[list[str], list[str]]:
    """The structures that every fit has and --structures takes, and a warning of a lost one."""
    first, *others = (record.for_group.structures for record in cohort.records)
    shared = [name for name in first if all(name in own for own in others)]
    if asked != "all":
        return [name for name in shared if name != SUBCORTEX], []
    lacking = [str(one.participant) for one in cohort.records if SUBCORTEX not in one.structures]
    if not lacking and (odd := on_other_voxels(cohort.members)):
        return [name for name in shared if name != SUBCORTEX], [
            f"The group maps cover the cortex alone, since the subcortex of {subjects(odd)} lies "
            "on other voxels than the rest. To have it, fit everyone from volumes in one MNI152 "
            "space (--space), at one resolution and with the same labels."
        ]
    if not 0 < len(lacking) < len(cohort.records):
        return shared, []
    return shared, [
        "The group maps cover the cortex alone, since the subcortex was not fitted for "
        f"{subjects(lacking)}. To have it, run the participant level for them with "
        "--structures all."
    ]


def check_alike(cohort: Cohort, structures: Sequence[str], *, classical: bool) -> list[str]:
    """Raise an error that names the participants at fault, or return warnings."""
    binding = {key: _setting(key) for key in _BINDING} | {
        "design": lambda record: record.shared_design,
        "hemispheres": lambda record: [name for name in record.structures if name != SUBCORTEX],
        "vertices": lambda record: [record.for_group.structures[s].vertices for s in structures],
    }
    if classical:
        binding["ClassicalFWHM"] = _setting("ClassicalFWHM")
    for difference in _differences(cohort, binding):
        raise DataError(
            f"{difference} Fit everyone with the same settings, or choose the group with "
            "--participant-label."
        )
    if not structures:
        raise DataError(
            f"The fits of {subjects(cohort.results)} have no structure in common that --structures "
            "takes. Fit everyone with the same structures."
        )
    _check_conditions(cohort.records)
    advisory = {key: _setting(key) for key in _ADVISORY} | {"HRFShift": _shared_shift}
    releases = _differences(cohort, {"the release that made them": _release})
    peaks = {
        f"{r.names.prefix} ({_events_file(r).name})": condition_peaks(r) for r in cohort.records
    }
    return [
        *check_scales(peaks),
        *_differences(cohort, advisory),
        *(
            f"{text} Releases differ in their methods, so fit everyone with one."
            for text in releases
        ),
        *_partly_denoised(cohort),
        *_fewer_runs(cohort),
    ]


def _setting(key: str) -> _Property:
    return lambda record: to_plain(record.settings)[key]


def _release(record: ParticipantRecord) -> str:
    return ".".join(record.software_version.split(".")[:2])


def applied_shift(record: ParticipantRecord) -> float:
    """In seconds. Unless --hrf-shift was a number, it is each participant's own."""
    if record.timing:
        return float(record.timing.applied)
    asked = record.settings.hrf_shift
    return 0.0 if isinstance(asked, str) else float(asked)


def _shared_shift(record: ParticipantRecord) -> float | str:
    """Under --hrf-shift fit, the participants' shifts are meant to differ."""
    return "fit" if record.settings.hrf_shift == "fit" else applied_shift(record)


def _differences(cohort: Cohort, properties: Mapping[str, _Property]) -> Iterator[str]:
    by_session = len(cohort.records) > len(cohort.results)
    names = [
        row_name(str(r.participant), r.session if by_session else None) for r in cohort.records
    ]
    for what, read in properties.items():
        values = [json.dumps(read(record), sort_keys=True) for record in cohort.records]
        usual = Counter(values).most_common(1)[0][0]
        if odd := {name: own for name, own in zip(names, values, strict=True) if own != usual}:
            yield (
                f"The fits differ in {what}: {' or '.join(dict.fromkeys(odd.values()))} for "
                f"{', '.join(odd)}, but {usual} for {names[values.index(usual)]}."
            )


def _events_file(record: ParticipantRecord) -> Path:
    """The first of an analysis's events files, or of HCP's EV files; else its record."""
    paths = map(Path, record.sources)
    events = (path for path in paths if "events" in path.name or path.parent.name == "EVs")
    return next(events, Path(record.names.record))


def _check_conditions(records: Sequence[ParticipantRecord]) -> None:
    """Refuse ``face`` in one participant and ``Face`` in another, unless someone has both."""
    conditions = [list(dict.fromkeys(conditions_of(record).values())) for record in records]
    spelled = {
        name: _events_file(record)
        for record, own in zip(records, conditions, strict=True)
        for name in own
    }
    alike = Counter((n, plain_spelling(name)) for n, own in enumerate(conditions) for name in own)
    distinct = {plain for (_, plain), count in alike.items() if count > 1}
    levels = [
        (name, path) for name, path in spelled.items() if plain_spelling(name) not in distinct
    ]
    check_spelling(levels, "the conditions", remedy="Then fit that participant again.")


def _partly_denoised(cohort: Cohort) -> Iterator[str]:
    denoised = [str(record.participant) for record in cohort.records if record.settings.denoise]
    if 0 < len(denoised) < len(cohort.records):
        yield (
            f"Only the fits of {subjects(denoised)} were made with --denoise. It also lowers a "
            "widespread response, so it can pass for a difference between participants or "
            "sessions. Fit everyone with it, or everyone without."
        )


def _fewer_runs(cohort: Cohort) -> Iterator[str]:
    for record in (record for record in cohort.records if record.runs_left_out):
        yield (
            f"The fit of {record.names.prefix} leaves out {', '.join(record.runs_left_out)}, "
            "which an earlier one had. To have all runs, run the participant level with them."
        )


def check_options(cohort: Cohort, given: Mapping[str, tuple[str, Any]]) -> None:
    """An option of the participant level cannot act here, so it must describe the stored fits.

    ``given`` has, by option, its key in the record's settings and its value.
    """
    for option, (key, value) in given.items():
        odd = [
            str(r.participant) for r in cohort.records if (_setting(key)(r) or 0) != (value or 0)
        ]
        if odd:
            raise UsageError(
                f"{option} is not what {subjects(odd)} were fitted with, and the group level "
                "cannot change that. Give it to the participant level first, or leave it out."
            )


def check_stats_model(cohort: Cohort, model: StatsModel | None, formula: str | None) -> list[str]:
    """The fits must have passed ``check_alike``, so that the first speaks for all."""
    digest = cohort.records[0].shared_design["StatsModel"]
    if model and model.digest != digest:
        raise UsageError(
            f"{subjects(cohort.results)} were not fitted with the Run node of {model.path}. Give "
            "the same --model to the participant level first."
        )
    if digest and not (model or formula):
        return [
            "The participants were fitted with a Stats Model, but without --model the group's "
            "design is the plain mean, whatever its Dataset node says."
        ]
    return []


def check_sources(result: Member, bids_dir: Path) -> None:
    """Refuse a fit whose inputs can be reached, and have changed since."""
    if changed := changed_sources(result.record, bids_dir):
        raise ChangedSourceError(
            f"{changed[0]} has changed since sub-{result.record.participant} was fitted, so the "
            f"fit is out of date. {renewal(result)}",
            result.names,
        )


def unchanged_members(
    group: GroupRecord, record_files: Sequence[str], bids_dir: Path | None = None
) -> list[Member]:
    """The results behind a group, which must still be those that it was planned with.

    With ``bids_dir``, so must the inputs that they were fitted to.
    """
    members = []
    for path in map(Path, record_files):
        try:
            result = read_result(path)
        except MissingInputError as error:
            raise replaced_meanwhile(f"{path} was removed") from error
        keys, prefix = result.record.fingerprints, result.names.prefix
        fit, classical = group.fingerprints.fits[prefix]
        if keys.fit != fit or (group.settings.classical and keys.classical != classical):
            raise replaced_meanwhile(f"{prefix} was fitted again")
        if result.outdated:
            raise replaced_meanwhile(f"{prefix} was found to be out of date")
        if bids_dir and (changed := changed_sources(result.record, bids_dir)):
            raise replaced_meanwhile(f"{changed[0]} changed")
        members.append(result)
    return members


def check_stored(result: Member, *, classical: bool) -> None:
    """Refuse a participant's fits unless they are those that the record describes."""
    try:
        _check_stored(result, classical)
    except SurfbayesError as error:
        raise type(error)(f"sub-{result.record.participant}: {error}") from error


def _check_stored(result: Member, classical: bool) -> None:
    if result.outdated:
        raise DataError(result.outdated)
    keys = result.record.fingerprints
    for structure in result.record.for_group.structures.values():
        fits: dict[str, tuple[str | None, str | None]] = {"bayesian": (structure.fit, keys.fit)}
        if classical:
            fits["classical"] = structure.classical_fit, keys.classical
        for method, (name, key) in fits.items():
            if name is None:
                raise MissingInputError(
                    f"{result.path.parent} holds no classical fit. Run the participant level with "
                    "--classical first; the Bayesian fit is kept."
                )
            if stored_record(result.file(name), method).fingerprint != key:
                raise DataError(
                    f"{result.file(name)} is not the fit that {result.path.name} describes. "
                    + renewal(result)
                )
