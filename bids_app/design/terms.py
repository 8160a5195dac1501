"""What one run's design is made of, by the options or by a Stats Model's run node."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from bids_app.design.confounds import DEFAULT_CONFOUNDS, Confounds, is_glob
from bids_app.design.events import EVENT_COLUMNS, read_conditions, read_ev_files, time_rows
from bids_app.design.nodes import INTERCEPT
from bids_app.design.statsmodel import StatsModel
from bids_app.design.transformations import Variable, column_variable
from bids_app.design.variables import Variables
from bids_app.errors import DataError, SurfbayesError, UsageError
from bids_app.formats.tables import fold, read_table
from bids_app.glm.regressors import DERIVATIVES
from bids_app.inputs.analysis import Analysis, Run
from bids_app.inputs.discovery.scans import run_entities
from bids_app.settings import DesignSettings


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


def terms_from_model(
    analysis: Analysis, run: Run, confounds: Confounds, keep: np.ndarray, model: StatsModel
) -> RunTerms:
    variables = _variables(analysis, run, confounds, keep)
    try:
        for step in model.run.instructions:
            variables.apply(step)
        return _regressors(variables, run, model, confounds.warnings)
    except SurfbayesError as error:
        raise type(error)(f"{model.path} cannot be applied to {run.events[0]}. {error}") from error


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
