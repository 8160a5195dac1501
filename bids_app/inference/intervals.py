"""Estimates with Student's errors: their intervals, their tests, and verdicts on them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

LEVEL = 0.05  # of the verdicts' tests
POWER = 0.8


@dataclass(frozen=True, eq=False)
class Means:
    """R effects, each with a variance and its degrees of freedom. NaN where there is none."""

    effect: np.ndarray
    variance: np.ndarray
    dof: np.ndarray

    @classmethod
    def missing(cls, count: int) -> "Means":
        return cls(*np.full((3, count), np.nan))

    @classmethod
    def of_parts(
        cls, effect: np.ndarray, variances: Sequence[np.ndarray], dofs: Sequence[np.ndarray]
    ) -> "Means":
        """An effect whose error has independent parts, with Satterthwaite's dof."""
        variance = np.sum(variances, axis=0)
        variance = np.where(variance > 0, variance, np.nan)
        return cls(effect, variance, 1 / np.sum((variances / variance) ** 2 / dofs, axis=0))

    @classmethod
    def weighted_sum(cls, parts: Sequence["Means"], weights: Sequence[float]) -> "Means":
        """Of independent estimates, such as those of a person's sessions."""
        pairs = list(zip(weights, parts, strict=True))
        effect = np.sum([weight * part.effect for weight, part in pairs], axis=0)
        variances = [weight**2 * part.variance for weight, part in pairs]
        return cls.of_parts(effect, variances, [part.dof for part in parts])

    @classmethod
    def joined(cls, parts: Sequence["Means"]) -> "Means":
        """One after the other."""
        columns = ([part.effect, part.variance, part.dof] for part in parts)
        return cls(*np.hstack([np.empty((3, 0)), *columns]))

    def half_width(self, coverage: float = 0.95) -> np.ndarray:
        return stdtrit(self.dof, (1 + coverage) / 2) * np.sqrt(self.variance)

    def table(self) -> pd.DataFrame:
        """``effect``, the 95% interval's ``effect_low`` and ``effect_high``, ``t``, ``dof``, ``p``.

        The p value is two-sided.
        """
        t, half = self.effect / np.sqrt(self.variance), self.half_width()
        columns = {
            "effect": self.effect,
            "effect_low": self.effect - half,
            "effect_high": self.effect + half,
            "t": t,
            "dof": self.dof,
            "p": 2 * stdtr(self.dof, -np.abs(t)),
        }
        return pd.DataFrame(columns)


def holm(p: np.ndarray) -> np.ndarray:
    """Holm's adjusted p values, over those that are not NaN."""
    order = np.argsort(p)[: np.count_nonzero(np.isfinite(p))]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def verdict_table(means: Means, negligible: float | None) -> pd.DataFrame:
    """``Means.table`` with ``p_holm``, ``verdict`` and ``data_needed``, for one family of regions.

    ``negligible`` is the largest effect that would not matter, if the user has named one.
    """
    table = means.table()
    table["p_holm"] = holm(table["p"].to_numpy())
    verdict = np.where(table["p_holm"] <= LEVEL, "present", "undecided").astype(object)
    needed = np.full(len(table), np.nan)
    if negligible is not None:
        verdict[np.abs(means.effect) + means.half_width(1 - 2 * LEVEL) <= negligible] = "negligible"
        needed = _data_needed(means, negligible, LEVEL / max(table["p"].count(), 1))
    verdict[table["p"].isna()] = None
    return table.assign(
        verdict=verdict, data_needed=np.where(verdict == "undecided", needed, np.nan)
    )


def _data_needed(means: Means, effect: float, level: float) -> np.ndarray:
    """The multiple of the data with which a two-sided test would find ``effect`` with ``POWER``."""
    low, high = np.full(len(means.dof), -15.0), np.full(len(means.dof), 25.0)
    for _ in range(24):  # The degrees of freedom grow with the data, so this bisects its logarithm.
        multiple = np.exp((low + high) / 2)
        dof = np.maximum(multiple * means.dof, 1)
        errors = stdtrit(dof, 1 - level / 2) + stdtrit(dof, POWER)
        is_enough = errors**2 * means.variance <= multiple * effect**2
        low, high = np.where(is_enough, (low, np.log(multiple)), (np.log(multiple), high))
    return np.exp(high)
