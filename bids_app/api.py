"""The public Python names: arrays in, posterior maps out. docs/python.md describes them."""

import hashlib
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bids_app.errors import DataError, UsageError
from bids_app.glm.evidence import reduce_run
from bids_app.io import limits, store
from bids_app.settings import ModelSettings, NoiseSettings
from bids_app.spatial import effect
from bids_app.spatial.model import SpatialFit, fit_spatial
from bids_app.spatial.posterior import Posterior, draw_posterior
from bids_app.surface.fem import check_triangles
from bids_app.surface.mesh import Mesh

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Effect:
    """The posterior of one contrast. Maps have one value per vertex, NaN where not fitted."""

    def __init__(self, posterior: effect.Effect, mesh: Mesh, name: str, scaled: bool) -> None:
        self._posterior, self._mesh, self._name, self._scaled = posterior, mesh, name, scaled

    @property
    def mean(self) -> np.ndarray:
        return self._posterior.mean

    @property
    def sd(self) -> np.ndarray:
        return self._posterior.sd

    def ppm(self, threshold: float = 0.0, direction: str = "positive") -> np.ndarray:
        """The probability of lying above the threshold or, for ``negative``, below minus it."""
        return self._posterior.ppm(threshold, direction)

    def excursion(self, threshold: float = 0.0, direction: str = "positive") -> np.ndarray:
        """The joint excursion function: the set at level alpha is where it reaches 1 - alpha."""
        return self._posterior.excursion(threshold, direction)

    def plot(
        self, threshold: float = 0.0, alpha: float = 0.01, direction: str = "positive"
    ) -> "Figure":
        """Draw the mean on the mesh, and outline the excursion set."""
        from bids_app.reports.plot import plot_effect

        functions = np.atleast_2d(self.excursion(threshold, direction))
        active = (functions >= 1 - alpha / len(functions)).any(axis=0)
        units = "% signal change" if self._scaled else "data units"
        return plot_effect(self._mesh, self.mean, active=active, title=self._name, units=units)


class Fit:
    """One participant's fit on one mesh. The first contrast draws from the posterior."""

    def __init__(self, fit: SpatialFit, record: dict[str, Any]) -> None:
        self._fit, self._record = fit, record

    @property
    def hyperparameters(self) -> pd.DataFrame:
        """By field: range_mm, sd, kappa and tau, each with a 95% interval in _low and _high."""
        return self._fit.hyperparameters

    def contrast(self, expression: str) -> Effect:
        """The posterior of a weighted sum of fields, such as ``"a - (b + c) / 2"``."""
        posterior = self._posterior.contrast(expression)
        return Effect(posterior, self._fit.mesh, expression, self._fit.runs[0].scaled)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to exactly this path, as plain arrays in NumPy's .npz format."""
        store.save_fit(Path(path), self._fit, self._record)

    @cached_property
    def _posterior(self) -> Posterior:
        return draw_posterior(self._fit)


def fit_glm(
    bold: ArrayLike,
    design: pd.DataFrame,
    mesh: Mesh,
    nuisance: pd.DataFrame | ArrayLike | None = None,
    mask: ArrayLike | None = None,
    intercept: bool = True,
    scale: bool = True,
    ar_order: int = 6,
    noise_model: str = "local",
    uncertainty: str = "robust",
    hyperprior: str = "default",
    integration: str = "laplace",
    draws: int = 1000,
    seed: int = 0,
) -> Fit:
    """Fit the spatial Bayesian GLM to ``bold`` (time x vertex), with a field for each column."""
    noise = NoiseSettings(scale, ar_order, noise_model)
    settings = ModelSettings(uncertainty, hyperprior, integration, draws, seed)
    series = np.asarray(bold)
    _check_inputs(series, design, mesh)
    inside = None if mask is None else np.asarray(mask)
    if inside is not None and np.isin(inside, (0, 1)).all():
        inside = inside.astype(bool)
    run = reduce_run(
        series,
        design,
        mesh,
        noise,
        nuisance=None if nuisance is None else pd.DataFrame(nuisance),
        mask=inside,
        intercept=intercept,
    )
    return Fit(fit_spatial([run], mesh, settings, [_stream(series, run.mask)]), {})


def load_fit(path: str | PathLike[str]) -> Fit:
    """Open a fit that ``Fit.save`` or the participant level stored."""
    return Fit(store.load_fit(Path(path)), store.read_record(Path(path)))


def _check_inputs(series: np.ndarray, design: pd.DataFrame, mesh: Mesh) -> None:
    if not isinstance(mesh, Mesh):
        raise UsageError(f"mesh must be a Mesh(vertices, faces); got {type(mesh).__name__}.")
    if not isinstance(design, pd.DataFrame) or design.empty:
        raise UsageError("design must be a pandas DataFrame with a named column for each field.")
    if design.columns.map(str).has_duplicates:
        raise DataError("The design has two columns of the same name. Give each its own.")
    if series.ndim != 2 or series.dtype.kind not in "fiu":
        raise DataError(
            f"bold must be numbers, time x vertex; got shape {series.shape} of {series.dtype}."
        )
    limits.check_series(len(series), series.shape[1], "bold")
    limits.check_fields(design.shape[1], "The design")
    check_triangles(mesh)


def _stream(series: np.ndarray, mask: np.ndarray) -> str:
    """Tells participants apart, whose draws must be independent, but not a change of units."""
    sample = series[:, np.flatnonzero(mask)[:8]]
    return hashlib.sha256((sample[1:] > sample[:-1]).tobytes()).hexdigest()[:16]
