"""The public Python names: arrays in, posterior maps out. docs/python.md describes them."""

import hashlib
from collections.abc import Iterable, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bids_app.derivatives import store
from bids_app.derivatives.record import FitRecord
from bids_app.errors import DataError, UsageError
from bids_app.formats import limits
from bids_app.geometry.fem import check_triangles
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import Contrast, parse_contrast
from bids_app.glm.evidence import reduce_run
from bids_app.group.joint import joint_posteriors
from bids_app.group.models import fewest_participants, group_contrast, second_level
from bids_app.group.study import Participant, Session, Study, gather_study
from bids_app.inference import excursions
from bids_app.inference.posterior import Posterior, draw_posterior
from bids_app.settings import GROUP_MODELS, ModelSettings, NoiseSettings, check_choice
from bids_app.spatial.model import SpatialFit, fit_spatial

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Effect:
    """The posterior of one contrast. Maps have one value per vertex, NaN where not fitted."""

    def __init__(self, posterior: excursions.Effect, mesh: Mesh, name: str, scaled: bool) -> None:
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
        active = functions.max(axis=0) >= 1 - alpha / len(functions)
        units = "% signal change" if self._scaled else "data units"
        return plot_effect(self._mesh, self.mean, active=active, title=self._name, units=units)


class Fit:
    """One participant's fit on one mesh. The first contrast draws from the posterior."""

    def __init__(self, fit: SpatialFit, record: FitRecord) -> None:
        self._fit, self._record = fit, record

    @property
    def hyperparameters(self) -> pd.DataFrame:
        """By field: range_mm, sd, kappa and tau, each with a 95% interval in _low and _high."""
        return self._fit.hyperparameters

    def contrast(self, expression: str) -> Effect:
        """The posterior of a weighted sum of fields, such as ``"a - (b + c) / 2"``."""
        posterior = self._posterior.contrast(expression)
        return Effect(posterior, self._fit.structure.shape, expression, self._fit.runs[0].scaled)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to exactly this path, as plain arrays in NumPy's .npz format."""
        store.save_fit(Path(path), self._fit, self._record)

    @cached_property
    def _posterior(self) -> Posterior:
        return draw_posterior(self._fit)


class GroupFit:
    """A group model of several fits. Each contrast is computed when it is asked for."""

    def __init__(
        self, study: Study, model: str, design: pd.DataFrame | None, settings: ModelSettings
    ) -> None:
        self._study, self._model, self._design, self._settings = study, model, design, settings
        self._joint: dict[tuple[Any, ...], Posterior] = {}

    def contrast(self, expression: str, term: str | None = None) -> Effect:
        """A contrast of the fields. ``term`` is a contrast of the design's columns.

        Without it, the result is the participants' mean, as the design fits it.
        """
        study, settings = self._study, self._settings
        vector = parse_contrast(expression, study.fields)
        weights = {field: w for field, w in zip(study.fields, vector, strict=True) if w}
        contrast = Contrast(expression, expression, (weights,))
        test = group_contrast(study, self._model, contrast, self._design, self._terms(term))
        if self._model == "joint":
            key = (test.members, term)
            if key not in self._joint:
                shares = test.terms[term][None]
                self._joint[key] = joint_posteriors(study, test.members, shares, settings)[0]
            posterior = self._joint[key].combine(vector)
        else:
            estimate = next(second_level(study, self._model, [test], settings))
            assert isinstance(estimate.effect, excursions.Effect)
            posterior = estimate.effect
        name = f"{expression}: {term}" if term else expression
        return Effect(posterior, study.structure.shape, name, study.scaled)

    def _terms(self, term: str | None) -> dict[str | None, np.ndarray] | None:
        if self._design is None:
            if term is not None:
                raise UsageError(f"The term {term!r} needs a design. Give one to fit_group.")
            return None
        if term is None:
            return {None: self._design.mean().to_numpy()}
        return {term: parse_contrast(term, list(self._design.columns))}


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
    structure = Structure(mesh)
    run = reduce_run(
        series,
        design,
        structure,
        noise,
        nuisance=None if nuisance is None else pd.DataFrame(nuisance),
        mask=inside,
        intercept=intercept,
    )
    return Fit(fit_spatial([run], structure, settings, [_stream(series, run.mask)]), FitRecord())


def load_fit(path: str | PathLike[str]) -> Fit:
    """Open a fit that ``Fit.save`` or the participant level stored."""
    return Fit(store.load_fit(Path(path)), store.read_record(Path(path)))


def fit_group(
    fits: Iterable[Fit | str | PathLike[str]] | Mapping[str, Fit | str | PathLike[str]],
    model: str = "population",
    design: pd.DataFrame | None = None,
) -> GroupFit:
    """Combine fits on one triangulation. Stored fits, given as paths, are read one at a time.

    ``design`` has a row for each fit, in order. Draws and seed are those of the first fit.
    """
    check_choice("model", model, GROUP_MODELS)
    if isinstance(fits, Fit | str | PathLike):
        raise UsageError("fits must be a list of fits, or of paths to stored fits.")
    named = fits if isinstance(fits, Mapping) else {f"fits[{n}]": f for n, f in enumerate(fits)}
    members = [Participant(str(name), (_session(name, fit),)) for name, fit in named.items()]
    if design is not None:
        design = _group_design(design, [member.name for member in members])
    needed = fewest_participants(model, 1 if design is None else design.shape[1])
    if len(members) < needed:
        raise DataError(f"The {model} model needs {needed} fits; got {len(members)}.")
    study = gather_study(members)
    return GroupFit(study, model, design, members[0].sessions[0].load().settings)


def _session(name: str, fit: Fit | str | PathLike[str]) -> Session:
    if isinstance(fit, Fit):
        return Session(lambda: fit._fit, fit._record.regressor_peaks)
    if not isinstance(fit, str | PathLike):
        raise UsageError(f"{name} must be a fit or a path; got {type(fit).__name__}.")
    path = Path(fit)
    return Session(lambda: store.load_fit(path), store.read_record(path).regressor_peaks)


def _group_design(design: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    if not isinstance(design, pd.DataFrame) or len(design) != len(names) or design.empty:
        raise UsageError(f"design must be a DataFrame with a row for each of {len(names)} fits.")
    if sorted(map(str, design.index)) == sorted(names):
        design = design.rename(index=str).loc[names]
    numbers = design.apply(pd.to_numeric, errors="coerce").astype(float).rename(columns=str)
    for row, column in np.argwhere(~np.isfinite(numbers.to_numpy())):
        raise DataError(
            f"The design has no number for {names[row]} in {numbers.columns[column]!r}. Fill it "
            "in, and give each level of a category its own column of 0 and 1."
        )
    return numbers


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
