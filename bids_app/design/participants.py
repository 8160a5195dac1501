"""The group's design, from the dataset's tables and a formula or a Stats Model's Dataset nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bids_app.design.contrasts import check_labels
from bids_app.design.covariates import (
    Covariates,
    check_complete,
    has_column,
    known_covariates,
    participant_covariates,
    participants_table,
    session_covariates,
    sessions_tables,
)
from bids_app.design.formulas import (
    INTERCEPT,
    FormulaDesign,
    check_matrix,
    fixed_columns,
    plain_mean,
    split_random_terms,
)
from bids_app.design.group_designs import (
    GroupDesign,
    formula_design,
    is_person,
    mean_design,
    side_by_side,
    with_random_term,
    with_relatives_warning,
)
from bids_app.design.nodes import INTERCEPT as CONSTANT
from bids_app.design.nodes import Node
from bids_app.design.statsmodel import StatsModel
from bids_app.design.transformations import Variable, column_variable
from bids_app.design.variables import Variables
from bids_app.errors import DataError, SurfbayesError, UsageError, suggestion
from bids_app.formats.tables import fold, read_table
from bids_app.group.dependence import INDEPENDENT
from bids_app.settings import GroupSettings
from bids_app.wording import listed


def has_session_rows(bids_dir: Path, formula: str | None) -> bool:
    """Whether the formula's rows are sessions: it names something that only sessions have."""
    if not formula:
        return False
    fixed, clusters = split_random_terms(formula)
    for column in (*fixed_columns(fixed), *clusters):
        if column in clusters and is_person(column):
            return True
        if not has_column([bids_dir / "participants.tsv"], column) and (
            fold(column) in ("session", "session_id")
            or has_column(sessions_tables(bids_dir), column)
        ):
            return True
    return False


def group_design(
    bids_dir: Path,
    participants: Sequence[str],
    group: GroupSettings,
    model: StatsModel | None = None,
    sessions: Mapping[str, Sequence[str]] | None = None,
) -> GroupDesign:
    """One row for each of ``participants``, in their order; or one for each of their ``sessions``.

    Labels have no prefix.
    """
    nodes = model.datasets if model else ()
    names, path = [f"sub-{label}" for label in participants], Path(bids_dir) / "participants.tsv"
    if model and nodes and (group.formula or group.contrasts or group.f_contrasts):
        raise UsageError(
            f"--group-formula, --group-contrast and --group-f-contrast cannot be given with "
            f"{model.path}, whose Dataset node is the group's design. Use one or the other."
        )
    people = pd.Series(names, names)
    if nodes:
        design = _with_nodes_families(_from_nodes(nodes, path, names), nodes, path)
        design = design.with_equal_variances() if group.variance == "equal" else design
    elif group.formula:
        check_labels(name for name, _ in (*group.contrasts, *group.f_contrasts))
        covariates, notes = _covariates(path, participants, sessions, group.formula)
        design = formula_design(
            group.formula, covariates, group.contrasts, group.f_contrasts, group.variance
        )
        design, people = replace(design, notes=(*design.notes, *notes)), covariates.people
    elif group.contrasts or group.f_contrasts:
        option = "--group-contrast" if group.contrasts else "--group-f-contrast"
        raise UsageError(f"{option} needs --group-formula, such as '1 + group + age'.")
    else:
        design = mean_design(names)
    check_labels(name for name in (*design.terms, *design.f_terms) if name is not None)
    return with_relatives_warning(design, known_covariates(path, people))


def _covariates(
    path: Path,
    participants: Sequence[str],
    sessions: Mapping[str, Sequence[str]] | None,
    formula: str,
) -> tuple[Covariates, list[str]]:
    """What the formula needs, and a note on each column that both kinds of table have."""
    fixed, clusters = split_random_terms(formula)
    columns = [*fixed_columns(fixed), *(name for name in clusters if not is_person(name))]
    names = [f"sub-{label}" for label in participants]
    if sessions:
        visits = [(who, session) for who in participants for session in sessions[who]]
        covariates = session_covariates(path.parent, visits, columns)
        choice = "Each session's own is used."
    elif columns:
        covariates = participant_covariates(path, names)
        choice = "The first is used. For each session's own, add (1|participant_id) to the formula."
    else:
        return Covariates(pd.Series(names, names), [], str(path)), []
    tables = sessions_tables(path.parent)
    return covariates, [
        f"{column} is in participants.tsv and in a sessions.tsv. {choice}"
        for column in columns
        if has_column([path], column) and has_column(tables, column)
    ]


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


def _with_nodes_families(design: GroupDesign, nodes: Sequence[Node], path: Path) -> GroupDesign:
    """Relatives are the same in every regression, so all nodes must name them alike."""
    formulas = [node.formula or "1" for node in nodes]
    terms = {frozenset(c for c in split_random_terms(f)[1] if not is_person(c)) for f in formulas}
    if len(terms) > 1:
        raise UsageError(
            f"The Dataset nodes {listed(repr(node.name) for node in nodes)} differ in their terms "
            "(1|column). Give each a Formula with the same one."
        )
    if not any(terms):
        return design
    return with_random_term(
        design, formulas[0], participant_covariates(path, list(design.matrix.index))
    )


def _absent(node: Node, names: Sequence[str]) -> tuple[str, ...]:
    asked = {f"sub-{label}" for label in node.takes.get("subject", ())}
    absent = ", ".join(sorted(asked - set(names)))
    return (f"Node {node.name!r} asks for {absent}, not in this group.",) if absent else ()


def _levels(path: Path, names: Sequence[str], column: str) -> pd.Series:
    return pd.Series(participants_table(path, names).levels(column), list(names), dtype=object)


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
            check_complete(levels[passing], key, path)
            passing = [name for name in passing if levels[name] in values]
    if not passing:
        raise DataError("The Filters on the way to it let no participant of this group pass.")
    return passing


def _subgroups(node: Node, path: Path, names: Sequence[str]) -> dict[tuple[str, ...], list[str]]:
    columns = {key: check_complete(_levels(path, names, key), key, path) for key in node.split_by}
    groups: dict[tuple[str, ...], list[str]] = {}
    for name in names:
        levels = tuple(f"{key} {column[name]}" for key, column in columns.items())
        groups.setdefault(levels, []).append(name)
    return dict(sorted(groups.items()))


def _node_matrix(node: Node, path: Path, names: Sequence[str]) -> pd.DataFrame:
    """The node's columns exactly as it defines them: nothing is centred for it."""
    if not (node.formula or node.instructions) and node.x == (CONSTANT,):
        return mean_design(names).matrix
    table = participants_table(path, names)

    def read(column: str) -> Variable:
        table.levels(column)  # refuses two spellings of one level
        variable = column_variable(table, column, np.arange(len(names)), 0, "participants")
        check_complete(
            variable.categories.reindex(variable.rows.index).set_axis(names), column, path
        )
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
            return check_complete(levels.set_axis(names), name, path)
        return check_complete(variable.rows["amplitude"].set_axis(names), name, path).astype(float)

    if node.formula:
        matrix = FormulaDesign(
            split_random_terms(node.formula)[0], names, covariate, centre=False
        ).matrix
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
    return GroupDesign(
        matrix,
        terms,
        f_terms,
        INDEPENDENT.with_groups_of(matrix),
        node.formula,
        notes=tuple(notes) if matrix.shape[1] > 1 else (),
    )
