"""A group model of several participants' fits."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from bids_app.api.effects import Effect
from bids_app.api.fits import Fit, contrast_of
from bids_app.derivatives import store
from bids_app.errors import DataError, UsageError
from bids_app.glm.contrasts import parse_contrast
from bids_app.group.models import fewest_participants, fit_group_model, group_contrast
from bids_app.group.study import Participant, Session, Study, gather_study
from bids_app.settings import GROUP_MODELS, ModelSettings, check_choice


class GroupFit:
    """A group model of several fits. Each contrast is computed when it is asked for."""

    def __init__(
        self, study: Study, model: str, design: pd.DataFrame | None, settings: ModelSettings
    ) -> None:
        self._study, self._model, self._design, self._settings = study, model, design, settings

    def contrast(self, expression: str, term: str | None = None) -> Effect:
        """A contrast of the fields. ``term`` is a contrast of the design's columns.

        Without it, the result is the participants' mean, as the design fits it.
        """
        study, settings = self._study, self._settings
        contrast, terms = contrast_of(expression, study.fields, study.peaks), self._terms(term)
        group_contrast(study, self._model, contrast, self._design, terms)  # raises if it cannot be
        estimate = next(
            fit_group_model(study, self._model, [contrast], self._design, terms, settings)
        )
        return Effect(estimate, study.structure, study.scaled, 1)

    def _terms(self, term: str | None) -> dict[str | None, np.ndarray] | None:
        if self._design is None:
            if term is not None:
                raise UsageError(f"The term {term!r} needs a design. Give one to fit_group.")
            return None
        if term is None:
            return {None: self._design.mean().to_numpy()}
        return {term: parse_contrast(term, list(self._design.columns))}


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
