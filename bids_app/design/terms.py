"""What each run's design is made of, by the options or by a Stats Model's run node."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from bids_app.design.confounds import DEFAULT_CONFOUNDS, Confounds, is_glob
from bids_app.design.contrasts import names_in
from bids_app.design.events import EVENT_COLUMNS, read_conditions, read_ev_files, time_rows
from bids_app.design.levels import check_conditions, check_variables
from bids_app.design.nodes import INTERCEPT, Node
from bids_app.design.pooling import pooled_values
from bids_app.design.statsmodel import StatsModel
from bids_app.design.transformations import Variable, column_variable
from bids_app.design.variables import Variables, naming_step
from bids_app.errors import DataError, SurfbayesError, UsageError
from bids_app.formats.tables import fold, read_table
from bids_app.glm.regressors import DERIVATIVES
from bids_app.inputs.analysis import Analysis, Run
from bids_app.inputs.discovery.scans import run_entities
from bids_app.settings import DesignSettings
from bids_app.wording import listed

_GLOVER = (
    "The response function glover is nilearn's. pybids, and so FitLins, gives that name to one "
    "that peaks later, so their maps differ somewhat."
)


@dataclass(frozen=True, eq=False)
class RunTerms:
    events: pd.DataFrame  # onset, duration, amplitude and condition
    confounds: dict[str, np.ndarray]
    derivatives: dict[str, tuple[pd.DataFrame, int]]  # by name: the events, and the order
    # As in Variables, for telling a level that this run lacks from a mistyped one.
    levels: set[str] = field(default_factory=set)
    presumed: dict[str, tuple[str, str]] = field(default_factory=dict)
    empty: tuple[str, ...] = ()  # the convolved regressors of X that have no event
    tested: tuple[str, ...] = ()  # the confounds and derivatives in an F contrast, which are fields
    first_levels: dict[str, str] = field(default_factory=dict)  # as in Variables


def read_terms(
    analysis: Analysis,
    confounds: Sequence[Confounds],
    keeps: Sequence[np.ndarray],
    settings: DesignSettings,
    model: StatsModel | None,
) -> list[RunTerms]:
    """The terms of each of an analysis's runs, from its confounds and the volumes that it keeps."""
    runs = list(zip(analysis.runs, confounds, keeps, strict=True))
    if model:
        variables = [_variables(analysis, *own) for own in runs]
        terms = _terms_from_model(analysis, variables, confounds, model)
    else:
        terms = [terms_from_options(analysis, *own, settings) for own in runs]
        conditions = [
            (name, run.events[0])
            for run, own in zip(analysis.runs, terms, strict=True)
            for name in own.events["condition"].unique()
        ]
        asked = (*settings.contrasts, *settings.f_contrasts)
        check_conditions(conditions, names_in(asked, (name for name, _ in conditions)))
    return _with_tested_derivatives(terms, settings)


def _with_tested_derivatives(terms: list[RunTerms], settings: DesignSettings) -> list[RunTerms]:
    """The derivatives that an --f-contrast names become fields."""
    conditions = {name for own in terms for name in own.events["condition"]}
    fitted = {name for own in terms for name in own.derivatives}
    possible = fitted | {f"{name}_{kind}" for name in conditions for kind in DERIVATIVES}
    in_t, in_f = (
        sorted(names_in(asked, conditions | possible) - conditions)
        for asked in (settings.contrasts, settings.f_contrasts)
    )
    if in_t:
        raise UsageError(f"{in_t[0]!r} is a nuisance term, which only an --f-contrast can test.")
    if absent := [name for name in in_f if name not in fitted]:
        order = 1 if absent[0].endswith(DERIVATIVES[0]) else 2
        remedy = (
            "Add it to the model's X" if settings.stats_model else f"Give --hrf-derivatives {order}"
        )
        raise UsageError(f"An --f-contrast names {absent[0]!r}, which is not fitted. {remedy}.")
    return [
        replace(
            own,
            tested=(*own.tested, *(n for n in in_f if n in own.derivatives.keys() - own.tested)),
        )
        for own in terms
    ]


def terms_from_options(
    analysis: Analysis, run: Run, confounds: Confounds, keep: np.ndarray, settings: DesignSettings
) -> RunTerms:
    if analysis.layout == "hcp":
        events = read_ev_files(run, confounds.warnings)
    else:
        events = read_conditions(run, analysis.task, confounds.warnings)
    names = confounds.select(settings.confounds or DEFAULT_CONFOUNDS)
    kinds = DERIVATIVES[: settings.hrf_derivatives or 0]
    derivatives = {
        f"{condition}_{kind}": (own, order)
        for condition, own in events.groupby("condition")
        for order, kind in enumerate(kinds, start=1)
    }
    return RunTerms(events, {name: confounds.column(name, keep) for name in names}, derivatives)


def _variables(analysis: Analysis, run: Run, confounds: Confounds, keep: np.ndarray) -> Variables:
    def confound(name: str) -> Variable:
        values = {
            "onset": run.start_time + run.tr * (np.arange(run.volumes) - 0.5),
            "duration": run.tr,
            "amplitude": confounds.column(name, keep),
        }
        return Variable(pd.DataFrame(values), "volumes")

    def of_ev_files(column: str) -> Variable:
        return Variable(events[["onset", "duration"]].assign(amplitude=events[column]), "events")

    entities = run_entities(analysis, run)
    columns = {name: partial(confound, name) for name in confounds.names}
    if analysis.layout == "hcp":
        events = read_ev_files(run, confounds.warnings)
        own = {"trial_type": "condition", "weight": "amplitude"}
        return Variables(
            columns | {name: partial(of_ev_files, own[name]) for name in own}, entities
        )
    timed = time_rows(read_table(run.events[0]), run, confounds.warnings)
    for name in timed.table.columns:
        if fold(name) not in ("onset", "duration"):
            timing = timed.onsets, timed.durations
            columns[name] = partial(column_variable, timed.table, name, *timing, "events")
    return Variables(columns, entities)


@contextmanager
def _naming_runs(model: StatsModel, *runs: Run) -> Iterator[None]:
    try:
        yield
    except SurfbayesError as error:
        tables = listed(dict.fromkeys(str(run.events[0]) for run in runs))
        raise type(error)(f"{model.path} cannot be applied to {tables}. {error}") from error


def _taken_together(analysis: Analysis, node: Node) -> list[list[int]]:
    """The runs, by their place, in the sets that the Run node's steps act on."""
    if not node.spans("run"):
        return [[i] for i in range(len(analysis.runs))]
    groups: dict[tuple[str | None, ...], list[int]] = {}
    for i, run in enumerate(analysis.runs):
        entities = run_entities(analysis, run)
        groups.setdefault(tuple(map(entities.get, sorted(node.group_by))), []).append(i)
    return list(groups.values())


def _terms_from_model(
    analysis: Analysis,
    variables: Sequence[Variables],
    confounds: Sequence[Confounds],
    model: StatsModel,
) -> list[RunTerms]:
    runs = analysis.runs
    for group in _taken_together(analysis, model.run):
        for step in model.run.instructions:
            with _naming_runs(model, *(runs[i] for i in group)), naming_step(step):
                pooled = pooled_values(step, [variables[i] for i in group])
            for i, values in zip(group, pooled, strict=True):
                with _naming_runs(model, runs[i]):
                    variables[i].apply(step, values)
    tables = [(own, run.events[0]) for own, run in zip(variables, runs, strict=True)]
    check_variables(tables, model.path)
    terms = []
    for own, run, said in zip(variables, runs, confounds, strict=True):
        with _naming_runs(model, run):
            terms.append(_regressors(own, run, model, said.warnings))
    if model.hrf == "glover":
        confounds[0].notes.append(_GLOVER)
    return terms


def _boxcar(events: pd.DataFrame, run: Run) -> np.ndarray:
    """Events without a response function: their mean height during each volume."""
    edges = run.start_time + run.tr * (np.arange(run.volumes + 1) - 0.5)
    onsets, durations = (events[[key]].to_numpy() for key in ("onset", "duration"))
    elapsed = np.clip(edges - onsets, 0, np.where(durations > 0, durations, run.tr))
    return events["amplitude"].to_numpy() @ np.diff(elapsed) / run.tr


def _regressors(variables: Variables, run: Run, model: StatsModel, warnings: list[str]) -> RunTerms:
    """What is convolved becomes a field; the rest are nuisance terms, unless an F tests them."""
    x = [name for name in model.run.x if name != INTERCEPT]
    for pattern in filter(is_glob, x):
        if not variables.expand([pattern]):
            warnings.append(f"In some runs, no variable matches {pattern!r} of the model's X.")
    weighed = [name for contrast in model.run.contrasts for name in contrast.fields]
    in_t = {name for c in model.contrasts if c.test == "t" for name in c.fields}
    if INTERCEPT in weighed:
        raise UsageError("The baseline is a nuisance term, and cannot be in a contrast.")
    frames, confounds, derivatives, empty, unconvolved = [], {}, {}, [], []
    for name in variables.expand([*x, *weighed]):
        variable = variables[name]
        variable.check_numeric(name)
        rows = variable.rows.astype(float).fillna({"amplitude": 0})
        events = rows[rows["amplitude"] != 0]
        if variable.kind == "volumes":
            confounds[name] = rows["amplitude"].to_numpy()
        elif variable.derivative:
            derivatives[name] = events, variable.derivative
        elif variable.derivative is None and not variable.is_blank:
            confounds[name] = _boxcar(events, run)
            unconvolved.append(name)
        elif len(events):
            frames.append(events.assign(condition=name))
        elif variable.derivative == 0:
            empty.append(name)
        if name in in_t and (name in confounds or name in derivatives):
            kind = "not convolved, so it is " if name in unconvolved else ""
            raise UsageError(
                f"{name!r} is {kind}a nuisance term, which only an F contrast can test."
            )
    about = [
        f"{name!r} is in X but is not convolved, so it is a nuisance term." for name in unconvolved
    ]
    if not frames:
        raise DataError(" ".join(["No regressor in X has a convolved event in this run.", *about]))
    warnings += about
    if not derivatives and any(step.derivatives for step in model.run.instructions):
        warnings.append(
            "Convolve makes derivatives, but X has none of them, so none is fitted. Their names "
            "are <name>_derivative and <name>_dispersion."
        )
    tested = [name for name in dict.fromkeys(weighed) if name in confounds or name in derivatives]
    events = pd.concat(frames, ignore_index=True)[EVENT_COLUMNS]
    return RunTerms(
        events,
        confounds,
        derivatives,
        variables.levels,
        variables.presumed,
        tuple(empty),
        tuple(tested),
        variables.first_levels,
    )
