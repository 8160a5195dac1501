"""Reducing a run's time series to what they say about the fields at each vertex."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bids_app.errors import DataError
from bids_app.geometry.structure import Structure
from bids_app.glm import residuals as summaries
from bids_app.glm.checks import Regressors, check_design, usable_vertices
from bids_app.glm.gls import refit
from bids_app.glm.noise import default_ar_order, estimate_ar, stationary
from bids_app.settings import NoiseSettings
from bids_app.threads import in_parts

# The arrays of a RunEvidence that have a row for each location.
BY_LOCATION = ("mask", "precision", "score", "noise_maps", "ar", "variance")
_CHUNK_VALUES = 2**18
_LEAST_VARIANCE = 1e-4  # of the median vertex's


@dataclass(frozen=True, eq=False)
class RunEvidence:
    """One run's likelihood for K fields at V vertices. Arrays are zero outside ``mask``."""

    fields: tuple[str, ...]
    mask: np.ndarray
    precision: np.ndarray  # H, V x K x K
    score: np.ndarray  # r = H b for the vertex's own estimate b, V x K
    noise_maps: np.ndarray  # V x J, rows of unit length
    noise_dof: float
    ar: np.ndarray  # V x p
    variance: np.ndarray  # of the innovations, V
    scaled: bool  # whether effects are in percent signal change
    residual_acf: np.ndarray
    neighbour_correlation: float
    noise_courses: np.ndarray | None = None  # T x J: those of the maps; older fits have none


def reduce_run(
    bold: np.ndarray,
    design: pd.DataFrame,
    structure: Structure,
    settings: NoiseSettings,
    *,
    nuisance: pd.DataFrame | None = None,
    mask: np.ndarray | None = None,
    keep: np.ndarray | None = None,
    intercept: bool = True,
    ar_map: np.ndarray | None = None,
    tr: float | None = None,
) -> RunEvidence:
    """Fit ``bold`` (T x V) vertex by vertex. ``keep`` is False for volumes that are censored.

    ``ar_map`` (V x p) gives the AR coefficients; where it is NaN they are estimated.
    """
    if bold.shape != (len(design), structure.size):
        raise DataError(
            f"The series must be time x vertex, {len(design)} x {structure.size} for this design "
            f"and mesh; got {' x '.join(map(str, bold.shape))}."
        )
    order = ar_order_for(settings, ar_map, tr, structure)
    regressors = check_design(design, nuisance, keep=keep, intercept=intercept, ar_order=order)
    mask = usable_mask(bold, mask, settings.scale, regressors.keep)
    pooled = settings.noise_model == "global"

    estimate, residuals = least_squares(bold, mask, regressors, scale=settings.scale)
    ar = estimate_ar(residuals, regressors, order, structure, mask, pooled=pooled)
    if ar_map is not None:
        given = np.isfinite(ar_map[mask]).all(axis=1)
        ar[given] = stationary(ar_map[mask][given])
    fit = refit(residuals, regressors, ar)
    variance = fit.squares / regressors.dof
    # A series that is constant but for rounding, or that fits exactly, must not swamp the rest.
    least = max(_LEAST_VARIANCE * np.median(variance), 1e-12 * np.mean(estimate**2))
    variance = np.maximum(variance, least + np.finfo(np.float32).tiny)
    if pooled:
        variance = np.full_like(variance, variance.mean())
    precision = (fit.precision / variance[:, None, None]).astype(np.float32)
    score = np.einsum("vij,vj->vi", precision, estimate + fit.change)
    maps, dof, courses = summaries.maps_and_courses(fit.innovations, regressors, ar, tr)

    present = regressors.present
    return RunEvidence(
        fields=tuple(map(str, design.columns)),
        mask=mask,
        precision=spread(precision, mask, present, present),
        score=spread(score, mask, present),
        noise_maps=spread(maps, mask),
        noise_dof=dof,
        ar=spread(ar.astype(np.float32), mask),
        variance=spread(variance, mask),
        scaled=settings.scale,
        residual_acf=summaries.autocorrelation(fit.innovations),
        neighbour_correlation=summaries.neighbour_correlation(fit.innovations, structure, mask),
        noise_courses=courses,
    )


def ar_order_for(
    settings: NoiseSettings, ar_map: np.ndarray | None, tr: float | None, structure: Structure
) -> int:
    if ar_map is not None:
        if ar_map.ndim != 2 or len(ar_map) != structure.size:
            raise DataError(
                f"The AR map has shape {ar_map.shape}, but the mesh has {structure.size} "
                "vertices. Give the map that the group level wrote for this space."
            )
        if settings.ar_order not in (None, ar_map.shape[1]):
            raise DataError(
                f"The AR map has order {ar_map.shape[1]}, but order {settings.ar_order} was asked "
                "for. Leave --ar-order out."
            )
        return ar_map.shape[1]
    if settings.ar_order is not None:
        return settings.ar_order
    if tr is None:
        raise DataError("ar_order must be a whole number when the repetition time is not known.")
    return default_ar_order(tr)


def usable_mask(
    bold: np.ndarray, mask: np.ndarray | None, scale: bool, keep: np.ndarray
) -> np.ndarray:
    if mask is None:
        return usable_vertices(bold, scale=scale, keep=keep)
    check_mask(mask, bold.shape[1])
    return usable_vertices(bold, scale=scale, keep=keep, among=mask)


def check_mask(mask: np.ndarray, vertices: int) -> None:
    if mask.shape != (vertices,) or mask.dtype != bool or not mask.any():
        raise DataError(
            f"The mask must be {vertices} true or false values, some of them true; "
            f"got shape {mask.shape} of {mask.dtype}, with {np.count_nonzero(mask)} true."
        )


def least_squares(
    bold: np.ndarray, mask: np.ndarray, regressors: Regressors, *, scale: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates (N x fields present) and residuals (T x N, zero where censored) in the mask."""
    vertices, keep, basis = np.flatnonzero(mask), regressors.keep, regressors.basis
    fields = len(regressors.triangle)
    residuals = np.empty((len(bold), len(vertices)), np.float32)
    coordinates = np.empty((fields, len(vertices)))

    def fit(part: slice) -> None:
        series = bold[:, vertices[part]].astype(np.float64, order="C")
        series[~keep] = 0
        if scale:
            series *= 100 * keep.sum() / series.sum(axis=0)
        fitted = basis.T @ series
        residuals[:, part] = series - basis @ fitted
        coordinates[:, part] = fitted[-fields:]

    in_parts(fit, len(vertices), max(64, _CHUNK_VALUES // len(bold)))
    return np.linalg.solve(regressors.triangle, coordinates).T, residuals


def spread(values: np.ndarray, *masks: np.ndarray) -> np.ndarray:
    """Put ``values`` where the masks of the leading axes are true, with zeros elsewhere."""
    full = np.zeros([*map(len, masks), *values.shape[len(masks) :]], values.dtype)
    full[np.ix_(*masks)] = values
    return full
