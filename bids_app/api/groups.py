"""A group model of several participants' fits."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from bids_app.api.effects import Effect
from bids_app.api.fits import Fit, contrast_of
from bids_app.derivatives import store
from bids_app.derivatives.record import FitRecord
from bids_app.design.formulas import plain_mean
from bids_app.errors import DataError, UsageError
from bids_app.glm.contrasts import parse_contrast
from bids_app.group.contrasts import Terms, fewest_participants
from bids_app.group.joint import JointModel
from bids_app.group.mixed_effects import LEAST_COVERAGE
from bids_app.group.models import model_estimates, study_contrast
from bids_app.group.study import Participant, Session, Study, gather_study
from bids_app.settings import GROUP_MODELS, ModelSettings, check_choice


class GroupFit:
    """A group model of several participants' fits, from ``fit_group``."""

    def __init__(
        self,
        study: Study,
        model: str,
        design: pd.DataFrame | None,
        settings: ModelSettings,
        structures: int,
    ) -> None:
        self._study, self._model, self._design, self._settings = study, model, design, settings
        self._structures, self._joint = structures, JointModel(study, settings, keep=True)

    def contrast(self, expression: str, term: str | None = None) -> Effect:
        """The group's posterior of one contrast. It is computed when it is asked for.

        The joint model makes its draws once for each ``term``, and later calls reuse them.

        Parameters
        ----------
        expression : str
            A weighted sum of the participants' fields, such as ``"a - (b + c) / 2"``. Those who
            lack one of them are left out, with a warning.
        term : str, optional
            A weighted sum of the columns of the group's design, such as ``"patient - control"``.
            By default it is the participants' mean, as the design fits it.

        Returns
        -------
        Effect
            Maps of V values, in the units of the participants' effects per unit of the term.
            They are NaN where the model has too few participants: ``"population"`` needs 80% of
            them, and the other models need all.

        Raises
        ------
        ValueError
            If a name is unknown, if those who have the contrast cannot estimate the term, or if the
            mean is asked of a design without an intercept.

        Examples
        --------
        >>> group.contrast("face - house").active(threshold=0.2)
        >>> group.contrast("face - house", "10 * age").mean  # the change in ten years
        """
        study, model = self._study, self._model
        contrast = contrast_of(expression, study.fields, study.peaks)
        asked = [study_contrast(study, model, contrast, self._design, self._terms(term))]
        if model == "joint":
            estimates = self._joint.estimates(asked)
        else:
            estimates = model_estimates(study, model, asked, self._settings)
        if (estimate := next(estimates, None)) is None:
            raise DataError(
                f"No location has data in {LEAST_COVERAGE:.0%} of the participants who have "
                f"{expression!r}, and in enough for the design. Leave out those who lack the most."
            )
        return Effect(estimate, study.structure, study.scaled, self._structures)

    def _terms(self, term: str | None) -> Terms | None:
        if self._design is None:
            if term is not None:
                raise UsageError(f"The term {term!r} needs a design. Give one to fit_group.")
            return None
        if term is not None:
            return {term: parse_contrast(term, list(self._design.columns))}
        if (mean := plain_mean(self._design)) is None:
            raise UsageError(
                "The design has no intercept, so it cannot give the participants' mean. Add a "
                "column of ones, or give each level of a category its own column of 0 and 1."
            )
        return {None: mean}


def fit_group(
    fits: Iterable[Fit | str | PathLike[str]] | Mapping[str, Fit | str | PathLike[str]],
    model: str = "population",
    design: pd.DataFrame | None = None,
) -> GroupFit:
    """Combine N participants' fits of one structure.

    Parameters
    ----------
    fits : list, or dict by participant's name
        Each is a ``Fit``, or the path of a stored one; those are read one at a time. All must be
        on one triangulation of V vertices, or on the same voxels. The first fit's ``uncertainty``,
        ``integration``, ``draws`` and ``seed`` serve the group, and its ``prior`` serves the
        population model. Where the command stored the fits, the family-wise error is held over
        the structures that all their analyses have.
    model : "population", "joint", "two-level" or "two-level-sampled"
        ``"population"`` speaks of the population that the participants came from, and needs three
        more of them than the design has columns. ``"joint"`` is the average of these participants
        only. The two-level models are for comparison with the paper.
    design : DataFrame, optional
        N x P numbers, with a row for each fit: in order, or indexed by the participants' names.
        Nothing is added or centred. For the mean, it needs a column of ones, or columns that add
        up to one. By default it is the mean alone.

    Returns
    -------
    GroupFit
        Its ``contrast`` gives the maps.

    Raises
    ------
    ValueError
        If the fits are too few or do not belong together, or the design lacks a number.
        The message says what to change.

    Examples
    --------
    >>> paths = sorted(Path("out").glob("sub-*/func/*hemi-L*_fit.npz"))
    >>> design = pd.DataFrame({"intercept": 1, "age": ages})
    >>> fit_group(paths, design=design).contrast("face - house", "age").regions()
    """
    check_choice("model", model, GROUP_MODELS)
    if isinstance(fits, Fit | str | PathLike):
        raise UsageError("fits must be a list of fits, or of paths to stored fits.")
    named = fits if isinstance(fits, Mapping) else {f"fits[{n}]": f for n, f in enumerate(fits)}
    opened = {str(name): _open(name, fit) for name, fit in named.items()}
    participants = [Participant(name, (session,)) for name, (session, _) in opened.items()]
    if design is not None:
        design = _group_design(design, list(opened))
    needed = fewest_participants(model, 1 if design is None else design.shape[1])
    if len(participants) < needed:
        raise DataError(f"The {model} model needs {needed} fits; got {len(participants)}.")
    study, settings = gather_study(participants), participants[0].sessions[0].load().settings
    structures = min(record.structures for _, record in opened.values())
    return GroupFit(study, model, design, settings, structures)


def _open(name: str, fit: Fit | str | PathLike[str]) -> tuple[Session, FitRecord]:
    if isinstance(fit, Fit):
        return Session(lambda: fit._fit, fit._record.regressor_peaks), fit._record
    if not isinstance(fit, str | PathLike):
        raise UsageError(f"{name} must be a fit or a path; got {type(fit).__name__}.")
    record = store.read_record(Path(fit))
    return Session(lambda: store.load_fit(Path(fit)), record.regressor_peaks), record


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
