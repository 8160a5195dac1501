"""The variables of one run, or of the participants, as a Stats Model's steps change them."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from bids_app.design.confounds import current_name, is_glob
from bids_app.design.instructions import COMBINING, Instruction, parse_query
from bids_app.design.transformations import (
    Variable,
    assign,
    check_alike,
    check_applies,
    combine,
    convolve,
    level_name,
    own_arguments,
    replace_values,
    with_pybids,
)
from bids_app.errors import DataError, SurfbayesError, suggestion
from bids_app.glm.regressors import DERIVATIVES

_DERIVED = re.compile(f"_({'|'.join(DERIVATIVES)})$")
_ENTITIES = ("subject", "session", "task", "run")


@contextmanager
def naming_step(step: Instruction) -> Iterator[None]:
    """Make whatever goes wrong an error that names the step."""
    try:
        yield
    except SurfbayesError as error:
        raise type(error)(f"{step.name}: {error}") from error
    except (ValueError, TypeError, KeyError, AttributeError, RuntimeError) as error:
        raise DataError(f"{step.name} of {', '.join(step.inputs)} failed: {error}") from error


class Variables:
    """The variables of one run, or of the participants. A column is read when it is first used."""

    def __init__(
        self,
        columns: Mapping[str, Callable[[], Variable]],
        entities: Mapping[str, str] | None = None,
    ) -> None:
        self._entities = entities or {}  # of the run, by which a step may group or split
        self._held: dict[str, Variable | Callable[[], Variable]] = dict(columns)
        self._columns = frozenset(columns)
        self._spelling = {current_name(name): name for name in reversed(list(columns))}
        self._factors: dict[str, tuple[str, Variable]] = {}
        self.levels: set[str] = set()  # the names that Factor and Split made
        # The level that a step treated specially for being the first, by column.
        self.first_levels: dict[str, str] = {}
        # Names taken for a level that this run lacks, each with its column and level.
        self.presumed: dict[str, tuple[str, str]] = {}
        # The levels of each column that was used as text, and those that Replace steps name.
        self.words: dict[str, set[str]] = {}
        self.replaced: set[str] = set()

    def _key(self, name: str) -> str:
        return name if name in self._held else self._spelling.get(current_name(name), name)

    def _imply_factor(self, name: str) -> None:
        """Published models often name trial_type.go with no Factor step before it."""
        column, dot, _ = name.partition(".")
        if not dot or self._key(column) not in self._held or f"{column}." in self._factors:
            return
        is_known = any(fnmatchcase(other, name) for other in self._held)
        if not is_known and (column in ("trial_type", "session", "task") or self[column].is_text):
            self._held |= self._factor(column, self[column], {})

    def __getitem__(self, name: str) -> Variable:
        if "==" in name and name not in self._held:
            # bids-matlab's way to name a level, which published models use.
            column, _, level = (part.strip() for part in name.partition("=="))
            return self[column].holding((self[column].categories == level).astype(float))
        self._imply_factor(name)
        key = self._key(name)
        if key in self._held:
            held = self._held[key]
            if not isinstance(held, Variable):
                self._held[key] = held = held()
                if held.is_text:
                    self.words[current_name(key)] = set(held.categories)
            return held
        for prefix, (column, blank) in self._factors.items():
            if name.startswith(prefix) and name not in self.levels:
                # The derivative of a level that this run lacks is lacking with it.
                own = _DERIVED.sub("", name)
                own = name if own in self.levels else own
                self.presumed[own] = column, own.removeprefix(prefix)
                return blank
        names = [name for name in self._held if "_comp_cor_" not in name]
        raise DataError(f"There is no variable {name!r}. {suggestion(name, names)}")

    def lacking(self, column: str) -> list[str]:
        """The levels of a column that the model names, and that it does not have here."""
        return [
            level.removeprefix(f"{own}[").removesuffix("]")
            for own, level in self.presumed.values()
            if current_name(own) == column
        ]

    def _matching(self, pattern: str) -> list[str]:
        """A table's column also answers to its plain name: Gain, or aCompCor00, to its glob."""
        found = []
        for name in self._held:
            if fnmatchcase(name, pattern):
                found.append(name)
            elif name in self._columns and fnmatchcase(current_name(name), pattern):
                found.append(current_name(name))
        return found

    def expand(self, patterns: Sequence[str]) -> list[str]:
        names = []
        for pattern in patterns:
            self._imply_factor(pattern)
            is_level = pattern.endswith("]") and pattern.startswith(tuple(self._factors))
            if pattern in self._held or not is_glob(pattern) or (is_level and "*" not in pattern):
                names.append(pattern)
            else:
                names += self._matching(pattern)
        return list(dict.fromkeys(names))

    def column_or_entity(self, name: str, beside: str) -> Variable:
        """A variable, or else one of the run's entities in the rows of the variable ``beside``."""
        if self._key(name) in self._held or name not in (*self._entities, *_ENTITIES):
            return self[name]
        rows = self[beside].rows.index
        return self[beside].holding(pd.Series(self._entities.get(name, ""), rows, dtype=object))

    def apply(self, step: Instruction, pooled: Mapping[str, pd.Series] | None = None) -> None:
        """``pooled`` has, by input, results that were computed together with other runs."""
        with naming_step(step):
            self._apply(step, self.expand(step.inputs), pooled or {})

    def _apply(self, step: Instruction, names: list[str], pooled: Mapping[str, pd.Series]) -> None:
        if step.arguments.get("Once"):
            names = self._not_convolved(names, step.derivatives)
        variables = [self[name] for name in names]
        if step.name in ("Select", "Delete"):
            keys, keeps = set(map(self._key, names)), step.name == "Select"
            self._held = {key: held for key, held in self._held.items() if (key in keys) == keeps}
            return
        for name, variable in zip(names, variables, strict=True):
            check_applies(step, name, variable)
        prefix, suffix = (step.arguments.get(key, "") for key in ("OutputPrefix", "OutputSuffix"))
        if step.name in COMBINING:
            if not names:
                raise DataError(f"No variable matches {', '.join(step.inputs)}.")
            self._held[prefix + step.outputs[0] + suffix] = combine(step, variables)
            return
        if step.outputs and len(step.outputs) != len(names):
            raise DataError(f"There are {len(step.outputs)} names in Output for {names}.")
        if step.name in ("Rename", "Factor"):
            for name in names:
                self._held.pop(self._key(name), None)
        in_place = [step.arguments.get("Target", name) for name in names]
        is_named = bool(step.outputs or prefix or suffix)
        outputs = [prefix + name + suffix for name in step.outputs or in_place]
        for name, variable, output in zip(names, variables, outputs, strict=True):
            if not is_named and self._key(output) != output:
                self._held.pop(self._key(output), None)
            if name in pooled:
                made = {output: variable.holding(pooled[name])}
            else:
                made = self._transform(step, name, variable, output)
            if is_named and made and step.name in ("Factor", "Split"):
                # pybids gives the name to the first level alone.
                self.first_levels[name] = first = next(iter(made))
                made[output] = made.pop(first)
            self._held |= made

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
                # pybids names the derivatives after the Input, even when there is an Output.
                for kind in step.derivatives:
                    self._spelling[current_name(f"{name}_{kind}")] = f"{output}_{kind}"
                return convolve(output, variable, step.derivatives)
            case "Assign":
                return {output: assign(variable, self[arguments["Target"]], arguments)}
            case "Filter":
                query = parse_query(arguments["Query"], "Filter", (name, *arguments.get("By", ())))
                chosen = query(lambda other: self._beside(other, variable))
                kept = variable.holding(variable.rows["amplitude"].where(chosen))
                labels = variable.categories
                return {output: replace(kept, labels=labels[chosen[labels.index]])}
            case "Replace":
                self.replaced.update(map(str, chain(*arguments["Replace"].items())))
                return {output: replace_values(variable, arguments)}
            case "Copy" | "Rename" | "DropNA":
                return {output: variable}
            case "ToDense" | "Resample":
                # Events are convolved in continuous time, so no sampling rate applies.
                return {output: replace(variable, is_dense=variable.kind == "events")}
        return {output: self.in_groups(step, variable)}

    def _beside(self, name: str, variable: Variable) -> pd.Series:
        """Another variable's values in the rows of this one."""
        if name in ("onset", "duration") and name not in self._held:
            return variable.rows[name]
        other = self[name]
        check_alike([variable, other])
        return other.rows["amplitude"].reindex(variable.rows.index)

    def _groups(self, by: Sequence[str], variable: Variable) -> pd.DataFrame:
        """The levels of other variables, or of the run's entities, in the rows that have them."""
        levels: dict[str, pd.Series | str] = {}
        for name in by:
            if name in self._entities and name not in self._held:
                levels[name] = self._entities[name]
            else:
                check_alike([variable, self[name]])
                levels[name] = self[name].categories
        return pd.DataFrame(levels, variable.rows.index).dropna()

    def in_groups(self, step: Instruction, variable: Variable) -> Variable:
        """Compute a step of arithmetic in each group of its Groupby, where pybids heeds that."""
        by = self.expand(step.arguments.get("Groupby", ()))
        if self._entities:
            by = [name for name in by if name not in _ENTITIES]
        if not by or step.name in ("Not", "Threshold"):
            made = self._compute(step, variable)
        else:
            values = pd.Series(np.nan, variable.rows.index)
            for _, own in self._groups(by, variable).groupby(by):
                part = replace(variable, rows=variable.rows.loc[own.index])
                values.loc[own.index] = self._compute(step, part).rows["amplitude"]
            made = variable.holding(values)
        if step.arguments.get("ReplaceNa", "off") == "off":
            return made
        return made.holding(made.rows["amplitude"].fillna(0))

    def _compute(self, step: Instruction, variable: Variable) -> Variable:
        arguments = {key: value for key, value in own_arguments(step).items() if value != "off"}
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
        return variable.holding(with_pybids(step.name, inputs, **arguments)["v0"].astype(float))

    def _factor(
        self, name: str, variable: Variable, arguments: dict[str, Any]
    ) -> dict[str, Variable]:
        prefix, levels = name + arguments.get("Sep", "."), variable.categories
        self._factors[prefix] = name, variable.holding(pd.Series(0.0, levels.index))
        if levels.empty:
            return {}
        # Levels go to pybids as numbers, as it would take a * or ? in one for a pattern.
        codes, names = pd.factorize(levels, sort=True)
        options = {"Constraint": arguments.get("Constraint", "none")}
        if "RefLevel" in arguments:
            if (reference := level_name(arguments["RefLevel"])) not in names:
                raise DataError(
                    f"{name!r} has no level {reference!r}. {suggestion(reference, names)}"
                )
            options["RefLevel"] = names.get_loc(reference)
        elif options["Constraint"] != "none":
            first = (
                names[0]
                if variable.is_text or variable.values.empty
                else level_name(variable.values.min())
            )
            self.first_levels[name], options["RefLevel"] = first, names.get_loc(first)
        made = with_pybids("Factor", [pd.Series(codes, levels.index)], **options)
        self.levels.update(prefix + level for level in names)
        self.words.setdefault(current_name(name), set()).update(names)
        return {prefix + names[int(key[3:])]: variable.holding(own) for key, own in made.items()}

    def _split(self, name: str, variable: Variable, by: Sequence[str]) -> dict[str, Variable]:
        self._factors[f"{name}."] = by[0], variable.holding(pd.Series(dtype=float))
        groups = self._groups(by, variable)
        made = {}
        for levels, rows in groups.groupby(list(by)):
            parts = (
                f"{other}[{level_name(level)}]" for other, level in zip(by, levels, strict=True)
            )
            made[".".join([name, *parts])] = variable.holding(
                variable.rows["amplitude"][rows.index]
            )
        self.levels.update(made)
        return made
