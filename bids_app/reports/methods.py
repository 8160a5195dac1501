"""A methods paragraph, written from what the records say was done."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from markupsafe import Markup

from bids_app.derivatives.record import GroupRecord, ParticipantRecord, Record
from bids_app.geometry.structure import SUBCORTEX
from bids_app.glm.regressors import DERIVATIVES
from bids_app.reports import references as ref
from bids_app.reports import sections
from bids_app.reports.methods_inference import (
    classical_sentence,
    group_model_sentences,
    inference_sentences,
)
from bids_app.reports.page import render
from bids_app.wording import counted, listed

_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_MOTION_TERMS = {
    "": "the six motion parameters",
    "_derivative1": "their temporal derivatives",
    "_power2": "their squares",
    "_derivative1_power2": "the squares of their derivatives",
}
_RESPONSES = {
    "spm": f"the canonical SPM haemodynamic response function ({ref.FRISTON.citation})",
    "glover": f"the Glover haemodynamic response function ({ref.GLOVER.citation})",
}
_HYPERPRIORS = {
    "default": "under weakly informative log-normal priors",
    "paper": "under standard normal priors on log κ and log τ",
    "flat": "by maximum marginal likelihood",
}


def participant_methods(record: ParticipantRecord) -> str:
    sentences = [
        _software(record),
        *_first_level([record]),
        *inference_sentences(record),
        classical_sentence(record),
    ]
    return " ".join(filter(None, sentences))


def group_methods(record: GroupRecord, members: Sequence[ParticipantRecord]) -> str:
    """``members`` are the participant-level records behind the group's."""
    sentences = [_software(record)]
    if len(members) == len(record.fingerprints.fits):
        sentences += _first_level(members)
    else:
        sentences.append("[The participant level is not described: its results have changed.]")
    sentences += [
        _group_design(record),
        *group_model_sentences(record),
        *(write(record) for write in sections.GROUP_SENTENCES),
        *inference_sentences(record),
    ]
    return " ".join(filter(None, sentences))


def methods_html(write: Callable[..., str], *records: Any) -> Markup:
    text = write(*records)
    return render("methods", text=text, references=ref.cited_in(text))


def _first_level(records: Sequence[ParticipantRecord]) -> list[str]:
    def shared(*writers: Callable[[ParticipantRecord], str]) -> list[str]:
        return [_shared(write, records) for write in writers]

    return [
        _data(records),
        _unsteady(records),
        *shared(_sessions, _dummy_scans, _censoring, _surface, _subcortex, _scaling, _regressors),
        _timing(records),
        *shared(_nuisance, *sections.FIRST_LEVEL_SENTENCES, _noise, _prior, _adaptive_prior),
    ]


def _shared(write: Callable[[ParticipantRecord], str], members: Sequence[ParticipantRecord]) -> str:
    """The members' one sentence; or where they differ, each version with how many it is true of."""
    versions = Counter(map(write, members))
    if len(versions) == 1:
        return next(iter(versions))
    return " ".join(
        f"{text[:-1]} (in {count} of {len(members)} participant-level analyses)."
        for text, count in versions.most_common()
        if text
    )


def _span(values: Iterable[float]) -> str:
    low, *higher = sorted(set(values))
    return f"{low:g} to {higher[-1]:g}" if higher else f"{low:g}"


def _software(record: Record) -> str:
    places = dict.fromkeys(
        "in the subcortex and cerebellum" if name == SUBCORTEX else "on the cortical surface"
        for name in record.structures
    )
    return (
        f"Task activation was estimated with surfbayes "
        f"{record.software_version}, which fitted a general linear model (GLM) with spatial "
        f"Bayesian priors ({ref.MEJIA.citation}) {listed(list(places))}."
    )


def _data(records: Sequence[ParticipantRecord]) -> str:
    runs = [run for record in records for run in record.runs]
    count = _span(len(record.runs) for record in records)
    censored = sum(len(run.censored) for run in runs)
    pooled = any(record.settings.pool_sessions for record in records)
    total = sum(run.volumes for run in runs)
    return (
        f"The data were {count} run{'' if count == '1' else 's'} of "
        f"{_span(run.volumes for run in runs)} volumes "
        f"(TR {_span(run.repetition_time for run in runs)} s)"
        + (f" for each participant{'' if pooled else ' and session'}" if len(records) > 1 else "")
        + (f"; {censored:,} of the {total:,} volumes were left out." if censored else ".")
    )


def _unsteady(records: Sequence[ParticipantRecord]) -> str:
    count = sum(len(run.unsteady) for record in records for run in record.runs)
    if not count:
        return ""
    return (
        f"These included {counted(count, 'unsteady volume')} at the start of a run, found by a "
        "residual variance far above that of the other volumes."
    )


def _sessions(record: ParticipantRecord) -> str:
    count = len({run.session for run in record.runs})
    return f"The runs of {count} sessions were fitted together." if count > 1 else ""


def _timing(records: Sequence[ParticipantRecord]) -> str:
    starts = [round(run.start_time, 3) for record in records for run in record.runs]
    text = f"Each volume was modelled {_span(starts)} s after its acquisition began."
    # Without a timing check, auto shifts nothing.
    given = [record.settings.hrf_shift for record in records]
    shifts = [
        record.timing.applied if record.timing else 0.0 if own == "auto" else own
        for record, own in zip(records, given, strict=True)
    ]
    shift = f"{_span(shifts)} s (positive is later)"
    if "auto" in given:
        return (
            f"{text} Where the series fitted clearly better with the responses shifted in time, "
            f"the best shift was taken for the participant; the shift was {shift}."
        )
    return f"{text} The responses were shifted by {shift}." if any(shifts) else text


def _dummy_scans(record: Record) -> str:
    count = record.settings.dummy_scans
    return f"Each run began with {counted(count, 'dummy scan')}." if count else ""


def _censoring(record: Record) -> str:
    limit = record.settings.fd_threshold
    if limit is None:
        return ""
    return (
        f"Volumes with a framewise displacement ({ref.POWER.citation}) above {limit:g} mm "
        "were censored."
    )


def _surface(record: ParticipantRecord) -> str:
    given = record.input
    sides = {name: own for name, own in record.structures.items() if name != SUBCORTEX}
    if not sides:
        return ""
    which = {"L": "The left hemisphere", "R": "The right hemisphere"}.get("".join(sides))
    space = " ".join(filter(None, (record.space, record.density)))
    meshes = " or ".join(dict.fromkeys(side.geometry for side in sides.values()))
    text = f"{which or 'Each hemisphere'} was fitted in {space} space, on {meshes}."
    if given.kind != "volume":
        return text
    return (
        f"The volumes, in {given.space} space, were brought to the surface by averaging between "
        f"the white and pial surfaces. {text}"
    )


def _subcortex(record: Record) -> str:
    if SUBCORTEX not in record.structures:
        return ""
    return (
        "The voxels of the subcortex and cerebellum were fitted as one three-dimensional lattice, "
        "which linked neighbours only within the same CIFTI structure."
    )


def _scaling(record: Record) -> str:
    if record.settings.scaling:
        return "Each location's series was scaled to percent of its mean."
    return "The series were kept in their own units."


def _regressors(record: Record) -> str:
    settings = record.settings
    response = _RESPONSES.get(settings.hrf, f"the {settings.hrf} response function")
    if settings.stats_model:
        return (
            f"The regressors ({', '.join(record.fields)}) were built as a BIDS Stats Model "
            f"specified, with {response}."
        )
    return (
        f"The events of each condition ({', '.join(record.fields)}) were convolved with "
        f"{response}, and scaled so that one event of the median duration peaked at 1."
    )


def _nuisance(record: ParticipantRecord) -> str:
    settings = record.settings
    names = list(dict.fromkeys(name for run in record.runs for name in run.nuisance))
    drifts = [name for name in names if name.startswith("drift_")]
    derived = {f"{field}_{kind}" for field in record.fields for kind in DERIVATIVES}
    terms = ["a baseline"]
    if "drift_linear" in drifts:
        terms.append("linear and quadratic trends")
    elif drifts:
        terms.append(f"a cosine basis (cut-off {settings.high_pass:g} s)")
    if derived & set(names):
        kinds = "temporal and dispersion" if settings.hrf_derivatives == 2 else "temporal"
        terms.append(f"the {kinds} derivatives of the responses")
    terms += confound_terms([name for name in names if name not in {*drifts, *derived}])
    return f"Each run's nuisance terms were {listed(terms)}."


def confound_terms(names: list[str]) -> list[str]:
    """The confounds in words. Numbered columns, whose count varies by run, go by their stem."""
    terms = []
    if set(_MOTION) <= set(names):
        for suffix, words in _MOTION_TERMS.items():
            columns = {name + suffix for name in _MOTION}
            if columns <= set(names):
                terms.append(words)
                names = [name for name in names if name not in columns]
    stems: dict[str, list[str]] = {}
    for name in names:
        stems.setdefault(name[:-2].rstrip("_") if name[-2:].isdigit() else name, []).append(name)
    for stem, own in stems.items():
        terms.append(own[0] if len(own) == 1 else f"up to {len(own)} {stem} columns")
    return terms


def _noise(record: ParticipantRecord) -> str:
    settings = record.settings
    order, pooled = settings.ar_order, settings.noise_model == "global"
    variance = "one variance for all locations" if pooled else "a variance for each location"
    if order == 0:
        return f"The noise was taken to be white in time, with {variance}."
    if settings.ar_map:
        source = "taken from a given map where it had values"
    else:
        source = (
            f"estimated from the residuals with a correction for bias ({ref.WORSLEY.citation}) and "
            + ("pooled over each structure" if pooled else "smoothed within each structure")
        )
    # The order follows the repetition time, and the record holds the highest.
    mixed = len({run.repetition_time for run in record.runs}) > 1
    model = f"an AR model of order at most {order}" if mixed else f"an AR({order}) model"
    return (
        f"The series were prewhitened with {model} whose coefficients were {source}, "
        f"with {variance}."
    )


def _prior(record: Record) -> str:
    return (
        "Each regressor's effect had a Matérn Gaussian process prior, built from a "
        f"stochastic partial differential equation ({ref.LINDGREN.citation}), whose range and "
        f"variance were estimated {_HYPERPRIORS[record.settings.hyperprior]}."
    )


def _adaptive_prior(record: Record) -> str:
    if record.settings.prior != "adaptive":
        return ""
    return (
        "The prior was adaptive: its standard deviation was rescaled at each location by how far "
        "the power of a smoothed pilot map exceeded that of its noise in the surroundings, and "
        "the posterior draws were widened for the uncertainty of that scale."
    )


def _group_design(record: GroupRecord) -> str:
    text = f"The group analysis had {counted(len(record.participants), 'participant')}"
    if record.paired:
        text += ", each with the difference of session {} minus session {}".format(*record.paired)
    if record.formula:
        text += f", and the design {record.formula}"
    elif record.terms or record.f_terms or len(record.design.columns) > 1:
        columns = "; ".join(record.design.columns)
        text += f", and the design of the BIDS Stats Model, with the columns {columns}"
        if (count := record.design.regressions) > 1:
            text += f", fitted as {count} separate regressions"
    return f"{text}."
