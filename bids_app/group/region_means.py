"""The group's regression of people's means over regions, each region by itself.

The variance components come from REML. There are no surroundings to pool over, so where spreads
may differ or rows are linked, the error is the sandwich's, on its own degrees of freedom. For two
groups of equally precise people that is Welch's test, and for two sessions the paired t test.
"""

import numpy as np

from bids_app.group.contrasts import FEWEST_DOF, row_basis
from bids_app.group.covariance import TINY, Components
from bids_app.group.dependence import INDEPENDENT, Dependence
from bids_app.group.mixed_effects import FirstLevel
from bids_app.group.sandwich import Terms, design_dof
from bids_app.group.unequal import needs_sandwich

_AT_ONCE = 2**16  # rows times regions


def regress_means(
    means: np.ndarray,
    variances: np.ndarray,
    design: np.ndarray,
    weights: np.ndarray,
    dependence: Dependence = INDEPENDENT,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A term's estimate, standard error and degrees of freedom in each of R regions.

    ``means`` and their first-level ``variances`` are N x R; either is not finite where a row lacks
    a region. ``design`` is N x P, and ``weights`` (N) are the term's least-squares weights. The
    results are NaN where fewer than 80% of the rows have the region, or too few for the design.
    """
    present = np.isfinite(means) & np.isfinite(variances)
    values = np.where(present, means, 0).astype(float)[:, None]
    within = np.where(present, variances, np.inf).astype(float)
    found, fewest = np.full((3, means.shape[1]), np.nan), FEWEST_DOF["classical"]
    if design_dof(design, weights[None], dependence) >= fewest:
        regions = np.flatnonzero(FirstLevel(values, within).covered(design, fewest))
        step = max(1, _AT_ONCE // len(design))
        for start in range(0, len(regions), step):
            own = regions[start : start + step]
            found[:, own] = _regress(values[..., own], within[:, own], design, weights, dependence)
    return found[0], found[1], found[2]


def _regress(
    values: np.ndarray,
    within: np.ndarray,
    design: np.ndarray,
    weights: np.ndarray,
    dependence: Dependence,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    basis, is_unequal = row_basis(design.T).T, needs_sandwich(design, dependence)
    dependence = dependence if is_unequal else INDEPENDENT
    present = np.isfinite(within)
    unit = np.maximum(np.var(values[:, 0], axis=0, where=present), TINY**0.25)
    # Once more about the design, which may explain nearly all of that variance.
    fitted = Terms(basis, weights[None], INDEPENDENT).fit(values, within, unit[None])
    unit *= np.maximum(fitted.scale, 1e-12)
    components, terms = Components(dependence, len(design)), Terms(basis, weights[None], dependence)
    variances = unit * components.estimate(values, within, basis, unit, pooled=False)
    errors = terms.fit(values, within, variances)
    estimate = errors.unit * errors.scores[0, 0]
    if not is_unequal:
        return estimate, errors.unit * np.sqrt(errors.scale), np.round(errors.model_dof)
    inflation = components.inflation(values, within, terms.design, variances)
    return estimate, errors.unit * np.sqrt(inflation * errors.sandwich[0, 0]), errors.sandwich_dof
