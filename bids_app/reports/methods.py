"""A methods paragraph, written from what the records say was done."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from markupsafe import Markup

from bids_app.derivatives.record import GroupRecord, ParticipantRecord, Record
from bids_app.glm.regressors import DERIVATIVES
from bids_app.reports import references as ref
from bids_app.reports.page import counted, listed, render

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
_GROUP_MODELS = {
    "population": "The population model was a second spatial Bayesian GLM on the participants' "
    "unsmoothed estimates, with a between-participant variance at each vertex; its inference "
    "extends to the population.",
    "joint": f"The joint model ({ref.MEJIA.citation}) combined the participants' posteriors under "
    "shared hyperparameters; it describes these participants only, and its intervals do not allow "
    "for each participant's shrinkage toward zero.",
    "two-level": f"The two-level model ({ref.MEJIA.citation}) took the participants' posterior "
    "means as the data of a second spatial Bayesian GLM.",
    "two-level-sampled": f"The sampled two-level model ({ref.MEJIA.citation}) fitted a second "
    "spatial Bayesian GLM to draws from the participants' posteriors, and averaged the results.",
    "classical": "For comparison, a classical model weighted the participants' smoothed estimates "
    "by their inverse variances, and controlled the family-wise error in each hemisphere by "
    f"permutation ({ref.NICHOLS.citation}).",
}


def participant_methods(record: ParticipantRecord) -> str:
    sentences = [
        _software(record),
        _data([record]),
        *(write(record) for write in _FIRST_LEVEL),
        _uncertainty(record),
        _activation(record),
        _classical(record),
    ]
    return " ".join(filter(None, sentences))


def group_methods(record: GroupRecord, members: Sequence[ParticipantRecord]) -> str:
    """``members`` are the participant-level records behind the group's."""
    sentences = [_software(record)]
    if len(members) == len(record.fingerprints.fits):
        sentences += [_data(members), *(_shared(write, members) for write in _FIRST_LEVEL)]
    else:
        sentences.append("[The participant level is not described: its results have changed.]")
    sentences.append(_group_design(record))
    fitted = dict.fromkeys(maps.method for maps in record.maps)
    sentences += [_GROUP_MODELS[model] for model in fitted if model in _GROUP_MODELS]
    sentences += [_uncertainty(record), _activation(record)]
    return " ".join(filter(None, sentences))


def methods_html(write: Callable[..., str], *records: Any) -> Markup:
    text = write(*records)
    return render("methods", text=text, references=ref.cited_in(text))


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
    return (
        f"Task activation was estimated with surfbayes "
        f"{record.software_version}, which fits a spatial Bayesian general linear model (GLM) "
        f"on the cortical surface ({ref.MEJIA.citation})."
    )


def _data(records: Sequence[ParticipantRecord]) -> str:
    runs = [run for record in records for run in record.runs]
    count = _span(len(record.runs) for record in records)
    censored = sum(len(run.censored) for run in runs)
    total = sum(run.volumes for run in runs)
    return (
        f"The data were {count} run{'' if count == '1' else 's'} of "
        f"{_span(run.volumes for run in runs)} volumes "
        f"(TR {_span(run.repetition_time for run in runs)} s)"
        + (" for each participant and session" if len(records) > 1 else "")
        + (f"; {censored:,} of the {total:,} volumes were left out." if censored else ".")
    )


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
    given, sides = record.input, record.structures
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


def _scaling(record: Record) -> str:
    if record.settings.scaling:
        return "Each vertex's series was scaled to percent of its mean."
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
    variance = "one variance for all vertices" if pooled else "a variance for each vertex"
    if order == 0:
        return f"The noise was taken to be white in time, with {variance}."
    if settings.ar_map:
        source = "taken from a given map where it had values"
    else:
        source = (
            f"estimated from the residuals with a correction for bias ({ref.WORSLEY.citation}) and "
            + ("pooled over the hemisphere" if pooled else "smoothed along the surface")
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
        "Each regressor's effect had a Matérn Gaussian process prior, built on the mesh from a "
        f"stochastic partial differential equation ({ref.LINDGREN.citation}), whose range and "
        f"variance were estimated {_HYPERPRIORS[record.settings.hyperprior]}."
    )


_FIRST_LEVEL = (
    _dummy_scans,
    _censoring,
    _surface,
    _scaling,
    _regressors,
    _nuisance,
    _noise,
    _prior,
)


def _uncertainty(record: Record) -> str:
    settings = record.settings
    runs = ""
    if len(getattr(record, "runs", ())) > 1:
        runs = "The runs were combined in one model. "
        if settings.per_run:
            runs = "Each run had its own effects, under shared hyperparameters. "
    hyperparameters = "held the hyperparameters at their mode"
    if settings.integration == "laplace":
        hyperparameters = "integrated over a Laplace approximation of the hyperparameters"
    noise = "took the noise to be independent between vertices"
    if settings.uncertainty == "robust":
        noise = "took the spatial correlation of the noise from the residuals"
    return (
        f"{runs}Uncertainty came from {settings.draws:,} posterior draws "
        f"(seed {settings.seed}), which {hyperparameters} and {noise}."
    )


def _activation(record: Record) -> str:
    settings = record.settings
    unit = "% signal change" if settings.scaling else " in the data's units"
    thresholds = listed([f"{threshold:g}" for threshold in settings.thresholds]) + unit
    side = {
        "positive": "above the threshold",
        "negative": "below minus the threshold",
        "both": "above the threshold, or separately below minus the threshold,",
    }[settings.direction]
    tail = settings.alpha / (2 if settings.direction == "both" else 1)
    return (
        f"Active regions were excursion sets ({ref.BOLIN.citation}): in each hemisphere, a set of "
        f"vertices whose effects all lay {side} with a joint posterior probability of at least "
        f"{1 - tail:.10g}, at "
        f"{'thresholds' if len(settings.thresholds) > 1 else 'a threshold'} of {thresholds}."
    )


def _classical(record: Record) -> str:
    settings = record.settings
    if not settings.classical:
        return ""
    fwhm = settings.classical_fwhm
    series = f"series smoothed along the surface (FWHM {fwhm:g} mm)" if fwhm else "same series"
    return (
        f"For comparison, a classical GLM was fitted to the {series}; its t tests were corrected "
        f"in each hemisphere for the family-wise error by permutation ({ref.NICHOLS.citation}) at "
        f"{settings.alpha:g}, and for the false discovery rate ({ref.BENJAMINI.citation})."
    )


def _group_design(record: GroupRecord) -> str:
    text = f"The group analysis had {counted(len(record.participants), 'participant')}"
    if record.paired:
        text += ", each with the difference of session {} minus session {}".format(*record.paired)
    if record.formula:
        text += f", and the design {record.formula}"
    elif record.terms or len(record.design.columns) > 1:
        columns = "; ".join(record.design.columns)
        text += f", and the design of the BIDS Stats Model, with the columns {columns}"
        if (count := record.design.regressions) > 1:
            text += f", fitted as {count} separate regressions"
    return f"{text}."
