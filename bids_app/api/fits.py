"""Fitting one participant's arrays, and opening a stored fit."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bids_app.api.effects import Effect
from bids_app.api.mesh import only_part
from bids_app.derivatives import store
from bids_app.derivatives.record import FitRecord
from bids_app.design.contrasts import on_common_scale, scale_warnings
from bids_app.errors import DataError, UsageError
from bids_app.formats import limits
from bids_app.geometry.fem import check_triangles
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import Structure
from bids_app.glm.checks import check_design
from bids_app.glm.contrasts import Contrast, parse_contrast
from bids_app.glm.evidence import RunEvidence, reduce_run, usable_mask
from bids_app.glm.unsteady import unsteady_volumes
from bids_app.inference.participant import Estimator
from bids_app.settings import ModelSettings, NoiseSettings
from bids_app.spatial.model import SpatialFit, fit_spatial
from bids_app.threads import all_granted

log = logging.getLogger(__name__)

_LONGEST_TR = 30.0  # seconds; more is most likely milliseconds


class Fit:
    """One participant's fit on one mesh, from ``fit_glm`` or ``load_fit``."""

    def __init__(self, fit: SpatialFit, record: FitRecord) -> None:
        self._fit, self._record, self._estimator = fit, record, Estimator(fit)

    @property
    def hyperparameters(self) -> pd.DataFrame:
        """A row for each field: ``range_mm``, ``sd`` (in the effects' units), ``kappa``, ``tau``.

        Each has its 95% interval in columns that end in ``_low`` and ``_high``.
        """
        return self._fit.hyperparameters

    @all_granted()
    def contrast(self, expression: str) -> Effect:
        """The posterior of a weighted sum of the design's columns, such as ``"a - (b + c) / 2"``.

        The first call makes the draws, and later ones reuse them.
        """
        fit, record = self._fit, self._record
        estimate = self._estimator.estimate(
            contrast_of(expression, fit.fields, record.regressor_peaks)
        )
        return Effect(estimate, fit.structure, fit.runs[0].scaled, record.structures)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to exactly this ``path``, as plain arrays in NumPy's .npz format."""
        store.save_fit(Path(path), self._fit, self._record)


def contrast_of(expression: str, fields: Sequence[str], peaks: Mapping[str, float]) -> Contrast:
    """The expression's weights. Where the command built the design, they are on one scale."""
    weights = zip(fields, parse_contrast(expression, fields).tolist(), strict=True)
    contrast = Contrast(expression, expression, ({name: w for name, w in weights if w},))
    if not set(contrast.fields) <= set(peaks):
        return contrast
    for warning in scale_warnings([contrast], peaks):
        log.warning("%s", warning)
    return on_common_scale(contrast, peaks)


@all_granted()
def fit_glm(
    bold: ArrayLike | Sequence[ArrayLike],
    design: pd.DataFrame | Sequence[pd.DataFrame],
    mesh: Mesh,
    nuisance: pd.DataFrame | ArrayLike | Sequence[pd.DataFrame | ArrayLike | None] | None = None,
    mask: ArrayLike | None = None,
    intercept: bool = True,
    scale: bool = True,
    ar_order: int | None = 6,
    noise_model: str = "local",
    uncertainty: str = "robust",
    hyperprior: str = "default",
    integration: str = "laplace",
    draws: int = 1000,
    seed: int = 0,
    prior: str | None = None,
    tr: float | None = None,
) -> Fit:
    """Fit the spatial Bayesian GLM to one participant's runs on one mesh.

    Parameters
    ----------
    bold : array, or a list with one for each run
        T x V, unsmoothed. One part of a nilearn surface image, which is V x T, serves too.
        Unsteady first volumes are found and left out, with a warning.
    design : DataFrame, or a list with one for each run
        T x K regressors of interest, already convolved. Each named column gets a map, which is
        the effect per unit of that column. A run may lack some of the columns.
    mesh : Mesh
        The V vertices, in mm.
    nuisance : DataFrame or array, or a list with one for each run, optional
        T x P confounds and drift terms. None are added for you.
    mask : array, optional
        V values, true for the vertices to fit. Those without a usable series are left out anyway.
    intercept : bool
        Add each run's baseline as a nuisance term.
    scale : bool
        Bring each vertex to percent of its mean. False keeps the units of ``bold``.
    ar_order : int or None
        The order of the autoregressive noise. None chooses it from ``tr``.
    noise_model : "local" or "global"
        One noise process for each vertex, or one for all.
    uncertainty : "robust" or "independent"
        Whether intervals allow for noise that vertices share. The paper's do not.
    hyperprior : "default", "paper" or "flat"
        The prior on each map's range and variance.
    integration : "laplace" or "mode"
        Integrate over those, or hold them at their mode.
    draws : int
        The number of posterior draws.
    seed : int
        The seed of the draws.
    prior : "adaptive" or "stationary", optional
        Whether the prior's variance follows the signal. By default it does, unless
        ``uncertainty`` is ``"independent"``.
    tr : float, optional
        The repetition time in seconds. It sets the band of frequencies that the noise of the
        draws is taken from.

    Returns
    -------
    Fit
        Its ``contrast`` gives the maps.

    Raises
    ------
    ValueError
        If an argument is wrong or the data cannot be fitted. The message says what to change.

    Examples
    --------
    >>> fit = fit_glm([run1, run2], [design1, design2], Mesh("lh.midthickness"), tr=2.0)
    >>> fit.contrast("face - house").regions(threshold=0.5)
    """
    noise = NoiseSettings(scale, ar_order, noise_model)
    settings = ModelSettings(uncertainty, hyperprior, integration, draws, seed, prior or "")
    if not isinstance(mesh, Mesh):
        raise UsageError(f"mesh must be a Mesh(vertices, faces); got {type(mesh).__name__}.")
    if tr is not None and not (isinstance(tr, int | float | np.number) and 0 < tr < _LONGEST_TR):
        raise UsageError(f"tr must be the repetition time in seconds; got {tr!r}.")
    runs = _runs(bold, design, nuisance, mesh.n_vertices)
    check_triangles(mesh)
    inside = None if mask is None else np.asarray(mask)
    if inside is not None and np.isin(inside, (0, 1)).all():
        inside = inside.astype(bool)
    structure = Structure(mesh)
    reduced = [_reduce(*run, structure, noise, inside, intercept, tr) for run in runs]
    streams = [_stream(run[0], own.mask) for run, own in zip(runs, reduced, strict=True)]
    if len(set(streams)) < len(streams):
        raise DataError("bold has the same run twice. Give each run once.")
    return Fit(fit_spatial(reduced, structure, settings, streams), FitRecord())


def load_fit(path: str | PathLike[str]) -> Fit:
    """Open a stored fit.

    Parameters
    ----------
    path : path
        What ``Fit.save`` wrote, or a ``*_fit.npz`` file of the participant level, by any release.

    Returns
    -------
    Fit
        Its maps lie on the fitted mesh or, for the subcortex, on the CIFTI file's voxels in order.

    Raises
    ------
    ValueError
        If the file is missing, damaged or from a newer release. The error for a missing file is
        a FileNotFoundError too.

    Examples
    --------
    >>> fit = load_fit("sub-01_task-motor_hemi-L_space-fsLR_den-91k_fit.npz")
    >>> fit.contrast("rh - lh").mean
    """
    return Fit(store.load_fit(Path(path)), store.read_record(Path(path)))


def _runs(
    bold: Any, design: Any, nuisance: Any, vertices: int
) -> list[tuple[np.ndarray, pd.DataFrame, pd.DataFrame | None]]:
    """Each run's series, its design with the columns of all, and its nuisance terms."""
    if not isinstance(design, list | tuple):
        bold, design, nuisance = [bold], [design], [nuisance]
    nuisance = [None] * len(design) if nuisance is None else nuisance
    for name, own in (("bold", bold), ("nuisance", nuisance)):
        if not isinstance(own, list | tuple) or len(own) != len(design) or not design:
            raise UsageError(f"{name} must be a list with an item for each design DataFrame.")
    for own in design:
        if not isinstance(own, pd.DataFrame) or own.empty:
            raise UsageError(
                "design must be a pandas DataFrame with a named column for each field."
            )
        if own.columns.map(str).has_duplicates:
            raise DataError("The design has two columns of the same name. Give each its own.")
    columns = list(dict.fromkeys(name for own in design for name in own.columns))
    limits.check_fields(len(columns), "The design")
    return [
        (
            _series(series, len(own), vertices),
            own.reindex(columns=columns, fill_value=0.0),
            None if terms is None else pd.DataFrame(terms),
        )
        for series, own, terms in zip(bold, design, nuisance, strict=True)
    ]


def _series(bold: Any, volumes: int, vertices: int) -> np.ndarray:
    if parts := getattr(getattr(bold, "data", None), "parts", None):  # a nilearn SurfaceImage
        bold = only_part(parts, "bold").T
    series = np.asarray(bold)
    if series.shape == (vertices, volumes) and vertices != volumes:
        series = series.T
    if series.shape != (volumes, vertices) or series.dtype.kind not in "fiu":
        raise DataError(
            f"bold must be numbers, time x vertex: {volumes} x {vertices} for this design and "
            f"mesh; got shape {series.shape} of {series.dtype}."
        )
    limits.check_series(volumes, vertices, "bold")
    return series


def _reduce(
    series: np.ndarray,
    design: pd.DataFrame,
    nuisance: pd.DataFrame | None,
    structure: Structure,
    noise: NoiseSettings,
    mask: np.ndarray | None,
    intercept: bool,
    tr: float | None,
) -> RunEvidence:
    regressors = check_design(design, nuisance, intercept=intercept)
    mask, keep = usable_mask(series, mask, noise.scale, regressors.keep), regressors.keep.copy()
    keep[unsteady_volumes(series, mask, regressors, tr)] = False
    if not keep.all():
        log.warning("The first %d volumes are unsteady, and are left out.", np.sum(~keep))
    return reduce_run(
        series,
        design,
        structure,
        noise,
        nuisance=nuisance,
        mask=mask,
        keep=keep,
        intercept=intercept,
        tr=tr,
    )


def _stream(series: np.ndarray, mask: np.ndarray) -> str:
    """Tells participants apart, whose draws must be independent, but not a change of units."""
    sample = series[:, np.flatnonzero(mask)[:8]]
    return hashlib.sha256((sample[1:] > sample[:-1]).tobytes()).hexdigest()[:16]
