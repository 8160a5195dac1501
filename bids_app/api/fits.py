"""Fitting one participant's arrays, and opening a stored fit."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bids_app.api.effects import Effect
from bids_app.api.runs import draft_runs, run_seed
from bids_app.derivatives import store
from bids_app.derivatives.record import FitRecord
from bids_app.design.contrasts import on_common_scale, scale_warnings
from bids_app.design.samples import StructureSeries
from bids_app.design.settle import SettleSettings, settle_design
from bids_app.errors import DataError, UsageError
from bids_app.geometry.fem import check_triangles
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import Contrast, parse_contrast
from bids_app.glm.evidence import check_mask, reduce_run
from bids_app.inference.participant import Estimator
from bids_app.inference.roi_means import fit_mean
from bids_app.settings import DesignSettings, ModelSettings, NoiseSettings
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
        mean = partial(fit_mean, fit, estimate.contrast.weights)
        return Effect(estimate, fit.structure, fit.runs[0].scaled, record.structures, mean)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to exactly this ``path``, as plain arrays in NumPy's .npz format."""
        store.save_fit(Path(path), self._fit, self._record)


def contrast_of(expression: str, fields: Sequence[str], peaks: Mapping[str, float]) -> Contrast:
    """The expression's weights. Where the design was made of events, they are on one scale."""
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
    *,
    hrf: str = "spm",
    high_pass: float | None = 128.0,
    hrf_shift: float | str = 0.0,
    start_time: float = 0.0,
    keep_wild_volumes: bool = False,
    denoise: int | str | None = None,
) -> Fit:
    """Fit the spatial Bayesian GLM to one participant's runs on one mesh.

    Parameters
    ----------
    bold : array, or a list with one for each run
        T x V, unsmoothed. One part of a nilearn surface image, which is V x T, serves too.
        Unsteady first volumes and wild volumes are found and left out, with a warning.
    design : DataFrame, or a list with one for each run
        BIDS events, with ``onset``, ``duration`` and ``trial_type``, which are modelled as the
        command does and need ``tr``. Or T x K regressors of interest, already convolved: each
        named column gets a map of the effect per unit of that column. A run may lack some of the
        conditions or columns.
    mesh : Mesh
        The V vertices, in mm.
    nuisance : DataFrame or array, or a list with one for each run, optional
        T x P confounds. With regressors as the design, give the drift terms here too.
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
        The repetition time in seconds. It also sets the band of frequencies that the noise of the
        draws is taken from.
    hrf : "spm" or "glover"
        For events: the response function.
    high_pass : float or None
        For events: the longest period that is kept, in seconds. 0 gives linear and quadratic
        drift, and None no drift terms.
    hrf_shift : float, "auto" or "fit"
        For events: how many seconds later the response comes, as with ``--hrf-shift``.
    start_time : float
        For events: when the first volume was taken, in seconds, as in fMRIPrep's ``StartTime``.
    keep_wild_volumes : bool
        Fit volumes that are missing or far from the rest of their run, too.
    denoise : int or "auto", optional
        How many noise components to take from the series, as with ``--denoise``. "auto" chooses
        on held-out runs.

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
    >>> fit = fit_glm([run1, run2], [events1, events2], Mesh("lh.midthickness"), tr=2.0)
    >>> fit.contrast("face - house").regions(threshold=0.5)
    """
    noise = NoiseSettings(scale, ar_order, noise_model)
    settings = ModelSettings(uncertainty, hyperprior, integration, draws, seed, prior or "")
    if not isinstance(mesh, Mesh):
        raise UsageError(f"mesh must be a Mesh(vertices, faces); got {type(mesh).__name__}.")
    if tr is not None and not (isinstance(tr, int | float | np.number) and 0 < tr < _LONGEST_TR):
        raise UsageError(f"tr must be the repetition time in seconds; got {tr!r}.")
    if not (isinstance(start_time, int | float | np.number) and np.isfinite(start_time)):
        raise UsageError(f"start_time must be a number of seconds; got {start_time!r}.")
    modelling = DesignSettings(
        hrf=hrf, high_pass=high_pass, hrf_shift=hrf_shift, denoise=denoise or 0
    )
    runs = draft_runs(bold, design, nuisance, mesh.n_vertices, tr, start_time, modelling)
    check_triangles(mesh)
    structure, inside = Structure(mesh), _mask(mask, mesh.n_vertices)
    whole = StructureSeries(structure, inside, [partial(np.asarray, own) for own in runs.series])
    choices = SettleSettings(
        scale, intercept, True, not keep_wild_volumes, hrf_shift, modelling.denoise
    )
    settled = settle_design([whole], runs.drafts, runs.names, runs.peaks, choices)
    for warning in (*runs.warnings, *settled.warnings):
        log.warning("%s", warning)
    reduced = [
        reduce_run(
            series,
            run.fields,
            structure,
            noise,
            nuisance=run.nuisance,
            mask=inside,
            keep=run.keep,
            intercept=intercept,
            tr=tr,
        )
        for series, run in zip(runs.series, settled.runs, strict=True)
    ]
    seeds = [run_seed(series, own.mask) for series, own in zip(runs.series, reduced, strict=True)]
    if len(set(seeds)) < len(seeds):
        raise DataError("bold has the same run twice. Give each run once.")
    fit = fit_spatial(reduced, structure, settings, seeds)
    return Fit(fit, FitRecord(regressor_peaks=settled.peaks))


def _mask(mask: ArrayLike | None, vertices: int) -> np.ndarray:
    if mask is None:
        return np.ones(vertices, bool)
    inside = np.asarray(mask)
    if np.isin(inside, (0, 1)).all():
        inside = inside.astype(bool)
    check_mask(inside, vertices)
    return inside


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
