"""The classical GLM of one participant: smooth, prewhiten, and fit each vertex by itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from dataclasses import fields as dataclass_fields
from functools import partial, reduce
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bids_app.errors import DataError
from bids_app.geometry.structure import Structure
from bids_app.glm import classical_null as null
from bids_app.glm.checks import check_design
from bids_app.glm.evidence import ar_order_for, least_squares, spread, usable_mask
from bids_app.glm.gls import refit
from bids_app.glm.noise import estimate_ar, stationary
from bids_app.settings import NoiseSettings, check_not_negative

PERMUTATIONS = 1000
STORED_PERMUTATIONS = 100


@dataclass(frozen=True, eq=False)
class _Storable:
    """What a run and a fit share, and their form as plain arrays."""

    fields: tuple[str, ...]
    present: np.ndarray
    mask: np.ndarray
    fwhm: float
    scaled: bool
    typical: np.ndarray  # K x K: the estimates' covariance at a typical vertex
    # n x K x K: independent errors of one standard deviation in that, from estimating the noise.
    typical_errors: np.ndarray

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {f"classical_{name}": np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, read: Callable[[str], np.ndarray | None]) -> Self | None:
        """Undo ``to_arrays``, given a way to read each by name. None if they were not stored."""
        values: dict[str, Any] = {}
        for field in dataclass_fields(cls):
            array = read(f"classical_{field.name}")
            if array is None:
                return None
            values[field.name] = array if array.ndim else array.item()
        values["fields"] = tuple(values["fields"].tolist())
        return cls(**values)


@dataclass(frozen=True, eq=False)
class ClassicalRun(_Storable):
    """One run's fit of K fields at V vertices. Arrays are zero outside the mask."""

    precision: np.ndarray  # V x K x K
    score: np.ndarray  # V x K: the precision times the estimate
    series: np.ndarray  # volumes x V: the prewhitened residuals, standardised
    courses: np.ndarray  # K x volumes: what a series is projected on to estimate each field


@dataclass(frozen=True, eq=False)
class ClassicalFit(_Storable):
    """A participant's runs together. Arrays are zero outside the mask."""

    estimate: np.ndarray  # V x K
    covariance: np.ndarray  # V x K x K
    # In units of its standard error, a permuted fit has the noise's spatial correlation whichever
    # contrast was taken. So each permutation tests one field, and serves every contrast.
    permuted: np.ndarray  # 100 x V, as normal scores
    least_p: np.ndarray  # the smallest p value in each tail of every permutation

    def summary(self) -> dict[str, float]:
        return {
            "SmoothingFWHM": self.fwhm,
            "Permutations": len(self.least_p) // 2,
            "StoredPermutations": len(self.permuted),
            "Vertices": int(self.mask.sum()),
        }


def fit_classical_run(
    bold: np.ndarray,
    design: pd.DataFrame,
    structure: Structure,
    settings: NoiseSettings,
    *,
    fwhm: float,
    nuisance: pd.DataFrame | None = None,
    mask: np.ndarray | None = None,
    keep: np.ndarray | None = None,
    ar_map: np.ndarray | None = None,
    tr: float | None = None,
) -> ClassicalRun:
    """Smooth ``bold`` (T x V) by ``fwhm`` mm within its usable vertices, and fit it.

    The other arguments are those of ``reduce_run``. Each vertex has its own noise variance, even
    where the AR process is global.
    """
    check_not_negative("--classical-fwhm", fwhm)
    order = ar_order_for(settings, ar_map, tr, structure)
    regressors = check_design(design, nuisance, keep=keep, ar_order=order)
    mask = usable_mask(bold, mask, settings.scale, regressors.keep)
    if fwhm:
        bold = (structure.smoothing(fwhm, mask) @ bold.T).T
    estimate, residuals = least_squares(bold, mask, regressors, scale=settings.scale)
    pooled = settings.noise_model == "global"
    estimator = partial(
        estimate_ar,
        regressors=regressors,
        order=order,
        structure=structure,
        mask=mask,
        pooled=pooled,
    )
    ar, given = estimator(residuals), np.zeros(mask.sum(), bool)
    if ar_map is not None:
        given = np.isfinite(ar_map[mask]).all(axis=1)
        ar[given] = stationary(ar_map[mask][given])
    fit = refit(residuals, regressors, ar)

    used, present = fit.innovations.any(axis=1), regressors.present
    series = null.standardised(fit.innovations[used].T).T
    typical_ar = stationary(ar.mean(axis=0, keepdims=True))[0]
    courses, slopes = null.estimating_courses(regressors, typical_ar)
    # Estimated coefficients bias the variance and cost degrees of freedom (Worsley 2005).
    # Permutations cannot show either, and the family-wise error would be well above alpha.
    bias, scatter = null.ar_errors(series, regressors, typical_ar, estimator)
    typical, share = courses @ courses.T, np.mean(~given)
    excess = share * np.mean(np.einsum("j,jkk->k", bias, slopes) / np.diag(typical))
    errors = [np.sqrt(2 / regressors.dof) * typical, *np.tensordot(share**0.5 * scatter, slopes, 1)]
    variance = np.maximum(fit.squares / regressors.dof / np.exp(excess), np.finfo(np.float32).tiny)
    precision = fit.precision / variance[:, None, None]
    return ClassicalRun(
        fields=tuple(map(str, design.columns)),
        present=present,
        mask=mask,
        fwhm=float(fwhm),
        scaled=settings.scale,
        typical=np.median(variance) * spread(typical, present, present),
        typical_errors=np.median(variance) * _spread_each(errors, present),
        precision=spread(precision, mask, present, present),
        score=spread(np.einsum("vij,vj->vi", precision, estimate + fit.change), mask, present),
        series=spread(series.T, mask).T,
        courses=spread(null.standardised(courses[:, used]), present),
    )


def combine_runs(runs: Sequence[ClassicalRun], streams: Sequence[str], seed: int) -> ClassicalFit:
    """Weigh the runs by their precision, and permute each. ``streams`` seed them, one a run."""
    mask = np.all([run.mask for run in runs], axis=0)
    present = np.any([run.present for run in runs], axis=0)
    if not mask.any():
        raise DataError("No vertex is usable in every run. Check that the runs belong together.")
    precision = reduce(np.add, (run.precision for run in runs))
    covariance = np.linalg.inv(precision[np.ix_(mask, present, present)])
    score = reduce(np.add, (run.score for run in runs))[np.ix_(mask, present)]
    estimate = np.einsum("vij,vj->vi", covariance, score)
    typical, errors, widening = _combine_errors(runs, present)
    covariance *= np.outer(widening, widening)

    shares = np.array([np.einsum("vkk->kv", run.precision)[np.ix_(present, mask)] for run in runs])
    shares /= shares.sum(axis=0)
    rngs = [null.generator(seed, stream) for stream in streams]
    permuted, least_p = _permute(runs, np.sqrt(shares, dtype=np.float32), mask, present, rngs)
    return ClassicalFit(
        fields=runs[0].fields,
        present=present,
        mask=mask,
        fwhm=runs[0].fwhm,
        scaled=runs[0].scaled,
        typical=spread(typical, present, present),
        typical_errors=_spread_each(errors, present),
        estimate=spread(estimate, mask, present),
        covariance=spread(covariance, mask, present, present),
        permuted=spread(permuted.T, mask).T,
        least_p=least_p,
    )


def _spread_each(matrices: Sequence[np.ndarray], present: np.ndarray) -> np.ndarray:
    return np.array([spread(matrix, present, present) for matrix in matrices])


def _combine_errors(
    runs: Sequence[ClassicalRun], present: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """The typical covariance of the runs together, its errors, and a factor on each field's sd.

    The factor is there because the runs' weights are themselves estimates (Meier 1953).
    """
    shared, precisions = np.ix_(present, present), []
    for run in runs:
        inverse = np.linalg.inv(run.typical[np.ix_(run.present, run.present)])
        precisions.append(spread(inverse, run.present, run.present)[shared])
    typical = np.linalg.inv(np.sum(precisions, axis=0))
    errors, extra = [], np.zeros(len(typical))
    for run, precision in zip(runs, precisions, strict=True):
        for error in run.typical_errors:
            change = typical @ precision @ error[shared] @ precision
            errors.append(change @ typical)
            extra += 2 * np.diag(change @ (run.typical[shared] - typical) @ change.T)
    return typical, errors, np.sqrt(1 + extra / np.diag(typical))


def _permute(
    runs: Sequence[ClassicalRun],
    weights: np.ndarray,
    mask: np.ndarray,
    present: np.ndarray,
    rngs: Sequence[np.random.Generator],
) -> tuple[np.ndarray, np.ndarray]:
    """The last batch of permuted maps, and the smallest p values of all. The fields take turns."""
    series = [run.series.compress(mask, axis=1) for run in runs]
    turns = np.arange(PERMUTATIONS).reshape(-1, STORED_PERMUTATIONS) % present.sum()
    peaks = []
    for fields in turns:
        scores = np.zeros((len(fields), mask.sum()), np.float32)
        for run, values, weight, rng in zip(runs, series, weights, rngs, strict=True):
            scores += weight[fields] * null.permuted_scores(
                values, run.courses[present][fields], rng
            )
        peaks += [scores.max(axis=1), -scores.min(axis=1)]
    return scores.astype(np.float16), ndtr(-np.concatenate(peaks, dtype=np.float64))
