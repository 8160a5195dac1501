"""A Run node's steps over several runs at once, for a node whose GroupBy leaves out ``run``.

pybids merges such runs before it transforms them, so Demean takes one mean from them all.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from bids_app.design.instructions import ACROSS_ROWS, Instruction
from bids_app.design.transformations import Variable, check_alike, check_applies
from bids_app.design.variables import Variables


def _merged(parts: Sequence[Variable]) -> Variable:
    """One variable of several runs. Its rows are indexed by the run, and by the row there."""
    check_alike(parts)
    rows = pd.concat(dict(enumerate(part.rows for part in parts)))
    labels = pd.concat(dict(enumerate(part.categories for part in parts)))
    return replace(parts[0], rows=rows, labels=labels)


def _over_runs(step: Instruction, name: str, runs: Sequence[Variables]) -> list[pd.Series]:
    """Each run's values of one variable, after a step on the rows of all the runs."""
    others = (*step.arguments.get("Other", ()), *step.arguments.get("Groupby", ()))

    def merge(other: str) -> Variable:
        return _merged([run.column_or_entity(other, name) for run in runs])

    names = [name, *(other for run in runs for other in run.expand(others))]
    together = Variables({other: partial(merge, other) for other in names})
    values = together.in_groups(step, together[name]).rows["amplitude"]
    return [values[values.index.get_level_values(0) == i].droplevel(0) for i in range(len(runs))]


def pooled_values(step: Instruction, runs: Sequence[Variables]) -> list[dict[str, pd.Series]]:
    """For each run, the step's result by input, wherever that depends on the other runs."""
    results: list[dict[str, pd.Series]] = [{} for _ in runs]
    if step.name not in ACROSS_ROWS or len(runs) < 2:
        return results
    inputs = [run.expand(step.inputs) for run in runs]
    for name in dict.fromkeys(name for names in inputs for name in names):
        having = [i for i, names in enumerate(inputs) if name in names]
        for i in having:
            check_applies(step, name, runs[i][name])
        # A convolved regressor is not changed by any step that it allows.
        if all(runs[i][name].derivative is None for i in having):
            computed = _over_runs(step, name, [runs[i] for i in having])
            for i, values in zip(having, computed, strict=True):
                results[i][name] = values
    return results
