"""What each map means, in the words of its sidecar."""

_BAYESIAN = {
    "effect": "The posterior mean of the contrast.",
    "variance": "The posterior variance of the contrast.",
    "ppm": "The posterior probability that the effect passes the threshold, for each vertex alone.",
    "excursion": "The joint excursion function: the posterior probability that this vertex and all "
    "likelier ones in its hemisphere pass the threshold.",
    "active": "1 in the largest set of a hemisphere whose vertices all pass the threshold with "
    "posterior probability 1 - alpha (alpha/2 a side for both directions). This is a posterior "
    "statement, not control of the family-wise error.",
    "prevalence": "Of the participants fitted at the vertex, the share who are active there.",
}
_CLASSICAL = {
    "effect": "The classical estimate, from the smoothed series.",
    "variance": "The square of the classical estimate's standard error.",
    "t": "The classical estimate over its standard error.",
    "p": "The uncorrected p value against zero; two-sided for the direction 'both'.",
    "fdr": "That p value, corrected for the hemisphere's false discovery rate "
    "(Benjamini-Yekutieli).",
    "fwer": "That p value, corrected for the hemisphere's family-wise error by permuting the "
    "prewhitened series.",
    "active": "1 where the t test against the threshold holds the hemisphere's family-wise error "
    "at alpha.",
}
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
        "by the inverse of its variance. The error comes from the spread between participants, so "
        "it speaks of the population, if their true effects spread in proportion to their noise."
    ),
}


def meaning(statistic: str, method: str) -> str:
    return (_CLASSICAL if method == "classical" else _BAYESIAN)[statistic]
