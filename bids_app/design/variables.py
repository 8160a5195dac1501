"""A Stats Model's variables, and the transformations that make one from another.

pybids does the arithmetic. Rows are matched here, by their place in the table, because pybids
matches them by position once missing values are gone.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from bids_app.design.confounds import current_name, is_glob
from bids_app.design.instructions import COMBINING, Instruction, parse_query
from bids_app.errors import DataError, SurfbayesError, suggestion
from bids_app.formats.tables import Table
from bids_app.glm.regressors import DERIVATIVES

# Demeaning a convolved regressor changes nothing but the baseline, which is not reported.
_AFTER_CONVOLVE = ("Copy", "Rename", "Demean")
_DERIVED = re.compile(f"_({'|'.join(DERIVATIVES)})$")
_TAKE_TEXT = ("Assign", "Copy", "DropNA", "Factor", "Filter", "Rename", "Replace", "Split")


@dataclass(frozen=True, eq=False)
class Variable:
    """``rows`` has onset, duration and amplitude, and is indexed by the row of its table."""

    rows: pd.DataFrame
    kind: str  # events, volumes or participants
    derivative: int | None = None  # once convolved: 0 for the response itself
    not_numeric: str | None = None  # the cell that is not a number, if there is one

    @property
    def values(self) -> pd.Series:
        return self.rows["amplitude"].dropna()

    @property
    def is_text(self) -> bool:
        return any(isinstance(value, str) for value in self.values)

    @property
    def is_blank(self) -> bool:
        return not self.is_text and not self.values.any()

    def holding(self, values: pd.Series) -> "Variable":
        return replace(self, rows=self.rows.assign(amplitude=values))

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
    return Variable(rows, kind, not_numeric=problem)


def _level(value: object) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def _pybids(name: str, inputs: Sequence[pd.Series], **arguments: Any) -> dict[str, pd.Series]:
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


class Variables:
    """The variables of one run, or of the participants. A column is read when it is first used."""

    def __init__(self, columns: Mapping[str, Callable[[], Variable]]) -> None:
        self._held: dict[str, Variable | Callable[[], Variable]] = dict(columns)
        self._spelling = {current_name(name): name for name in reversed(list(columns))}
        self._factors: dict[str, tuple[str, Variable]] = {}
        self.levels: set[str] = set()  # the names that Factor and Split made
        # Names taken for a level that this run lacks, each with its column and level.
        self.presumed: dict[str, tuple[str, str]] = {}

    def _key(self, name: str) -> str:
        return name if name in self._held else self._spelling.get(current_name(name), name)

    def _imply_factor(self, name: str) -> None:
        """Published models often name trial_type.go with no Factor step before it."""
        column, dot, _ = name.partition(".")
        if not dot or column not in self._held or f"{column}." in self._factors:
            return
        is_known = any(fnmatchcase(other, name) for other in self._held)
        if not is_known and (column == "trial_type" or self[column].is_text):
            self._held |= self._factor(column, self[column], {})

    def __getitem__(self, name: str) -> Variable:
        self._imply_factor(name)
        key = self._key(name)
        if key in self._held:
            held = self._held[key]
            self._held[key] = variable = held if isinstance(held, Variable) else held()
            return variable
        for prefix, (column, blank) in self._factors.items():
            if name.startswith(prefix) and name not in self.levels:
                # The derivative of a level that this run lacks is lacking with it.
                own = _DERIVED.sub("", name)
                own = name if own in self.levels else own
                self.presumed[own] = column, own.removeprefix(prefix)
                return blank
        names = [name for name in self._held if "_comp_cor_" not in name]
        raise DataError(f"There is no variable {name!r}. {suggestion(name, names)}")

    def expand(self, patterns: Sequence[str]) -> list[str]:
        names = []
        for pattern in patterns:
            self._imply_factor(pattern)
            is_level = pattern.endswith("]") and pattern.startswith(tuple(self._factors))
            if pattern in self._held or not is_glob(pattern) or (is_level and "*" not in pattern):
                names.append(pattern)
            else:
                names += [name for name in self._held if fnmatchcase(name, pattern)]
        return list(dict.fromkeys(names))

    def apply(self, step: Instruction) -> None:
        try:
            self._apply(step, self.expand(step.inputs))
        except SurfbayesError as error:
            raise type(error)(f"{step.name}: {error}") from error
        except (ValueError, TypeError, KeyError, AttributeError, RuntimeError) as error:
            raise DataError(f"{step.name} of {', '.join(step.inputs)} failed: {error}") from error

    def _apply(self, step: Instruction, names: list[str]) -> None:
        if step.arguments.get("Once"):
            names = self._not_convolved(names, step.derivatives)
        variables = [self[name] for name in names]
        if step.name in ("Select", "Delete"):
            keys, keeps = set(map(self._key, names)), step.name == "Select"
            self._held = {key: held for key, held in self._held.items() if (key in keys) == keeps}
            return
        for name, variable in zip(names, variables, strict=True):
            if variable.derivative is not None and step.name not in _AFTER_CONVOLVE:
                raise DataError(f"{name!r} is already convolved. Put this step before Convolve.")
            if step.name not in _TAKE_TEXT:
                variable.check_numeric(name)
        if step.name in COMBINING:
            if not names:
                raise DataError(f"No variable matches {', '.join(step.inputs)}.")
            self._held[step.outputs[0]] = _combine(step, variables)
            return
        if step.outputs and len(step.outputs) != len(names):
            raise DataError(f"There are {len(step.outputs)} names in Output for {names}.")
        if step.name in ("Rename", "Factor"):
            for name in names:
                self._held.pop(self._key(name), None)
        in_place = [step.arguments.get("Target", name) for name in names]
        for name, variable, output in zip(names, variables, step.outputs or in_place, strict=True):
            if not step.outputs and self._key(output) != output:
                self._held.pop(self._key(output), None)
            self._held |= self._transform(step, name, variable, output)

    def _not_convolved(self, names: list[str], kinds: list[str]) -> list[str]:
        """Those that Model.HRF has yet to act on, when a Convolve step says the same."""
        done = {name for name in names if self[name].derivative == 0}
        done = {name for name in done if all(f"{name}_{kind}" in self._held for kind in kinds)}
        return [name for name in names if name not in done and not self[name].derivative]

    def _transform(
        self, step: Instruction, name: str, variable: Variable, output: str
    ) -> dict[str, Variable]:
        arguments = step.arguments
        match step.name:
            case "Factor":
                return self._factor(name, variable, arguments)
            case "Split":
                return self._split(name, variable, arguments["By"])
            case "Convolve":
                return _convolve(output, variable, step.derivatives)
            case "Assign":
                return {output: _assign(variable, self[arguments["Target"]], arguments)}
            case "Filter":
                query = parse_query(arguments["Query"], "Filter")
                chosen = query(lambda other: self._beside(other, variable))
                return {output: variable.holding(variable.rows["amplitude"].where(chosen))}
            case "Replace":
                return {output: _replace(variable, arguments)}
            case "Copy" | "Rename" | "DropNA":
                return {output: variable}
        made = self._compute(step, variable)
        if arguments.get("ReplaceNa", "off") != "off":
            made = made.holding(made.rows["amplitude"].fillna(0))
        return {output: made}

    def _beside(self, name: str, variable: Variable) -> pd.Series:
        """Another variable's values in the rows of this one."""
        if name in ("onset", "duration") and name not in self._held:
            return variable.rows[name]
        other = self[name]
        _check_alike([variable, other])
        return other.rows["amplitude"].reindex(variable.rows.index)

    def _compute(self, step: Instruction, variable: Variable) -> Variable:
        arguments = {key: value for key, value in step.arguments.items() if value != "off"}
        counts_missing = arguments.get("ReplaceNa") == "before"
        values = variable.rows["amplitude"].fillna(0) if counts_missing else variable.values
        untouched = variable.is_blank and step.name not in ("Not", "Threshold")
        if values.empty or untouched or variable.derivative is not None:
            return variable
        inputs = [values.astype(float)]
        if step.name == "Scale" and not arguments.get("Rescale", True):
            # pybids refuses a constant even when nothing is divided.
            arguments["ReplaceNa"] = "after"
        if step.name == "Orthogonalize":
            for name in self.expand(arguments["Other"]):
                inputs.append(self._beside(name, variable)[values.index].astype(float))
                if inputs[-1].isna().any():
                    raise DataError(f"{name!r} has no value in some rows. Filter those out first.")
            arguments["Other"] = [f"v{i}" for i in range(1, len(inputs))]
        return variable.holding(_pybids(step.name, inputs, **arguments)["v0"].astype(float))

    def _factor(
        self, name: str, variable: Variable, arguments: dict[str, Any]
    ) -> dict[str, Variable]:
        prefix, levels = name + arguments.get("Sep", "."), variable.values.map(_level)
        self._factors[prefix] = name, variable.holding(pd.Series(0.0, levels.index))
        if levels.empty:
            return {}
        # Levels go to pybids as numbers, as it would take a * or ? in one for a pattern.
        codes, names = pd.factorize(levels, sort=True)
        options = {"Constraint": arguments.get("Constraint", "none")}
        if "RefLevel" in arguments:
            if (reference := _level(arguments["RefLevel"])) not in names:
                raise DataError(
                    f"{name!r} has no level {reference!r}. {suggestion(reference, names)}"
                )
            options["RefLevel"] = names.get_loc(reference)
        made = _pybids("Factor", [pd.Series(codes, levels.index)], **options)
        self.levels.update(prefix + level for level in names)
        return {prefix + names[int(key[3:])]: variable.holding(own) for key, own in made.items()}

    def _split(self, name: str, variable: Variable, by: Sequence[str]) -> dict[str, Variable]:
        self._factors[f"{name}."] = by[0], variable.holding(pd.Series(dtype=float))
        groups = pd.DataFrame({other: self._beside(other, variable) for other in by}).dropna()
        made = {}
        for levels, rows in groups.groupby(list(by)):
            parts = (f"{other}[{_level(level)}]" for other, level in zip(by, levels, strict=True))
            made[".".join([name, *parts])] = variable.holding(
                variable.rows["amplitude"][rows.index]
            )
        self.levels.update(made)
        return made


def _check_alike(variables: Sequence[Variable]) -> None:
    if len({(variable.kind, variable.derivative) for variable in variables}) > 1:
        raise DataError("Events, confounds and convolved regressors cannot be mixed in one step.")


def _combine(step: Instruction, variables: Sequence[Variable]) -> Variable:
    """A missing value is no event: it gives none in a Product or And, and counts as false in Or."""
    _check_alike(variables)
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
    made = _pybids(step.name, inputs, Input=names, Output="made", **step.arguments)
    return variables[0].holding(made["made"].astype(float))


def _attribute(arguments: dict[str, Any], key: str) -> str:
    return str(arguments.get(key, "amplitude")).replace("value", "amplitude")


def _assign(source: Variable, target: Variable, arguments: dict[str, Any]) -> Variable:
    _check_alike([source, target])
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
    return replace(target, rows=target.rows.assign(**{attribute: changed}))


def _replace(variable: Variable, arguments: dict[str, Any]) -> Variable:
    attribute = _attribute(arguments, "Attribute")
    is_text = attribute == "amplitude" and variable.is_text
    # JSON's keys are always text, even for a column of numbers.
    changes = {key if is_text else float(key): new for key, new in arguments["Replace"].items()}
    changed = variable.rows[attribute].map(lambda old: changes.get(old, old))
    return replace(variable, rows=variable.rows.assign(**{attribute: changed}))


def _convolve(name: str, variable: Variable, kinds: list[str]) -> dict[str, Variable]:
    if variable.kind != "events":
        raise DataError(f"{name!r} is a confound, and only events can be convolved.")
    made = {name: replace(variable, derivative=0)}
    for order, kind in enumerate(DERIVATIVES, start=1):
        if kind in kinds:
            made[f"{name}_{kind}"] = replace(variable, derivative=order)
    return made
