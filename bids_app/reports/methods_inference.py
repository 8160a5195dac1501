"""The part of a methods paragraph that goes from the fits to the active regions."""

from bids_app.derivatives.record import GroupRecord, Record
from bids_app.geometry.structure import SUBCORTEX
from bids_app.group.first_level import SMOOTHING_MM
from bids_app.group.mixed_effects import LEAST_COVERAGE
from bids_app.group.unequal import POOLING_MM
from bids_app.inference import nulls
from bids_app.reports import references as ref
from bids_app.reports.source import Source, is_tested
from bids_app.wording import listed

_GROUP_MODELS = {
    "population": "The population model was a second spatial Bayesian GLM on the participants' "
    "unsmoothed estimates. At each location it weighed a participant by their first-level "
    "precision together with the variance between participants, as a mixed-effects model does, so "
    "its inference extends to the population.",
    "joint": f"The joint model ({ref.MEJIA.citation}) combined the participants' posteriors under "
    "shared hyperparameters; it describes these participants only, and its intervals do not allow "
    "for each participant's shrinkage toward zero.",
    "two-level": f"The two-level model ({ref.MEJIA.citation}) took the participants' posterior "
    "means as the data of a second spatial Bayesian GLM.",
    "two-level-sampled": f"The sampled two-level model ({ref.MEJIA.citation}) fitted a second "
    "spatial Bayesian GLM to draws from the participants' posteriors, and averaged the results.",
    "classical": "For comparison, a classical model tested the participants' smoothed estimates at "
    "each location, with mixed-effects weights. It controlled the family-wise error within each "
    "structure by the largest statistic in random rotations of the residuals.",
}
# Release 0.1 weighed participants otherwise, and its records are still described as they were made.
_FIRST_RELEASE = {
    "population": "The population model was a second spatial Bayesian GLM on the participants' "
    "unsmoothed estimates, with a between-participant variance at each vertex; its inference "
    "extends to the population.",
    "classical": "For comparison, a classical model weighted the participants' smoothed estimates "
    "by their inverse variances, and controlled the family-wise error in each hemisphere by "
    f"permutation ({ref.NICHOLS.citation}).",
}


def inference_sentences(record: Record) -> list[str]:
    """Some are empty."""
    return [
        write(record) for write in (_uncertainty, _activation, _untested, _region_test, _f_tests)
    ]


def group_model_sentences(record: GroupRecord) -> list[str]:
    known = _GROUP_MODELS | (_FIRST_RELEASE if record.format_version == 1 else {})
    fitted = dict.fromkeys(maps.method for maps in record.maps)
    sentences = []
    for model in (model for model in known if model in fitted):
        sentences.append(known[model])
        if record.settings.prior == "adaptive" and model == "population":
            sentences.append(
                "Its prior was adaptive, with a local standard deviation taken from a smoothed "
                "pilot map."
            )
        elif record.settings.prior == "adaptive" and model != "classical":
            sentences.append("Its prior had one variance throughout each structure.")
    if counted := list(dict.fromkeys(maps.method for maps in record.maps if "n" in maps.files)):
        sentences.append(
            f"The {_models(counted)} covered each location "
            f"at which at least {LEAST_COVERAGE:.0%} of the participants had data."
        )
    return sentences


def sandwich_sentence(record: GroupRecord) -> str:
    """Only the estimate for unequal or linked rows has fractional degrees of freedom."""
    models = dict.fromkeys(
        maps.method
        for maps in record.maps
        for own in maps.summary.values()
        if own.spread and isinstance(own.degrees_of_freedom, float)
    )
    if not models:
        return ""
    return (
        f"In the {_models(list(models))}, the variance components were estimated by restricted "
        "maximum likelihood. Standard errors were corrected by the ratio of a cluster-robust "
        f"(sandwich) variance to the model's, pooled over {POOLING_MM:g} mm, with Satterthwaite's "
        "degrees of freedom."
    )


def _models(names: list[str]) -> str:
    return f"{listed(names)} model{'s' if len(names) > 1 else ''}"


def _each_structure(record: Record) -> str:
    if SUBCORTEX not in record.structures:
        return "each hemisphere"
    return "each hemisphere and the subcortex" if len(record.structures) > 1 else "the subcortex"


def _uncertainty(record: Record) -> str:
    settings = record.settings
    runs = ""
    if len(getattr(record, "runs", ())) > 1:
        separate = settings.per_run or any(maps.run for maps in record.maps)
        if not separate or any(not maps.run for maps in record.maps):
            runs = "The runs were combined in one model. "
        if separate:
            also = "also " if runs else ""
            runs += f"Each run {also}had its own effects, under shared hyperparameters. "
    hyperparameters = "held the hyperparameters at their mode"
    if settings.integration == "laplace":
        hyperparameters = "integrated over a Laplace approximation of the hyperparameters"
    noise = "took the noise to be independent between locations"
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
        f"Activation was defined by excursion sets ({ref.BOLIN.citation}) at "
        f"{'thresholds' if len(settings.thresholds) > 1 else 'a threshold'} of {thresholds}. In "
        f"{_each_structure(record)}, such a set held the locations whose effects all lay {side} "
        f"with a joint posterior probability of at least {1 - tail:.10g}."
    )


def _untested(record: Record) -> str:
    settings, sentences = record.settings, []
    if other := {"positive": "Negative", "negative": "Positive"}.get(settings.direction):
        sentences.append(f"{other} effects were not tested.")
    if settings.mask:
        sentences.append(
            f"The excursion sets and the family-wise test covered only the mask {settings.mask}; "
            "the fit did not depend on it."
        )
    return " ".join(sentences)


def _region_test(record: Record) -> str:
    tested = list(dict.fromkeys(maps.method for maps in record.maps if is_tested(maps)))
    if not tested:
        return "These sets were not tested for the family-wise error."
    which = f"For the {_models(tested)}, a" if isinstance(record, GroupRecord) else "A"
    return (
        f"{which} connected part of a set was kept only if it overlapped a cluster with a "
        f"family-wise corrected p of at most {record.settings.fwer:g}. {_clusters(record)}"
    )


def _clusters(record: Record) -> str:
    directions = record.settings.activation.signs
    sizes = {"structures": record.structures, "directions": directions}
    family = listed([name for name, members in sizes.items() if len(members) > 1])
    if record.settings.mask:
        family = family.replace("structures", "structures that the mask touched")
    correction = f", with a correction for the number of {family} ({ref.SIDAK.citation})"
    scores = f"Their mass ({ref.BULLMORE.citation}) was compared"
    if _weighs_height(record):
        scores = (
            f"Their height and their mass ({ref.BULLMORE.citation}){_broad_map(record)} were each "
            "compared"
        )
    text = (
        f"Clusters were formed at z > {nulls.THRESHOLD:g} from the estimates without the spatial "
        f"prior, {_smoothing(record)}. {scores} with the largest in {nulls.NULL_FIELDS:,} null "
        f"fields drawn from the residuals{correction if family else ''}."
    )
    if _weighs_height(record):
        text += " The lesser of the two p values was corrected for that choice on the same fields."
    return text


def _weighs_height(record: Record) -> bool:
    """The test has done so for as long as it has written its z map."""
    return any(is_tested(maps) and "z" in maps.files for maps in record.maps)


def _broad_map(record: Record) -> str:
    broad = f"the latter after a further {nulls.BROAD_MM:g} mm of smoothing"
    if not isinstance(record, GroupRecord):
        return f", {broad},"
    has_joint = any(maps.method == "joint" for maps in record.maps)
    return f", for the joint model {broad}," if has_joint else ""


def _smoothing(record: Record) -> str:
    own = f"smoothed until their noise had a FWHM of at least {nulls.SMOOTHNESS_MM:g} mm"
    if not isinstance(record, GroupRecord):
        return own
    shared = f"smoothed by about {SMOOTHING_MM:g} mm (FWHM)"
    models = {maps.method for maps in record.maps} - {"classical", "prevalence"}
    if "joint" not in models:
        return shared
    return own if models == {"joint"} else f"{shared} or, for the joint model, {own}"


def _f_tests(record: Record) -> str:
    if not any(maps.is_f_test for maps in record.maps):
        return ""
    fwer = record.settings.fwer
    active = "clusters, which were not tested for the family-wise error"
    if fwer < 1:
        active = f"clusters with a family-wise corrected p of at most {fwer:g}"
    described = any(map(is_tested, record.maps))
    by_mass = ", by their mass alone" if fwer < 1 and _weighs_height(record) else ""
    methods = {maps.method for maps in record.maps if maps.is_f_test}
    how = "was the mean of the squared z values of its rows, once they had been made uncorrelated"
    if methods == {"population"}:
        how = "came from Pillai's trace"
    elif "population" in methods:
        how = f"came from Pillai's trace in the population model, and otherwise {how}"
    return f"The statistic of an F test {how}. Its active regions were its {active}{by_mass}." + (
        "" if described or fwer == 1 else f" {_clusters(record)}"
    )


def atlas_sentences(source: Source) -> str:
    """Unlike the rest, these follow from the tables: the record does not say what they hold."""
    if not source.atlas_title:
        return ""
    text = f"Peaks were named by {source.atlas_title}."
    parcels = source.tables_of("parcels")
    if not parcels:
        return text
    if "p_holm" not in parcels[0]:
        return f"{text} The mean effect in each parcel took its 95% interval from the joint draws."
    return (
        f"{text} The mean effect in each parcel was taken from the estimates without the spatial "
        "prior, with a t interval, and a p value corrected over the parcels by Holm's method."
    )


def classical_sentence(record: Record) -> str:
    settings = record.settings
    if not settings.classical:
        return ""
    fwhm = settings.classical_fwhm
    how = "within each structure" if SUBCORTEX in record.structures else "along the surface"
    series = f"series smoothed {how} (FWHM {fwhm:g} mm)" if fwhm else "same series"
    return (
        f"For comparison, a classical GLM was fitted to the {series}; its t tests were corrected "
        f"in {_each_structure(record)} for the family-wise error by permutation "
        f"({ref.NICHOLS.citation}) at {settings.alpha:g}, and for the false discovery rate "
        f"({ref.BENJAMINI.citation})."
    )
