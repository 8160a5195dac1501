"""A methods paragraph, written from what the records say was done."""

from collections import Counter
from collections.abc import Callable, Sequence

from markupsafe import Markup

from bids_app.derivatives.record import GroupRecord, ParticipantRecord, Record
from bids_app.geometry.structure import SUBCORTEX
from bids_app.glm.regressors import DERIVATIVES
from bids_app.reports import methods_data, noise_components, sections
from bids_app.reports import references as ref
from bids_app.reports.methods_contrasts import contrast_sentences, term_sentences
from bids_app.reports.methods_data import span
from bids_app.reports.methods_inference import (
    classical_sentence,
    group_model_sentences,
    inference_sentences,
    sandwich_sentence,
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
_MOST_VERSIONS = 3  # of a sentence, in a group whose participants differ
_HYPERPRIORS = {
    "default": "under weakly informative log-normal priors",
    "paper": "under standard normal priors on log κ and log τ",
    "flat": "by maximum marginal likelihood",
}


def participant_methods(record: ParticipantRecord, atlas: str = "") -> str:
    """Paragraphs, parted by blank lines. ``atlas`` is from ``atlas_sentences``."""
    data, model = _first_level([record])
    return _paragraphs(
        [_software(record), *data],
        [*model, *contrast_sentences(record)],
        [*inference_sentences(record), atlas, classical_sentence(record)],
        [write(record) for write in sections.INFERENCE_SENTENCES],
    )


def group_methods(
    record: GroupRecord, members: Sequence[ParticipantRecord], atlas: str = ""
) -> str:
    """``members`` are the participant-level records behind the group's."""
    data = ["[The participant level is not described: its results have changed.]"]
    model: list[str] = []
    if len(members) == len(record.fingerprints.fits):
        data, model = _first_level(members)
    group = [
        _group_design(record),
        *term_sentences(record),
        methods_data.participants_left_out(record),
        *group_model_sentences(record),
        *(write(record) for write in sections.GROUP_SENTENCES),
        sandwich_sentence(record),
    ]
    return _paragraphs(
        [_software(record), *data],
        [*model, *contrast_sentences(record)],
        group,
        [*inference_sentences(record), atlas],
        [write(record) for write in sections.INFERENCE_SENTENCES],
    )


def methods_html(text: str) -> Markup:
    return render("methods", paragraphs=text.split("\n\n"), references=ref.cited_in(text))


def _paragraphs(*parts: Sequence[str]) -> str:
    return "\n\n".join(filter(None, (" ".join(filter(None, part)) for part in parts)))


def _first_level(records: Sequence[ParticipantRecord]) -> tuple[list[str], list[str]]:
    """The sentences on the data, and those on the model."""

    def shared(*writers: Callable[[ParticipantRecord], str]) -> list[str]:
        return [_shared(write, records) for write in writers]

    data = [
        methods_data.data_sentence(records),
        methods_data.runs_left_out(records),
        *shared(methods_data.sessions_sentence, methods_data.dummy_scans_sentence),
        *shared(methods_data.motion_sentence),
        methods_data.volumes_left_out(records),
        *shared(methods_data.surface_sentence, methods_data.subcortex_sentence),
        methods_data.locations_sentence(records),
        *shared(_scaling),
    ]
    model = [
        *shared(_regressors),
        _timing(records),
        *shared(_nuisance),
        noise_components.noise_component_sentence(records),
        *shared(*sections.FIRST_LEVEL_SENTENCES, _noise, _prior, _adaptive_prior),
    ]
    return data, model


def _shared(write: Callable[[ParticipantRecord], str], members: Sequence[ParticipantRecord]) -> str:
    """The members' one sentence; or where they differ, each version with how many it is true of."""
    versions = Counter(map(write, members))
    if len(versions) == 1:
        return next(iter(versions))
    if len(versions) > _MOST_VERSIONS:
        text, count = versions.most_common(1)[0]
        return (
            f"{text} [This differs between participants: it is true of {count} of {len(members)}.]"
        )
    return " ".join(
        f"{text[:-1]} (in {count} of {len(members)} participant-level analyses)."
        for text, count in versions.most_common()
        if text
    )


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


def _timing(records: Sequence[ParticipantRecord]) -> str:
    starts = [round(run.start_time, 3) for record in records for run in record.runs]
    when = f"{span(starts)} s after" if any(starts) else "at"
    text = f"The regressors were sampled {when} the start of each volume."
    # Without a timing check, a shift that is left to the data stays at 0.
    given = [record.settings.hrf_shift for record in records]
    shifts = [
        record.timing.applied if record.timing else 0.0 if isinstance(own, str) else own
        for record, own in zip(records, given, strict=True)
    ]
    shift = f"{span(shifts)} s (positive is later)"
    if "fit" in given:
        return (
            f"{text} Provided that some region responded to the unshifted design, the responses "
            f"were shifted in time by the amount that fitted the participant best; the shift "
            f"was {shift}."
        )
    if "auto" in given and not any(shifts):
        return f"{text} Shifts of the responses in time were tried, and none was applied."
    if "auto" in given:
        return (
            f"{text} Where a participant's series fitted clearly better with the responses shifted "
            f"in time, the best shift was taken; it was {shift}."
        )
    return f"{text} The responses were shifted by {shift}." if any(shifts) else text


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
    names = [name for name in names if not name.startswith(noise_components.COLUMN)]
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
    return f"As nuisance terms, the model of each run included {listed(terms)}."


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
    text = f"The group analysis included {counted(len(record.participants), 'participant')}"
    if record.paired:
        text += ", each with the difference of session {} minus session {}".format(*record.paired)
    if record.formula:
        centred = [f"{name} was centred on {at:.4g}" for name, at in record.design.centred.items()]
        where = f", where {listed(centred)}" if centred else ""
        return f"{text}. Its design had the formula {record.formula}{where}."
    if record.terms or record.f_terms or len(record.design.columns) > 1:
        columns = listed(record.design.columns)
        text += f". Its design came from the BIDS Stats Model, with the columns {columns}"
        count = record.design.regressions
        return text + (f", and was fitted as {count} separate regressions." if count > 1 else ".")
    return f"{text}, and estimated their mean."
