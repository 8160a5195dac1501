"""What each map means, in the words of its sidecar."""

from collections.abc import Collection

_EXCURSION_SET = (
    "1 in the largest set of a structure whose locations all pass the threshold with posterior "
    "probability 1 - alpha (alpha/2 a side for both directions). "
)
_TESTED_SET = (
    _EXCURSION_SET + "Only those of its connected parts are kept that overlap a region whose "
    "family-wise corrected p value is at most FWER."
)
_F_TEST = {
    "F": "The mean of the squared z values of the contrast's rows, made uncorrelated and smoothed.",
    "z": "The normal score with the same p value as F. The test of regions uses it.",
    "active": "1 in the regions whose family-wise corrected p value is at most FWER.",
}
_BAYESIAN = {
    "effect": "The posterior mean of the contrast.",
    "variance": "The posterior variance of the contrast.",
    "ppm": "The posterior probability that the effect passes the threshold, for each vertex alone.",
    "excursion": "The joint excursion function: the posterior probability that this vertex and all "
    "likelier ones in its structure pass the threshold.",
    "active": _EXCURSION_SET
    + "This is a posterior statement, not control of the family-wise error.",
    "fwer": "The p value of the region that the location lies in, corrected for the family-wise "
    "error over all structures and directions of the analysis; 1 outside any region.",
    "z": "The unsmoothed estimate, lightly smoothed, over its standard error, as a normal score. "
    "The test of regions uses it, and it owes nothing to the prior.",
    "mask": "1 where activation was looked for. The excursion sets and the family-wise error cover "
    "only these locations.",
    "n": "The number of participants with data at the location.",
    "prevalence": "Of the participants fitted at the vertex, the share who are active there.",
}
_CONJUNCTION = {
    "ppm": "The posterior probability that every contrast passes the threshold, for each vertex "
    "alone.",
    "excursion": "The joint excursion function: the posterior probability that every contrast "
    "passes the threshold at this vertex and at all likelier ones in its structure.",
    "fwer": "The largest of the contrasts' p values of the region that the location lies in, each "
    "corrected for the family-wise error; 1 outside any region.",
    "z": "Of the contrasts' z values, the one nearest to zero; 0 where their signs differ.",
}
_MASKED = " Only the locations in the mask are considered."
_CLASSICAL = {
    "effect": "The classical estimate, from the smoothed series.",
    "variance": "The square of the classical estimate's standard error.",
    "t": "The classical estimate over its standard error.",
    "p": "The uncorrected p value against zero; two-sided for the direction 'both'.",
    "fdr": "That p value, corrected for the structure's false discovery rate "
    "(Benjamini-Yekutieli).",
    "fwer": "That p value, corrected for the structure's family-wise error by permuting the "
    "prewhitened series.",
    "active": "1 where the t test against the threshold holds the structure's family-wise error "
    "at alpha.",
}
_POPULATION_F = (
    "The F statistic of the participants' smoothed estimates, weighted as in a mixed-effects "
    "model. For an F contrast of conditions it comes from Pillai's trace."
)
_CLASSICAL_GROUP_FWER = (
    "That p value, corrected for the structure's family-wise error by rotating the participants' "
    "weighted residuals."
)
MEAN_AR = "The participants' mean autoregressive coefficients, one map a lag. Give it to --ar-map."
GROUP_MODELS = {
    "population": (
        "The effect in the population that the participants were drawn from. It allows for the "
        "differences between people, so it generalises to new people."
    ),
    "joint": (
        "The average effect in these participants only; it does not generalise to new people. Each "
        "participant is shrunk toward zero, so where they share an effect it is underestimated, "
        "and the intervals are too narrow."
    ),
    "two-level": (
        "A second spatial model of the participants' posterior means. It smooths twice and ignores "
        "their uncertainty, so peaks are too low and regions too wide. Use it only for comparison."
    ),
    "two-level-sampled": (
        "The two-level model averaged over draws from the participants' posteriors. It carries "
        "their uncertainty but still smooths twice, and its regions are only approximate joint "
        "sets. Use it only for comparison."
    ),
    "classical": (
        "A t test at each vertex on the participants' smoothed classical estimates, each weighted "
        "by the inverse of its own variance plus that between participants. The error comes from "
        "the spread between participants, so it speaks of the population."
    ),
}


def meaning(statistic: str, method: str, beside: Collection[str]) -> str:
    """``beside`` are all the statistics of the same estimate."""
    is_masked = "mask" in beside and statistic in ("excursion", "fwer", "active")
    return _meaning(statistic, method, beside) + (_MASKED if is_masked else "")


def _meaning(statistic: str, method: str, beside: Collection[str]) -> str:
    if (statistic, method) == ("F", "population"):
        return _POPULATION_F
    if (statistic, method) == ("fwer", "classical") and "n" in beside:  # only a group has counts
        return _CLASSICAL_GROUP_FWER
    if "F" in beside:
        return (_BAYESIAN | _F_TEST)[statistic]
    if method == "classical":
        return (_BAYESIAN | _CLASSICAL)[statistic]
    if "effect" not in beside and statistic in _CONJUNCTION:
        return _CONJUNCTION[statistic]
    return _TESTED_SET if statistic == "active" and "fwer" in beside else _BAYESIAN[statistic]
