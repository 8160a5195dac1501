"""Whether a design can be fitted, and at which vertices."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bids_app.errors import DataError
from bids_app.geometry.weights import OUTSIDE_SCAN, typical_level
from bids_app.threads import by_rows

# Of a column of unit length, less than this outside the span of the others is rounding.
_COLLINEAR = 1e-4
_REDUNDANT = 1e-8
_FEWEST_RESIDUALS = 5
# Dropout, relative to the median vertex: percent change is mostly noise below it.
_TINY_MEAN = 0.1
# Raw series have a mean of tens of standard deviations, and centred ones of none.
_LEAST_MEAN_TO_SD = 2.0


@dataclass(frozen=True, eq=False)
class Regressors:
    """A run's checked regressors. The rows of censored volumes are zero."""

    basis: np.ndarray  # T x P, orthonormal: the nuisance terms, then the fields that are present
    triangle: np.ndarray  # less the nuisance, those fields are basis[:, -n:] @ triangle
    present: np.ndarray  # per field: whether it occurs in this run
    keep: np.ndarray

    @property
    def dof(self) -> int:
        return int(self.keep.sum()) - self.basis.shape[1]


def _numbers(table: pd.DataFrame, what: str, volumes: int) -> np.ndarray:
    if len(table) != volumes:
        raise DataError(f"The {what} has {len(table)} rows, but the design has {volumes}.")
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = table.columns[~np.isfinite(values).all(axis=0)]
    if len(bad):
        raise DataError(
            f"The {what} has missing or non-numeric values in {_listed(bad)}. "
            "Fill them in, or leave those columns out."
        )
    return values


def _listed(names: pd.Index) -> str:
    return ", ".join(repr(str(name)) for name in names)


def _unit_columns(values: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(values, axis=0)
    return values / np.where(lengths > 0, lengths, 1)


def check_design(
    design: pd.DataFrame,
    nuisance: pd.DataFrame | None,
    *,
    keep: np.ndarray | None = None,
    intercept: bool = True,
    ar_order: int = 0,
) -> Regressors:
    """Refuse a design whose fields cannot be told apart, and orthogonalise one whose can.

    A field of zeros is a condition that the run lacks. Redundant nuisance terms do no harm.
    """
    volumes = len(design)
    keep = np.ones(volumes, bool) if keep is None else np.asarray(keep, bool)
    others = pd.DataFrame(index=range(volumes)) if nuisance is None else nuisance
    fields = _numbers(design, "design", volumes)[keep]
    terms, labels = _numbers(others, "nuisance table", volumes)[keep], others.columns
    if intercept:
        terms = np.column_stack([np.ones(len(terms)), terms])
        labels = pd.Index(["the intercept", *labels])
    # A response's far tail, left by events that were censored, is no evidence of the condition.
    present = np.abs(fields).max(axis=0, initial=0) > 1e-6 * design.abs().max().to_numpy(float)
    if not present.any():
        raise DataError(
            f"Every regressor ({_listed(design.columns)}) is zero in the volumes that are used. "
            "Check that the events fall within the run."
        )
    fields, terms = fields[:, present], _unit_columns(terms)
    left, singular, _ = np.linalg.svd(terms, full_matrices=False)
    span = left[:, singular > _REDUNDANT]

    needed = span.shape[1] + fields.shape[1] + 2 * ar_order + _FEWEST_RESIDUALS
    if len(fields) < needed:
        raise DataError(
            f"{len(fields)} usable volumes are too few for {fields.shape[1]} fields, "
            f"{terms.shape[1]} nuisance terms and AR({ar_order}) noise, which need {needed}. "
            "Use fewer confounds, less censoring or a lower AR order."
        )
    _refuse_collinear(_unit_columns(fields), design.columns[present], terms, labels, span)
    own, triangle = np.linalg.qr(fields - span @ (span.T @ fields))
    basis = np.zeros((volumes, span.shape[1] + own.shape[1]))
    basis[keep] = np.column_stack([span, own])
    return Regressors(basis, triangle, present, keep)


def _refuse_collinear(
    fields: np.ndarray, names: pd.Index, terms: np.ndarray, labels: pd.Index, span: np.ndarray
) -> None:
    _, singular, right = np.linalg.svd(fields - span @ (span.T @ fields), full_matrices=False)
    null = right[singular < _COLLINEAR].T
    if not null.size:
        return
    involved = np.abs(null).max(axis=1) > 1e-2
    constant = involved & (np.ptp(fields, axis=0) < _COLLINEAR * np.abs(fields).max(axis=0))
    if constant.any() and len(labels):
        raise DataError(
            f"The regressor {_listed(names[constant])} is constant, so it cannot be told from the "
            "baseline. Leave it out of the design."
        )
    shares = np.abs(np.linalg.lstsq(terms, fields @ null, rcond=_REDUNDANT)[0]).max(axis=1)
    raise DataError(
        f"The design is collinear: {_listed(names[involved].append(labels[shares > 1e-2]))} "
        "cannot be told apart. Leave one of them out, or merge the conditions."
    )


def usable_vertices(
    bold: np.ndarray,
    *,
    scale: bool,
    keep: np.ndarray | None = None,
    among: np.ndarray | bool = True,
) -> np.ndarray:
    """The vertices whose series is finite, varies and lies within the scan.

    For percent change it must also have a real mean.
    """
    rows = slice(None) if keep is None or keep.all() else keep

    def summarise(own: np.ndarray) -> np.ndarray:
        series = own.T[rows]
        with np.errstate(invalid="ignore"):
            return np.column_stack([series.min(0), series.max(0), series.mean(0, np.float64)])

    low, high, mean = by_rows(summarise, bold.T).T
    usable = among & np.isfinite(low) & np.isfinite(high) & (high > low)
    if not usable.any():
        raise DataError("No vertex has a series that is finite and varies. Check the input.")
    sizes = np.maximum(high, -low)
    level = typical_level(sizes[usable])
    usable &= sizes > OUTSIDE_SCAN * level
    if not scale:
        return usable
    bright = np.flatnonzero(usable & (sizes > _TINY_MEAN * level))
    sample = bright[:: max(1, len(bright) // 1000)]
    if np.median(mean[sample] / bold[:, sample][rows].std(axis=0)) < _LEAST_MEAN_TO_SD:
        raise DataError(
            "The series have a mean near zero, as after demeaning or z-scoring, so percent change "
            "has no meaning. Fit them in their own units with --no-scaling (scale=False in Python)."
        )
    return usable & (mean > _TINY_MEAN * np.median(mean[bright]))
