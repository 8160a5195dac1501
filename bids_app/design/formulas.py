"""A group formula, and the columns of the design that it makes.

formulaic parses the formula and codes the categories, but is only ever given columns to look up:
the few functions that a formula may use are computed here, so none can run code.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bids_app.errors import DataError, UsageError

INTERCEPT = "Intercept"
_CALL = re.compile(r"(C|center|scale|log)\((`[^`]+`|\w+)\)")
_POWER = re.compile(r"I\((`[^`]+`|\w+) ?\*\* ?([23])\)")
_RANDOM = re.compile(r"(^[\s~]*|\+\s*)\(\s*1\s*\|\s*(`[^`]+`|[\w.]+)\s*\)\s*(?=[-+]|$)")
_MOST_OPERATORS = 8  # each * doubles the terms
_COLLINEAR = 1e-8

# A covariate's value in each row. The flag asks for categories even if they are numbers.
ReadCovariate = Callable[[str, bool], pd.Series]


def refusal(formula: str, problem: str) -> UsageError:
    return UsageError(
        f"The group formula {formula!r} {problem}. Write columns joined by +, * or :, such as "
        "'1 + group * session + age + (1|family)'. The functions are C(x), center(x), scale(x), "
        "log(x) and I(x**2). Put backticks around a name with spaces."
    )


def split_random_terms(formula: str) -> tuple[str, list[str]]:
    """The formula without its terms ``(1|column)``, and their columns."""
    columns = [column.strip("`") for _, column in _RANDOM.findall(formula)]
    fixed = _RANDOM.sub("", formula).strip().removeprefix("+") if columns else formula
    if "|" in re.sub(r"`[^`]*`", "", fixed):
        raise refusal(formula, "has a | that is not in a term of its own, written as (1|column)")
    return fixed if fixed.strip() else "1", list(dict.fromkeys(columns))


def column_of(factor: str) -> str:
    """The column that a factor is made from, such as age for log(age)."""
    call, power = _CALL.fullmatch(factor), _POWER.fullmatch(factor)
    return (call[2] if call else power[1] if power else factor).strip("`")


def fixed_columns(formula: str) -> list[str]:
    """The columns that a formula without random terms names."""
    return list(dict.fromkeys(column_of(factor) for term in _parse(formula) for factor in term))


def _parse(formula: str) -> list[list[str]]:
    """Each term as the text of its factors. The intercept has none."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    operators = re.sub(r"`[^`]*`", "", _POWER.sub("", formula))
    if "**" in operators or "^" in operators:
        raise refusal(formula, "has a power, which outside I(x**2) would not square anything")
    # A colon between two names makes one term; beside a bracket, it multiplies them.
    if len(re.findall(r"[*/]|\)\s*:|:\s*\(", operators)) > _MOST_OPERATORS:
        raise refusal(formula, "has too many interactions")
    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError, ValueError, KeyError, RecursionError) as error:
        raise refusal(
            formula, f"cannot be read ({str(error).splitlines()[0].rstrip('.')})"
        ) from error
    if not isinstance(parsed, SimpleFormula) or not len(parsed):
        raise refusal(formula, "must be the right-hand side of a model, with fixed effects only")
    for factor in (factor for term in parsed for factor in term.factors):
        known = _CALL.fullmatch(factor.expr) or _POWER.fullmatch(factor.expr) or factor.expr == "1"
        if factor.eval_method.value != "lookup" and not known:
            raise refusal(formula, f"has {factor.expr}, which is not allowed")
    return [[factor.expr for factor in term.factors if factor.expr != "1"] for term in parsed]


def _evaluate(text: str, covariates: ReadCovariate, centre: bool) -> tuple[pd.Series, float | None]:
    """A factor's values, and the mean that was taken from them."""
    call, power = _CALL.fullmatch(text), _POWER.fullmatch(text)
    function, name = call[1] if call else None, column_of(text)
    values = covariates(name, function == "C")
    if values.nunique() < 2:
        raise DataError(
            f"Every participant has {name} {values.iloc[0]}, so it is constant. Leave it out of "
            "the group's design."
        )
    if not pd.api.types.is_numeric_dtype(values):
        if power or function not in (None, "C"):
            raise DataError(f"{text} needs numbers, but {name} has {values.iloc[0]!r}.")
        return values.astype(pd.CategoricalDtype(sorted(set(values)))), None
    if function == "log":
        if (values <= 0).any():
            raise DataError(
                f"{text} needs positive numbers; {values.idxmin()} has {values.min():g}."
            )
        values = np.log(values)
    mean = float(values.mean()) if centre or function in ("center", "scale") else None
    values = (values - (mean or 0)) / (values.std() if function == "scale" else 1)
    return values ** int(power[2]) if power else values, mean


class FormulaDesign:
    """A formula's columns for these rows. With ``centre``, numbers lose their mean."""

    def __init__(
        self, formula: str, rows: Sequence[str], covariates: ReadCovariate, *, centre: bool
    ) -> None:
        from formulaic import SimpleFormula, model_matrix
        from formulaic.parser.types import Factor, Term

        self.terms = terms = _parse(formula)
        factors = {text: _evaluate(text, covariates, centre) for term in terms for text in term}
        self.data = pd.DataFrame({text: own for text, (own, _) in factors.items()}, list(rows))
        self.centres = {text: mean for text, (_, mean) in factors.items() if mean is not None}
        lookups = [
            Term(
                [Factor(text, eval_method="lookup") for text in term]
                or [Factor("1", eval_method="literal")]
            )
            for term in terms
        ]
        coded = model_matrix(SimpleFormula(lookups), self.data, context={}, na_action="raise")
        self._spec = coded.model_spec
        self.matrix = pd.DataFrame(np.asarray(coded, float), self.data.index, list(coded.columns))
        check_matrix(self.matrix)

    def average_row(self, values: Mapping[str, Any]) -> np.ndarray:
        """The mean of the design's rows, had they all these values of some factors."""
        data = self.data.copy()
        for factor, own in values.items():
            data[factor] = pd.Series(own, data.index, dtype=data[factor].dtype)
        coded = self._spec.get_model_matrix(data, context={})
        return np.asarray(coded, float).mean(axis=0)


def check_matrix(matrix: pd.DataFrame) -> None:
    """Refuse a design whose columns cannot be told apart."""
    rows, columns = matrix.shape
    if columns > rows:
        raise DataError(
            f"The group's design has {columns} columns for {rows} participants or sessions. Use "
            "fewer terms, and check that no category is a column of names or dates."
        )
    lengths = np.linalg.norm(matrix, axis=0)
    _, singular, right = np.linalg.svd(matrix / np.where(lengths > 0, lengths, 1), False)
    involved = np.abs(right[singular < _COLLINEAR]).max(axis=0, initial=0) > 1e-3
    if involved.any():
        raise DataError(
            f"The group's design is collinear: {', '.join(matrix.columns[involved])} cannot be "
            "told apart among these participants. Leave one of them out."
        )


def plain_mean(matrix: pd.DataFrame) -> np.ndarray | None:
    """The weights that give the participants' mean, if the design can express a constant."""
    constant = np.ones(len(matrix))
    fitted = matrix @ np.linalg.lstsq(matrix, constant)[0]
    return np.round(matrix.mean().to_numpy(), 12) + 0.0 if np.allclose(fitted, constant) else None
