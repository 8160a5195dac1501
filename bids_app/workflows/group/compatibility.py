"""Whether stored fits are whole, current, and alike enough to be analysed together."""

import json
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from bids_app.derivatives.fits import stored_record
from bids_app.derivatives.names import Names
from bids_app.derivatives.outdated import changed_sources
from bids_app.derivatives.record import to_plain
from bids_app.errors import DataError, MissingInputError, SurfbayesError, UsageError
from bids_app.geometry.structure import SUBCORTEX
from bids_app.workflows.group.cohorts import Cohort, Member, listed
from bids_app.workflows.request import Request

# Settings that change what an effect or a hyperparameter means.
_BINDING = ("Scaling", "HRF", "HRFDerivatives", "Geometry", "Resample", "Hyperprior")
# Settings that only change how well it is estimated.
_ADVISORY = ("Confounds", "HighPass", "FDThreshold", "NoiseModel", "AROrder")
_AGAIN = "Run the participant level for them again."


class ChangedSourceError(DataError):
    """An input has changed since the analysis with these ``names`` was fitted."""

    def __init__(self, message: str, names: Names) -> None:
        super().__init__(message)
        self.names = names


def check_cohort(cohort: Cohort, request: Request) -> list[str]:
    """Raise an error that names the participants at fault, or return warnings."""
    structures = shared_structures(cohort, request)
    binding = {key: _setting(key) for key in _BINDING} | {
        "design": lambda result: result.record.shared_design,
        "hemispheres": lambda result: [s for s in result.record.structures if s != SUBCORTEX],
        "vertices": lambda result: [
            result.record.for_group.structures[name].vertices for name in structures
        ],
    }
    if request.classical:
        binding["ClassicalFWHM"] = _setting("ClassicalFWHM")
    for difference in _differences(cohort, binding):
        raise DataError(
            f"{difference} Fit everyone with the same settings, or choose the group with "
            "--participant-label."
        )
    _check_options(cohort, request)
    if not structures:
        raise DataError(
            f"The fits of {listed(cohort.results)} have no structure in common that --structures "
            f"{request.surface.structures} takes. Fit everyone with the same structures."
        )
    advisory = {key: _setting(key) for key in _ADVISORY} | {"HRFShift": _applied_shift}
    return [
        *_without_subcortex(cohort, request),
        *_check_stats_model(cohort, request),
        *_differences(cohort, advisory),
        *_fewer_runs(cohort),
    ]


def shared_structures(cohort: Cohort, request: Request) -> list[str]:
    """Those that every fit has, and that --structures takes."""
    first, *others = (result.record.for_group.structures for result in cohort.members)
    shared = [name for name in first if all(name in own for own in others)]
    return [name for name in shared if name != SUBCORTEX or request.surface.structures == "all"]


def _without_subcortex(cohort: Cohort, request: Request) -> Iterator[str]:
    lacking = [one for one in cohort.members if SUBCORTEX not in one.record.structures]
    if request.surface.structures == "all" and 0 < len(lacking) < len(cohort.members):
        yield (
            "The group maps cover the cortex alone, since the subcortex was not fitted for "
            f"{listed(str(one.record.participant) for one in lacking)}. To have it, run the "
            "participant level for them with --structures all."
        )


def _applied_shift(result: Member) -> float:
    """In seconds. Under --hrf-shift auto it is each participant's own."""
    timing, asked = result.record.timing, result.record.settings.hrf_shift
    return float(timing.applied if timing else 0 if asked == "auto" else asked)


def _fewer_runs(cohort: Cohort) -> Iterator[str]:
    for results in cohort.results.values():
        for record in (result.record for result in results if result.record.runs_left_out):
            yield (
                f"The fit of {record.names.prefix} leaves out {', '.join(record.runs_left_out)}, "
                "which an earlier one had. To have all runs, run the participant level with them."
            )


def _check_stats_model(cohort: Cohort, request: Request) -> list[str]:
    """The fits all have one design by now, so the first speaks for all."""
    first, path = next(iter(cohort.results.values()))[0], request.design.stats_model
    digest = first.record.shared_design["StatsModel"]
    if request.stats_model and request.stats_model.digest != digest:
        raise UsageError(
            f"{listed(cohort.results)} were not fitted with the Run node of {path}. Give the same "
            "--model to the participant level first."
        )
    if digest and not (path or request.group.formula):
        return [
            "The participants were fitted with a Stats Model, but without --model the group's "
            "design is the plain mean, whatever its Dataset node says."
        ]
    return []


def _setting(key: str) -> Callable[[Member], Any]:
    return lambda result: to_plain(result.record.settings)[key]


def check_sources(result: Member, request: Request) -> None:
    """Refuse a fit whose inputs can be reached, and have changed since."""
    if changed := changed_sources(result.record, request.bids_dir):
        raise ChangedSourceError(
            f"{changed[0]} has changed since sub-{result.record.participant} was fitted, so the "
            f"fit is out of date. {_AGAIN}",
            result.names,
        )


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
                    + _AGAIN
                )


def _differences(cohort: Cohort, properties: dict[str, Callable[[Member], Any]]) -> Iterator[str]:
    for name, read in properties.items():
        values = [
            (participant, json.dumps(read(result), sort_keys=True))
            for participant, results in cohort.results.items()
            for result in results
        ]
        usual = Counter(value for _, value in values).most_common(1)[0][0]
        if odd := [(participant, value) for participant, value in values if value != usual]:
            example = next(participant for participant, value in values if value == usual)
            yield (
                f"The fits differ in {name}: {' or '.join(dict.fromkeys(v for _, v in odd))} for "
                f"{listed(who for who, _ in odd)}, but {usual} for sub-{example}."
            )


def _check_options(cohort: Cohort, request: Request) -> None:
    """An option of the participant level cannot act here, so it must describe the stored fits."""
    design, noise, surface = request.design, request.noise, request.surface
    options = {
        "--hrf": ("HRF", design.hrf),
        "--hrf-derivatives": ("HRFDerivatives", design.hrf_derivatives),
        "--hrf-shift": ("HRFShift", design.hrf_shift),
        "--high-pass": ("HighPass", design.high_pass),
        "--fd-threshold": ("FDThreshold", design.fd_threshold),
        "--no-scaling": ("Scaling", noise.scale),
        "--ar-order": ("AROrder", noise.ar_order),
        "--noise-model": ("NoiseModel", noise.noise_model),
        "--hyperprior": ("Hyperprior", request.model.hyperprior),
        "--geometry": ("Geometry", surface.geometry),
        "--resample": ("Resample", surface.resample),
        "--classical-fwhm": ("ClassicalFWHM", request.fwhm),
    }
    # The group level can leave the voxels of a CIFTI out, but cannot add them.
    if surface.structures == "all" and cohort.members[0].record.format == "cifti":
        options["--structures"] = "Structures", "all"
    for option in sorted(options.keys() & set(request.given)):
        key, value = options[option]
        odd = [
            participant
            for participant, results in cohort.results.items()
            if any((_setting(key)(result) or 0) != (value or 0) for result in results)
        ]
        if odd:
            raise UsageError(
                f"{option} is not what {listed(odd)} were fitted with, and the group level cannot "
                "change that. Give it to the participant level first, or leave it out."
            )
