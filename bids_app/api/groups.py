"""A group model of several participants' fits."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from bids_app.api.effects import Effect
from bids_app.api.fits import Fit, contrast_of
from bids_app.api.group_rows import Label, rows_of_fits
from bids_app.derivatives import store
from bids_app.derivatives.record import FitRecord
from bids_app.design.formulas import plain_mean
from bids_app.design.group_designs import GroupDesign, mean_design, table_design
from bids_app.errors import DataError, UsageError
from bids_app.group.contrasts import Terms, check_honoured, fewest_participants
from bids_app.group.dependence import INDEPENDENT, Dependence
from bids_app.group.joint import JointModel
from bids_app.group.mixed_effects import LEAST_COVERAGE
from bids_app.group.models import model_estimates, study_contrast
from bids_app.group.roi_terms import study_mean
from bids_app.group.scales import check_scales
from bids_app.group.study import Participant, Session, Study, gather_study
from bids_app.group.unequal import lack_of_people
from bids_app.settings import GROUP_MODELS, GROUP_VARIANCES, ModelSettings, check_choice
from bids_app.threads import all_granted

log = logging.getLogger(__name__)


class GroupFit:
    """A group model of several participants' fits, from ``fit_group``."""

    def __init__(
        self,
        study: Study,
        model: str,
        design: GroupDesign,
        settings: ModelSettings,
        structures: int,
    ) -> None:
        self._study, self._model, self._design, self._settings = study, model, design, settings
        self._structures, self._joint = structures, JointModel(study, settings, keep=True)

    @all_granted()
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
            With a formula, it may name a category's levels, and cells such as ``patient:post``.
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
        study, model, design = self._study, self._model, self._design
        contrast = contrast_of(expression, study.fields, study.peaks)
        terms = self._terms(term)
        asked = [study_contrast(study, model, contrast, design.matrix, terms, design.dependence)]
        if model == "population" and (reason := lack_of_people(asked[0], term, model)):
            raise DataError(reason)
        if model == "joint":
            estimates = self._joint.estimates(asked)
        else:
            estimates = model_estimates(study, model, asked, self._settings)
        if (estimate := next(estimates, None)) is None:
            raise DataError(
                f"No location has data in {LEAST_COVERAGE:.0%} of the participants who have "
                f"{expression!r}, and in enough for the design. Leave out those who lack the most."
            )
        mean = partial(study_mean, study, asked[0], term, model)
        return Effect(estimate, study.structure, study.scaled, self._structures, mean)

    def _terms(self, term: str | None) -> Terms:
        design = self._design
        if term is not None:
            if not design.names:
                raise UsageError(f"The term {term!r} needs a design. Give one to fit_group.")
            return {term: design.weights(term)}
        if None not in design.terms:
            raise UsageError(
                "The design has no intercept, so it cannot give the participants' mean. Add a "
                "column of ones, or give each level of a category its own column of 0 and 1."
            )
        return {None: design.terms[None]}


@all_granted()
def fit_group(
    fits: Iterable[Fit | str | PathLike[str]] | Mapping[str, Fit | str | PathLike[str]],
    model: str = "population",
    design: pd.DataFrame | None = None,
    *,
    formula: str | None = None,
    variance: str = "separate",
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
        A row for each fit. Where the fits have names, from a dict or from BIDS file names, rows are
        matched to them by the index or by the columns ``participant_id`` and ``session``. Otherwise
        they are in order. Without a formula it is N x P numbers, and nothing is added or centred:
        for the mean, it needs a column of ones, or columns that add up to one. By default it is
        the mean alone.
    formula : str, optional
        As ``--group-formula``, such as ``"1 + group * session + (1|family)"``, on the columns of
        ``design``, which may then hold text. Rows with the same ``participant_id`` are one
        person's sessions. Only ``"population"`` takes sessions or families.
    variance : "separate" or "equal"
        Whether each group of the design has its own variance between people, in ``"population"``.
        Without a formula, the columns that have two values make the groups.

    Returns
    -------
    GroupFit
        Its ``contrast`` gives the maps.

    Raises
    ------
    ValueError
        If the fits are too few or do not belong together, or the design lacks a value or a fit's
        label. The message says what to change.

    Examples
    --------
    >>> paths = sorted(Path("out").glob("sub-*/func/*hemi-L*_fit.npz"))
    >>> design = pd.DataFrame({"intercept": 1, "age": ages})
    >>> fit_group(paths, design=design).contrast("face - house", "age").regions()
    >>> people = pd.read_csv("bids/participants.tsv", sep="\\t")
    >>> group = fit_group(paths, design=people, formula="1 + group + (1|family)")
    >>> group.contrast("face - house", "patient - control").active()
    """
    check_choice("model", model, GROUP_MODELS)
    check_choice("variance", variance, GROUP_VARIANCES)
    if formula is not None and not (isinstance(formula, str) and design is not None):
        raise UsageError("formula must be text, and needs the table of its columns as design.")
    if isinstance(fits, Fit | str | PathLike):
        raise UsageError("fits must be a list of fits, or of paths to stored fits.")
    named = fits if isinstance(fits, Mapping) else {f"fits[{n}]": f for n, f in enumerate(fits)}
    opened = {str(name): _open(name, fit) for name, fit in named.items()}
    participants = [Participant(name, (session,)) for name, (session, _) in opened.items()]
    names = labels = list(opened)
    if not isinstance(fits, Mapping):
        labels = [Path(fit).name for fit in named.values() if not isinstance(fit, Fit)]
        labels = labels if len(labels) == len(names) else []
    coded = mean_design(names)
    if design is not None:
        coded = _group_design(rows_of_fits(design, names, labels), formula, variance)
    check_honoured(model, coded.dependence)
    _warn_of_repeats(labels, coded.dependence)
    needed = fewest_participants(model, coded.matrix.shape[1])
    if len(participants) < needed:
        raise DataError(f"The {model} model needs {needed} fits; got {len(participants)}.")
    for warning in check_scales({name: own.peaks for name, (own, _) in opened.items()}):
        log.warning("%s", warning)
    study, settings = gather_study(participants), participants[0].sessions[0].load().settings
    structures = min(record.structures for _, record in opened.values())
    return GroupFit(study, model, coded, settings, structures)


def _open(name: str, fit: Fit | str | PathLike[str]) -> tuple[Session, FitRecord]:
    if isinstance(fit, Fit):
        return Session(lambda: fit._fit, fit._record.regressor_peaks), fit._record
    if not isinstance(fit, str | PathLike):
        raise UsageError(f"{name} must be a fit or a path; got {type(fit).__name__}.")
    record = store.read_record(Path(fit))
    return Session(lambda: store.load_fit(Path(fit)), record.regressor_peaks), record


def _group_design(table: pd.DataFrame, formula: str | None, variance: str) -> GroupDesign:
    if formula is not None:
        design = table_design(table, formula, variance)
    else:
        matrix = _numbers(table)
        mean = plain_mean(matrix)
        design = GroupDesign(
            matrix,
            terms={} if mean is None else {None: mean},
            dependence=INDEPENDENT.with_groups_of(matrix),
            names=dict(zip(matrix.columns, np.eye(matrix.shape[1]), strict=True)),
        )
    for warning in design.warnings:
        log.warning("%s", warning)
    return design if variance == "separate" else design.with_equal_variances()


def _numbers(table: pd.DataFrame) -> pd.DataFrame:
    if table.empty:
        raise UsageError("design must have at least one column.")
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float).rename(columns=str)
    for row, column in np.argwhere(~np.isfinite(numbers.to_numpy())):
        raise DataError(
            f"The design has no number for {table.index[row]} in {numbers.columns[column]!r}. Fill "
            "it in. For categories, give a formula, or a column of 0 and 1 for each level."
        )
    return numbers


def _warn_of_repeats(labels: list[str], dependence: Dependence) -> None:
    counts = Counter(Label.of(label).participant for label in labels if label.startswith("sub-"))
    repeated = [participant for participant, count in counts.items() if count > 1]
    if repeated and not dependence.links_rows:
        log.warning(
            "sub-%s has several fits, which are taken as different people. If they are one "
            "person's sessions, give a formula, and a design with the column participant_id.",
            repeated[0],
        )
