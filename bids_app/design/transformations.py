"""A Stats Model's variable, and the transformations that make one from another.

pybids does the arithmetic. Rows are matched here, by their place in the table, because pybids
matches them by position once missing values are gone.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bids_app.design.instructions import Instruction
from bids_app.errors import DataError
from bids_app.formats.tables import Table
from bids_app.glm.regressors import DERIVATIVES

# Demeaning a convolved regressor changes nothing but the baseline, which is not reported.
_AFTER_CONVOLVE = ("Copy", "Rename", "Demean", "DropNA", "Sum", "ToDense", "Resample")
# On a series that is dense in time, these would act on the time between the events too.
_NOT_DENSE = ("Demean", "Factor", "Filter", "Lag", "Not", "Orthogonalize", "Scale")
_OF_ALL_STEPS = ("Groupby", "OutputPrefix", "OutputSuffix", "Dense")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_TAKE_TEXT = ("Assign", "Copy", "DropNA", "Factor", "Filter", "Rename", "Replace", "Split")


@dataclass(frozen=True, eq=False)
class Variable:
    """``rows`` has onset, duration and amplitude, and is indexed by the row of its table."""

    rows: pd.DataFrame
    kind: str  # events, volumes, runs or participants
    derivative: int | None = None  # once convolved: 0 for the response itself
    not_numeric: str | None = None  # the cell that is not a number, if there is one
    labels: pd.Series | None = None  # the cells as text, in which "none" is a level, not a gap
    is_dense: bool = False

    @property
    def values(self) -> pd.Series:
        return self.rows["amplitude"].dropna()

    @property
    def categories(self) -> pd.Series:
        """The values as the names of levels, in the rows that have one."""
        return (self.values.map(level_name) if self.labels is None else self.labels).astype(object)

    @property
    def is_text(self) -> bool:
        return any(isinstance(value, str) for value in self.values)

    @property
    def is_blank(self) -> bool:
        return not self.is_text and not self.values.any()

    def holding(self, values: pd.Series) -> "Variable":
        return replace(self, rows=self.rows.assign(amplitude=values), labels=None)

    def check_numeric(self, name: str) -> None:
        if self.is_text:
            cause = f" {self.not_numeric}" if self.not_numeric else ""
            raise DataError(f"{name!r} holds text. If it has categories, Factor it first.{cause}")


def column_variable(table: Table, name: str, onsets: Any, durations: Any, kind: str) -> Variable:
    values: Any
    try:
        values, problem = table.numbers(name), None
    except DataError as error:
        values, problem = pd.Series(table.categories(name), dtype=object), str(error)
    rows = pd.DataFrame({"onset": onsets, "duration": durations, "amplitude": values})
    levels = [
        level_name(value) if isinstance(value, float) and not np.isnan(value) else cell
        for value, cell in zip(values, table.categories(name), strict=True)
    ]
    # A dash or a dot among numbers is a gap, and a session's label keeps its zeros.
    labels = pd.Series(table.text(name) if name in ("session", "task") else levels, dtype=object)
    labels = labels if problem else labels[~labels.isin(["-", "."])]
    return Variable(rows, kind, not_numeric=problem, labels=labels.dropna())


def level_name(value: object) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def with_pybids(name: str, inputs: Sequence[pd.Series], **arguments: Any) -> dict[str, pd.Series]:
    """Apply one transformation to ``v0``, ``v1``..., which have the same rows."""
    from bids.modeling.transformations import TransformerManager
    from bids.variables import BIDSVariableCollection, SimpleVariable

    frames = [pd.DataFrame({"amplitude": values.to_numpy(copy=True)}) for values in inputs]
    collection = BIDSVariableCollection(
        [SimpleVariable(f"v{i}", frame, "events") for i, frame in enumerate(frames)]
    )
    step = {"Name": name, "Input": ["v0"]} | arguments
    TransformerManager(keep_history=False).transform(collection, [step])
    return {
        key: pd.Series(np.ravel(variable.values), inputs[0].index)
        for key, variable in collection.variables.items()
    }


def own_arguments(step: Instruction) -> dict[str, Any]:
    return {key: value for key, value in step.arguments.items() if key not in _OF_ALL_STEPS}


def check_applies(step: Instruction, name: str, variable: Variable) -> None:
    if variable.derivative is not None and step.name not in _AFTER_CONVOLVE:
        raise DataError(
            f"{name!r} is already convolved, and surfbayes cannot apply {step.name} to a convolved "
            "regressor. Before Convolve it would act on the events, which is another model."
        )
    is_dense = variable.is_dense or (step.arguments.get("Dense") and variable.kind == "events")
    threshold, above = step.arguments.get("Threshold", 0), step.arguments.get("Above", True)
    passes_zero = step.arguments.get("Binarize") and (threshold <= 0 if above else threshold >= 0)
    if is_dense and variable.derivative is None and (step.name in _NOT_DENSE or passes_zero):
        raise DataError(
            f"surfbayes cannot apply {step.name} to {name!r} as a dense series, where it would "
            "change the time between the events too."
        )
    if step.name not in _TAKE_TEXT:
        variable.check_numeric(name)


def check_alike(variables: Sequence[Variable]) -> None:
    if len({(variable.kind, variable.derivative) for variable in variables}) > 1:
        raise DataError("Events, confounds and convolved regressors cannot be mixed in one step.")


def combine(step: Instruction, variables: Sequence[Variable]) -> Variable:
    """A missing value is no event: it gives none in a Product or And, and counts as false in Or."""
    check_alike(variables)
    values = pd.concat([v.rows["amplitude"].astype(float) for v in variables], axis=1)
    some, all_ = values.notna().any(axis=1), values.notna().all(axis=1)
    if step.name == "Sum" and (some & ~all_).any():
        raise DataError("Some rows have a value for only some of the inputs. Fill those in.")
    values = values[some if step.name == "Or" else all_].fillna(0)
    timing = [v.rows.loc[values.index, ["onset", "duration"]] for v in variables]
    if not all(own.equals(timing[0]) for own in timing):
        raise DataError("The inputs differ in their onsets or durations. Put Assign after this.")
    if values.empty:
        return variables[0].holding(pd.Series(dtype=float))
    inputs = [values.iloc[:, i] for i in range(len(variables))]
    names = [f"v{i}" for i in range(len(inputs))]
    made = with_pybids(step.name, inputs, Input=names, Output="made", **own_arguments(step))
    return variables[0].holding(made["made"].astype(float))


def _attribute(arguments: dict[str, Any], key: str) -> str:
    return str(arguments.get(key, "amplitude")).replace("value", "amplitude")


def assign(source: Variable, target: Variable, arguments: dict[str, Any]) -> Variable:
    check_alike([source, target])
    given = source.rows[_attribute(arguments, "InputAttr")].where(source.rows["amplitude"].notna())
    attribute = _attribute(arguments, "TargetAttr")
    # The zeros of a Factor are no events, so they need no timing.
    used = target.rows["amplitude"].notna()
    used &= attribute == "amplitude" or target.rows["amplitude"] != 0
    if (
        attribute != "amplitude"
        and not (given[used].astype(float) >= (0 if attribute == "duration" else -np.inf)).all()
    ):
        raise DataError(
            f"Some events would have a missing or negative {attribute}. Filter them out first."
        )
    changed = given.where(used, target.rows[attribute])
    return replace(target, rows=target.rows.assign(**{attribute: changed}), labels=None)


def replace_values(variable: Variable, arguments: dict[str, Any]) -> Variable:
    attribute = _attribute(arguments, "Attribute")
    # JSON's keys are always text, even for a column of numbers.
    changes = arguments["Replace"]
    values = variable.rows[attribute]
    if attribute == "amplitude":
        words = variable.categories.reindex(values.index)
        values = values.astype(object).where(~words.isin(changes) | values.notna(), words)
    numbers = {float(key): new for key, new in changes.items() if _NUMBER.fullmatch(key)}
    changed = values.map(lambda old: (changes if isinstance(old, str) else numbers).get(old, old))
    return replace(variable, rows=variable.rows.assign(**{attribute: changed}), labels=None)


def convolve(name: str, variable: Variable, kinds: list[str]) -> dict[str, Variable]:
    # A confound is a train of events, one a volume.
    variable = replace(variable, kind="events")
    made = {name: replace(variable, derivative=0)}
    for order, kind in enumerate(DERIVATIVES, start=1):
        if kind in kinds:
            made[f"{name}_{kind}"] = replace(variable, derivative=order)
    return made
