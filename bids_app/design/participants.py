"""The group's design, from participants.tsv and a formula or a Stats Model's Dataset nodes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bids_app.design.contrasts import check_labels
from bids_app.design.formulas import (
    INTERCEPT,
    FormulaDesign,
    GroupDesign,
    check_matrix,
    describe_design,
    formula_design,
    mean_design,
    plain_mean,
    side_by_side,
)
from bids_app.design.nodes import INTERCEPT as CONSTANT
from bids_app.design.nodes import Node
from bids_app.design.statsmodel import StatsModel
from bids_app.design.transformations import Variable, column_variable
from bids_app.design.variables import Variables
from bids_app.errors import DataError, MissingInputError, SurfbayesError, UsageError, suggestion
from bids_app.formats.tables import Table, name_lines, read_table
from bids_app.settings import GroupSettings

_ID = "participant_id"


def group_design(
    bids_dir: Path,
    participants: Sequence[str],
    group: GroupSettings,
    model: StatsModel | None = None,
) -> GroupDesign:
    """One row for each of ``participants`` (labels with no prefix), in their order."""
    nodes = model.datasets if model else ()
    names, path = [f"sub-{label}" for label in participants], Path(bids_dir) / "participants.tsv"
    if model and nodes and (group.formula or group.contrasts or group.f_contrasts):
        raise UsageError(
            f"--group-formula, --group-contrast and --group-f-contrast cannot be given with "
            f"{model.path}, whose Dataset node is the group's design. Use one or the other."
        )
    if nodes:
        design = _from_nodes(nodes, path, names)
    elif group.formula:
        check_labels(name for name, _ in (*group.contrasts, *group.f_contrasts))
        is_mean = group.formula.strip("~ ") == "1"
        table = Table(path, (), (), (), "\t") if is_mean else _rows_of(path, names)
        design = formula_design(
            group.formula,
            group.contrasts,
            names,
            partial(_covariate, table, names),
            group.f_contrasts,
        )
    elif group.contrasts or group.f_contrasts:
        option = "--group-contrast" if group.contrasts else "--group-f-contrast"
        raise UsageError(f"{option} needs --group-formula, such as '1 + group + age'.")
    else:
        design = mean_design(names)
    check_labels(name for name in (*design.terms, *design.f_terms) if name is not None)
    return design


def _row_of(name: str, labels: Sequence[str]) -> list[int]:
    label = name.removeprefix("sub-")
    rows = [row for row, other in enumerate(labels) if other == label]
    if not rows and label.isdigit():
        # A spreadsheet turns 01 into 1.
        rows = [row for row, other in enumerate(labels) if other == (label.lstrip("0") or "0")]
    return rows


def _rows_of(path: Path, names: Sequence[str]) -> Table:
    if not path.exists() and not path.is_symlink():
        raise MissingInputError(
            f"The group's design needs {path}, which does not exist. Write it, with a {_ID} "
            "column and one column for each covariate."
        )
    table = read_table(path)
    labels = [_without_prefix(label or "") for label in table.categories(_ID)]
    rows = {name: _row_of(name, labels) for name in names}
    claims = Counter(row for own in rows.values() for row in own)
    if absent := [name for name, own in rows.items() if not own or claims[own[0]] > 1]:
        raise DataError(
            f"{path} has no row for {', '.join(absent)}. Add one, or choose the group with "
            "--participant-label."
        )
    for name, own in rows.items():
        if len({tuple(column[row] for column in table.cells) for row in own}) > 1:
            lines = name_lines(table.lines[row] for row in own)
            raise DataError(f"{path}, {lines}: {name} has rows that differ. Keep one.")
    return table.take([own[0] for own in rows.values()])


def _without_prefix(label: str) -> str:
    return label[4:] if label.casefold().startswith("sub-") else label


def _complete(values: pd.Series, column: str, path: Path) -> pd.Series:
    if values.isna().any():
        raise DataError(
            f"{path} has no {column} for {', '.join(values.index[values.isna()])}. Fill it in, or "
            "choose the group with --participant-label."
        )
    return values


def _check_spelling(table: Table, column: str) -> None:
    """Refuse levels such as M and m, which would silently be two groups."""
    spellings: dict[str, str] = {}
    for level in filter(None, table.categories(column)):
        plain = re.sub(r"[ _]|[.,;]+$", "", unicodedata.normalize("NFKC", level).casefold())
        if (other := spellings.setdefault(plain, level)) != level:
            raise DataError(f"{table.path} has both {other!r} and {level!r} in {column}. Use one.")


def _covariate(table: Table, names: Sequence[str], column: str, as_categories: bool) -> pd.Series:
    if not table.has(column):
        raise UsageError(
            f"The group formula names {column!r}, which is not a column of {table.path}. "
            + suggestion(column, table.columns)
        )
    # One age of "89+" must not turn all ages into categories.
    if not as_categories and table.numeric_share(column) > 0:
        try:
            values = pd.Series(table.numbers(column), list(names))
        except DataError as error:
            raise DataError(f"{error} If the column has categories, write C({column}).") from error
    else:
        _check_spelling(table, column)
        values = pd.Series(table.categories(column), list(names), dtype=object)
    return _complete(values, column, table.path)


def _from_nodes(nodes: Sequence[Node], path: Path, names: Sequence[str]) -> GroupDesign:
    """A regression for each node, and for each level of the covariates that it is grouped by."""
    designs = []
    for node in nodes:
        try:
            for levels, members in _subgroups(node, path, _passing(node, path, names)).items():
                design = _from_node(node, path, members)
                if taken := node.takes.get("contrast"):
                    design = replace(design, contrasts=tuple(sorted(taken)))
                design = replace(design, notes=design.notes + _absent(node, names))
                designs.append((" ".join((node.name, *levels)), design))
        except SurfbayesError as error:
            raise type(error)(f"Node {node.name!r}: {error}") from error
    first = designs[0][1]
    if len(designs) == 1 and len(first.matrix) == len(names):
        return first
    check_labels(name for name, _ in designs)
    whole = side_by_side(dict(designs), names)
    check_labels(str(term) for part in whole.parts for term in part.terms)
    return whole


def _absent(node: Node, names: Sequence[str]) -> tuple[str, ...]:
    asked = {f"sub-{label}" for label in node.takes.get("subject", ())}
    absent = ", ".join(sorted(asked - set(names)))
    return (f"Node {node.name!r} asks for {absent}, not in this group.",) if absent else ()


def _levels(path: Path, names: Sequence[str], column: str) -> pd.Series:
    table = _rows_of(path, names)
    _check_spelling(table, column)
    return pd.Series(table.categories(column), list(names), dtype=object)


def _passing(node: Node, path: Path, names: Sequence[str]) -> list[str]:
    """The participants that the edges' filters let through."""
    passing = list(names)
    for key, values in node.takes.items():
        if key == "subject":
            passing = [name for name in passing if name.removeprefix("sub-") in values]
        elif key != "contrast":
            levels = _levels(path, names, key)
            known = set(read_table(path).categories(key)) - {None}
            for value in sorted(values - known):
                choices = suggestion(value, sorted(map(str, known)))
                raise DataError(f"Nobody in {path} has the {key} {value!r}. {choices}")
            _complete(levels[passing], key, path)
            passing = [name for name in passing if levels[name] in values]
    if not passing:
        raise DataError("The Filters on the way to it let no participant of this group pass.")
    return passing


def _subgroups(node: Node, path: Path, names: Sequence[str]) -> dict[tuple[str, ...], list[str]]:
    columns = {key: _complete(_levels(path, names, key), key, path) for key in node.split_by}
    groups: dict[tuple[str, ...], list[str]] = {}
    for name in names:
        levels = tuple(f"{key} {column[name]}" for key, column in columns.items())
        groups.setdefault(levels, []).append(name)
    return dict(sorted(groups.items()))


def _node_matrix(node: Node, path: Path, names: Sequence[str]) -> pd.DataFrame:
    """The node's columns exactly as it defines them: nothing is centred for it."""
    if not (node.formula or node.instructions) and node.x == (CONSTANT,):
        return mean_design(names).matrix
    table = _rows_of(path, names)

    def read(column: str) -> Variable:
        _check_spelling(table, column)
        variable = column_variable(table, column, np.arange(len(names)), 0, "participants")
        _complete(variable.categories.reindex(variable.rows.index).set_axis(names), column, path)
        return variable

    variables = Variables({column: partial(read, column) for column in table.columns})
    for step in node.instructions:
        variables.apply(step)

    def covariate(name: str, as_categories: bool = False) -> pd.Series:
        variable = variables[name]
        has_numbers = table.has(name) and table.numeric_share(name) > 0
        if not node.formula or (has_numbers and not as_categories):
            variable.check_numeric(name)
        if as_categories or variable.is_text:
            levels = variable.categories.reindex(variable.rows.index)
            return _complete(levels.set_axis(names), name, path)
        return _complete(variable.rows["amplitude"].set_axis(names), name, path).astype(float)

    if node.formula:
        matrix = FormulaDesign(node.formula, names, covariate, centre=False).matrix
    else:
        if unmatched := [pattern for pattern in node.x if not variables.expand([pattern])]:
            raise UsageError(f"No variable matches {unmatched[0]!r} in X.")
        x = variables.expand(node.x)
        columns = {name: 1.0 if name == CONSTANT else covariate(name) for name in x}
        matrix = pd.DataFrame(columns, list(names))
        matrix = matrix.rename(columns={CONSTANT: INTERCEPT})
    for name in variables.presumed:
        raise DataError(
            f"No participant in {path} has {name!r}. {suggestion(name, sorted(variables.levels))}"
        )
    check_matrix(matrix)
    return matrix


def _from_node(node: Node, path: Path, names: Sequence[str]) -> GroupDesign:
    matrix = _node_matrix(node, path, names)
    units = dict(zip(matrix.columns, np.eye(matrix.shape[1]), strict=True))
    each = {name: unit for name, unit in units.items() if node.is_contrast(name)}
    named = each if node.each_test == "t" else {}
    f_terms = {name: unit[None] for name, unit in each.items() if node.each_test == "F"}
    # Published models write a level as C(group)[T.a] even with no reference level.
    units = {name.replace("[", "[T."): unit for name, unit in units.items()} | units
    if INTERCEPT in units:
        units[CONSTANT] = units[INTERCEPT]
    for contrast in node.contrasts:
        if unknown := [name for name in contrast.fields if name not in units]:
            raise UsageError(
                f"The contrast {contrast.name!r} names {unknown[0]!r}, which is not in the design. "
                + suggestion(unknown[0], matrix.columns)
            )
        rows = contrast.matrix(list(units)) @ np.array(list(units.values()))
        if contrast.test == "F":
            f_terms[contrast.name] = rows
        else:
            named[contrast.name] = rows[0]
    # The intercept is the plain mean only if the covariates are centred.
    mean, terms = plain_mean(matrix), dict[str | None, np.ndarray]()
    for name, weights in named.items():
        is_mean = name.casefold() == "intercept" and mean is not None and np.allclose(weights, mean)
        terms[None if is_mean else name] = weights
    notes = [f"Nothing is centred for the model's node {node.name!r} unless it does so itself."]
    return describe_design(
        matrix, terms, node.formula, notes=notes if matrix.shape[1] > 1 else (), f_terms=f_terms
    )
