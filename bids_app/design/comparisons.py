"""A Stats Model's nodes that compare a participant's runs or sessions.

Runs that such a node treats alike form a cell. Each condition gets a field of its own in each
cell, so the node's contrasts become contrasts of one fit, with the uncertainty of any other.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bids_app.design.contrasts import merge_contrasts, weighted_sum
from bids_app.design.nodes import INTERCEPT, Node
from bids_app.design.records import Design, RunDesign
from bids_app.design.statsmodel import StatsModel
from bids_app.design.transformations import Variable, column_variable
from bids_app.design.variables import Variables
from bids_app.errors import DataError, SurfbayesError
from bids_app.formats.limits import check_fields
from bids_app.formats.spelling import check_spelling
from bids_app.formats.tables import Table, fold
from bids_app.glm.contrasts import Contrast
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.discovery.scans import describe_runs, run_entities


def _table(path: Path, rows: Sequence[dict[str, str]]) -> Table:
    """Rows as one table. Of a column's spellings the first stands, and of its values the last."""
    columns: dict[str, str] = {}
    for name in (name for row in rows for name in row):
        columns.setdefault(fold(name), name)
    folded = [{fold(name): cell for name, cell in row.items()} for row in rows]
    cells = tuple(tuple(row.get(key, "n/a") for row in folded) for key in columns)
    return Table(path, tuple(columns.values()), cells, tuple(range(1, len(rows) + 1)), "\t")


def _cells_of(rows: Sequence[Table]) -> dict[str, str]:
    """A run's values by column. Its own row of scans.tsv overrides that of its session."""
    return {
        name: cell for row in rows for name, (cell,) in zip(row.columns, row.cells, strict=True)
    }


def _check_levels(node: Node, variables: Variables, rows: Sequence[Table], path: Path) -> None:
    """Refuse a level that the tables, or they and the model at ``path``, spell in two ways."""
    for column in variables.words:
        found = [(row.categories(column)[0], row.path) for row in rows if row.has(column)]
        named = [name.split(".", 1)[-1] for c in node.contrasts for name in c.fields]
        found += [(level, path) for level in (*named, *variables.lacking(column))]
        levels = [(level, source) for level, source in found if level]
        check_spelling(levels, column, variables.replaced)


def _node_matrix(
    node: Node, analysis: Analysis, described: Sequence[Sequence[Table]], path: Path
) -> pd.DataFrame:
    """The node's X, one row a run. Its index numbers the node's inputs: runs, or sessions."""
    runs = [
        _cells_of(rows) | run_entities(analysis, run)
        for rows, run in zip(described, analysis.runs, strict=True)
    ]
    keys = [run.get("session") if node.takes_sessions else i for i, run in enumerate(runs)]
    inputs = list(dict.fromkeys(keys))
    table = _table(path, [runs[keys.index(key)] for key in inputs])
    rows = np.arange(len(table))

    def read(name: str) -> Variable:
        # The table's lines are not those of any file, so the message names the values instead.
        cells = ", ".join(str(cell) for cell in table.text(name))
        variable = column_variable(table, name, rows, 0, "runs")
        return replace(variable, not_numeric=f"In the scans or sessions table it is: {cells}.")

    variables = Variables({name: partial(read, name) for name in table.columns})
    for step in node.instructions:
        variables.apply(step)
    columns = {}
    for name in variables.expand(node.x):
        if name == INTERCEPT:
            columns[name] = pd.Series(1.0, rows)
        elif len(variables[name].categories) < len(rows):
            raise DataError(f"Some runs have no {name!r}. Give it in the scans or sessions table.")
        elif name in ("session", "task") or (table.has(name) and table.numeric_share(name) == 0):
            levels = variables[name].categories
            columns |= {f"{name}.{one}": (levels == one).astype(float) for one in levels.unique()}
        elif variables[name].is_text or len(variables[name].values) < len(rows):
            raise DataError(
                f"{name!r} is not a number for every run. Correct it, or Factor it if it has "
                f"categories. {variables[name].not_numeric or ''}"
            )
        else:
            columns[name] = variables[name].rows["amplitude"].astype(float)
    _check_levels(node, variables, [row for own in described for row in own], path)
    return pd.DataFrame(columns).iloc[[inputs.index(key) for key in keys]]


def _run_weights(row: dict[str, float], matrix: pd.DataFrame) -> np.ndarray | None:
    """Each run's weight in a least-squares contrast of the node; None if it is not estimable."""
    names = {column.partition(".")[2]: column for column in matrix} | {c: c for c in matrix}
    if not row.keys() <= names.keys():
        return None
    wanted = sum(w * (matrix.columns == names[name]) for name, w in row.items())
    inputs = matrix[~matrix.index.duplicated()].to_numpy()
    weights = wanted @ np.linalg.pinv(inputs)
    if not np.allclose(weights @ inputs, wanted, atol=1e-8):
        return None
    return weights[matrix.index] / np.bincount(matrix.index)[matrix.index]


def _cells(analysis: Analysis, matrices: Sequence[pd.DataFrame]) -> list[str]:
    """The name of each run's cell: its sessions if it is made of whole ones, else its runs."""
    rows = [tuple(row) for row in np.hstack(list(matrices))]
    names = []
    for row in rows:
        own = [run for run, other in zip(analysis.runs, rows, strict=True) if other == row]
        sessions = dict.fromkeys(run.session for run in own)
        is_whole = len(own) == sum(run.session in sessions for run in analysis.runs)
        labels = [f"ses-{one}" for one in sessions] if is_whole else [run.label for run in own]
        names.append("+".join(labels))
    return names if len(set(rows)) > 1 else [""] * len(rows)


def _field(condition: str, cell: str) -> str:
    return f"{condition}_{cell}" if cell else condition


def _spread(
    row: dict[str, float], weights: np.ndarray | None, cells: Sequence[str], design: Design
) -> dict[str, float] | None:
    """A row of weights on conditions, times each run's weight, as weights on the cells' fields.

    With no ``weights``, it is the mean of the runs that have the condition. None if a cell that
    is needed lacks one.
    """
    spread: dict[str, float] = {}
    for condition, weight in row.items():
        has = np.array([run.fields[condition].any() for run in design.runs])
        own = has / has.sum() if weights is None else weights
        for cell in dict.fromkeys(cells):
            inside = np.array(cells) == cell
            if share := round(float(own[inside].sum()), 12):
                if not has[inside].any():
                    return None
                spread[_field(condition, cell)] = weight * share
    return spread or None


def _node_contrasts(
    node: Node, matrix: pd.DataFrame, cells: Sequence[str], design: Design, warnings: list[str]
) -> list[Contrast]:
    own = list(node.contrasts)
    for column in filter(node.is_contrast, matrix.columns):
        name = "intercept" if column == INTERCEPT else column
        own.append(Contrast(name, name, ({column: 1.0},), node.each_test))
    taken, made = node.takes.get("contrast"), []
    for given in design.contrasts:
        if given.test != "t" or (taken is not None and given.name not in taken):
            continue
        for contrast in own:
            name = f"{given.name}_{contrast.name}"
            weights = [_run_weights(row, matrix) for row in contrast.rows]
            rows = [_spread(given.weights, w, cells, design) for w in weights if w is not None]
            if len(found := tuple(filter(None, rows))) == len(weights):
                made.append(weighted_sum(name, found, contrast.test))
            else:
                warnings.append(
                    f"The contrast {name!r} is left out: the runs of {design.analysis.name} cannot "
                    f"estimate it. The columns of node {node.name!r} are {', '.join(matrix)}."
                )
    return made


def _in_cell(run: RunDesign, cell: str, fields: Sequence[str]) -> RunDesign:
    names = {condition: _field(condition, cell) for condition in run.fields}
    return replace(
        run,
        fields=run.fields.rename(columns=names).reindex(columns=fields, fill_value=0.0),
        events=run.events.assign(condition=run.events["condition"].replace(names)),
        responses={names.get(name, name): own for name, own in run.responses.items()},
    )


def compare_runs(design: Design, model: StatsModel, root: Path | None) -> Design:
    """The design with the contrasts of the model's nodes that compare runs or sessions."""
    if not (nodes := [node for node in model.later if node.compares_runs]):
        return design
    described = describe_runs(design.analysis, root)
    sources = tuple(dict.fromkeys(row.path for rows in described for row in rows))
    matrices = []
    for node in nodes:
        try:
            matrices.append(_node_matrix(node, design.analysis, described, model.path))
        except SurfbayesError as error:
            raise DataError(f"{model.path}, node {node.name!r}: {error}") from error
    cells, warnings = _cells(design.analysis, matrices), list(design.warnings)
    peaks = {
        _field(condition, cell): design.peaks[condition]
        for condition in design.fields
        for cell, run in zip(cells, design.runs, strict=True)
        if run.fields[condition].any()
    }
    check_fields(len(peaks), model.path)
    contrasts = [
        replace(c, rows=tuple(_spread(row, None, cells, design) or {} for row in c.rows))
        for c in design.contrasts
    ]
    for node, matrix in zip(nodes, matrices, strict=True):
        contrasts += _node_contrasts(node, matrix, cells, design, warnings)
    note = (
        f"Each condition is fitted apart in {', '.join(dict.fromkeys(cells))}, which the model "
        "compares. The Run node's own contrasts are their mean."
    )
    return replace(
        design,
        fields=tuple(peaks),
        peaks=peaks,
        runs=tuple(_in_cell(*pair, list(peaks)) for pair in zip(design.runs, cells, strict=True)),
        description=design.description | {"Conditions": list(peaks), "RegressorPeaks": peaks},
        sources=design.sources + sources,
        notes=design.notes + ((note,) if any(cells) else ()),
        warnings=tuple(warnings),
        contrasts=merge_contrasts(contrasts),
    )
