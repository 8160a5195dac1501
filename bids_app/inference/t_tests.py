"""t tests at each vertex, and their corrections for the number of vertices."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from bids_app.glm.classical import ClassicalFit
from bids_app.glm.contrasts import check_present
from bids_app.settings import ActivationSettings


@dataclass(frozen=True, eq=False)
class TTest:
    """A contrast's estimate and standard error at each vertex; NaN where it was not fitted."""

    mean: np.ndarray
    sd: np.ndarray
    dof: float
    least_p: np.ndarray  # the smallest one-sided p value of each null map
    local_dof: np.ndarray | None = None  # of a group: fewer where some participants lack data

    def maps(self, settings: ActivationSettings) -> dict[str, np.ndarray]:
        """Each statistic as maps x V. ``active`` has a map for each direction and threshold."""
        fitted = np.isfinite(self.mean)
        mean, sd = self.mean[fitted], self.sd[fitted]
        signs = settings.signs
        dof = self.dof if self.local_dof is None else self.local_dof[fitted]

        def one_sided(sign: int, threshold: float) -> np.ndarray:
            return stdtr(dof, (threshold - sign * mean) / sd)

        def family_wise(p: np.ndarray) -> np.ndarray:
            as_small = np.searchsorted(np.sort(self.least_p), p, side="right")
            return np.minimum(len(signs) * (1 + as_small) / (1 + len(self.least_p)), 1)

        p = np.min([one_sided(sign, 0) for sign in signs], axis=0)
        rows = {
            "effect": [mean],
            "variance": [sd**2],
            "t": [mean / sd],
            "p": [len(signs) * p],
            "fdr": [benjamini_yekutieli(len(signs) * p)],
            "fwer": [family_wise(p)],
            "active": [
                family_wise(one_sided(level.sign, level.threshold)) <= settings.alpha
                for level in settings.levels
            ],
        }
        maps = {}
        for name, values in rows.items():
            maps[name] = np.full((len(values), len(fitted)), np.nan, np.float32)
            maps[name][:, fitted] = values
        return maps


def t_test(fit: ClassicalFit, weights: np.ndarray) -> TTest:
    """The test of the contrast that gives each of the fit's fields its weight."""
    check_present(weights, fit.fields, fit.present)
    variance = np.einsum("vij,i,j->v", fit.covariance, weights, weights)
    errors = (weights @ fit.typical_errors @ weights) / (weights @ fit.typical @ weights)
    return TTest(
        mean=np.where(fit.mask, fit.estimate @ weights, np.nan),
        sd=np.where(fit.mask, np.sqrt(variance), np.nan),
        dof=float(2 / np.sum(errors**2)),  # Satterthwaite's
        least_p=fit.least_p,
    )


def benjamini_yekutieli(p: np.ndarray) -> np.ndarray:
    """Adjusted p values that control the false discovery rate under any dependence.

    SciPy has this too, but importing ``scipy.stats`` takes longer than the whole test.
    """
    order, ranks = np.argsort(p), np.arange(1, len(p) + 1)
    scaled = p[order] * len(p) * np.sum(1 / ranks) / ranks
    adjusted = np.empty(len(p))
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return np.minimum(adjusted, 1)
