"""The group's design from a formula, and the comparisons that it allows.

formulaic parses the formula and codes the categories, but is only ever given columns to look up:
the few functions that a formula may use are computed here, so none can run code.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bids_app.design.contrasts import resolve_contrasts
from bids_app.errors import DataError, UsageError
from bids_app.glm.contrasts import parse_contrast

INTERCEPT = "Intercept"
_CALL = re.compile(r"(C|center|scale|log)\((`[^`]+`|\w+)\)")
_POWER = re.compile(r"I\((`[^`]+`|\w+) ?\*\* ?([23])\)")
_MOST_OPERATORS = 8  # each * doubles the terms
_COLLINEAR = 1e-8

# A covariate's values by participant. The flag asks for categories even if they are numbers.
Covariates = Callable[[str, bool], pd.Series]


@dataclass(frozen=True, eq=False)
class GroupDesign:
    """One regression across participants, or several ``parts`` that are each fitted alone."""

    matrix: pd.DataFrame  # one row a participant
    terms: dict[str | None, np.ndarray]  # weights on the columns; None is the plain mean
    description: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    contrasts: tuple[str, ...] | None = (
        None  # the participants' contrasts that it is for, if not all
    )
    parts: tuple["GroupDesign", ...] = ()
    f_terms: dict[str, np.ndarray] = field(default_factory=dict)  # each rows x columns

    @property
    def regressions(self) -> tuple["GroupDesign", ...]:
        return self.parts or (self,)


def describe_design(
    matrix: pd.DataFrame,
    terms: dict[str | None, np.ndarray],
    formula: str | None = None,
    centres: Mapping[str, float] | None = None,
    notes: Sequence[str] = (),
    f_terms: Mapping[str, np.ndarray] | None = None,
) -> GroupDesign:
    description: dict[str, Any] = {
        "Formula": formula,
        "Columns": list(matrix.columns),
        "Centred": dict(centres or {}),
        "Terms": {name or "(plain mean)": weights.tolist() for name, weights in terms.items()},
    }
    if f_terms:
        description["FTerms"] = {name: rows.tolist() for name, rows in f_terms.items()}
    return GroupDesign(matrix, terms, description, tuple(notes), f_terms=dict(f_terms or {}))


def mean_design(participants: Sequence[str]) -> GroupDesign:
    return describe_design(pd.DataFrame({INTERCEPT: 1.0}, list(participants)), {None: np.ones(1)})


def side_by_side(designs: Mapping[str, GroupDesign], participants: Sequence[str]) -> GroupDesign:
    """Named designs, each of some participants. Their columns and terms take their names."""
    parts = [
        replace(
            design,
            matrix=design.matrix.add_prefix(f"{name}: "),
            terms={f"{name} {term}" if term else name: w for term, w in design.terms.items()},
            f_terms={f"{name} {term}": rows for term, rows in design.f_terms.items()},
        )
        for name, design in designs.items()
    ]
    matrix = pd.concat([part.matrix for part in parts], axis=1).reindex(participants).fillna(0)
    terms = {
        term: pd.Series(weights, part.matrix.columns).reindex(matrix.columns).fillna(0).to_numpy()
        for part in parts
        for term, weights in part.terms.items()
    }
    f_terms = {
        term: pd.DataFrame(rows, columns=part.matrix.columns)
        .reindex(columns=matrix.columns, fill_value=0.0)
        .to_numpy()
        for part in parts
        for term, rows in part.f_terms.items()
    }
    notes = [
        f"{name!r} is fitted by itself, to {len(part.matrix)} participants and "
        f"{'the contrasts ' + ', '.join(part.contrasts) if part.contrasts else 'every contrast'}."
        for name, part in designs.items()
    ]
    notes += dict.fromkeys(note for part in parts for note in part.notes)
    return replace(describe_design(matrix, terms, notes=notes, f_terms=f_terms), parts=tuple(parts))


def _refuse(formula: str, problem: str) -> UsageError:
    return UsageError(
        f"The group formula {formula!r} {problem}. Write columns of participants.tsv joined by +, "
        "* or :, such as '1 + group + age'. The functions are C(x), center(x), scale(x), log(x) "
        "and I(x**2). Put backticks around a name with spaces."
    )


def _parse(formula: str) -> list[list[str]]:
    """Each term as the text of its factors. The intercept has none."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    operators = re.sub(r"`[^`]*`", "", _POWER.sub("", formula))
    if "**" in operators or "^" in operators:
        raise _refuse(formula, "has a power, which outside I(x**2) would not square anything")
    # A colon between two names makes one term; beside a bracket, it multiplies them.
    if len(re.findall(r"[*/]|\)\s*:|:\s*\(", operators)) > _MOST_OPERATORS:
        raise _refuse(formula, "has too many interactions")
    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError, ValueError, KeyError, RecursionError) as error:
        raise _refuse(
            formula, f"cannot be read ({str(error).splitlines()[0].rstrip('.')})"
        ) from error
    if not isinstance(parsed, SimpleFormula) or not len(parsed):
        raise _refuse(formula, "must be the right-hand side of a model, with fixed effects only")
    for factor in (factor for term in parsed for factor in term.factors):
        known = _CALL.fullmatch(factor.expr) or _POWER.fullmatch(factor.expr) or factor.expr == "1"
        if factor.eval_method.value != "lookup" and not known:
            raise _refuse(formula, f"has {factor.expr}, which is not allowed")
    return [[factor.expr for factor in term.factors if factor.expr != "1"] for term in parsed]


def _evaluate(text: str, covariates: Covariates, centre: bool) -> tuple[pd.Series, float | None]:
    """A factor's values, and the mean that was taken from them."""
    call, power = _CALL.fullmatch(text), _POWER.fullmatch(text)
    function, name = call.groups() if call else (None, power[1] if power else text)
    values = covariates(name.strip("`"), function == "C")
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
    """A formula's columns for these participants. With ``centre``, numbers lose their mean."""

    def __init__(
        self, formula: str, participants: Sequence[str], covariates: Covariates, *, centre: bool
    ) -> None:
        from formulaic import SimpleFormula, model_matrix
        from formulaic.parser.types import Factor, Term

        terms = _parse(formula)
        factors = {text: _evaluate(text, covariates, centre) for term in terms for text in term}
        self.data = pd.DataFrame(
            {text: own for text, (own, _) in factors.items()}, list(participants)
        )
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

    def average_row(self, factor: str, values: Any) -> np.ndarray:
        """The mean of the design's rows, had everybody these values of one factor."""
        column = pd.Series(values, self.data.index, dtype=self.data[factor].dtype)
        coded = self._spec.get_model_matrix(self.data.assign(**{factor: column}), context={})
        return np.asarray(coded, float).mean(axis=0)


def check_matrix(matrix: pd.DataFrame) -> None:
    """Refuse a design whose columns cannot be told apart."""
    rows, columns = matrix.shape
    if columns > rows:
        raise DataError(
            f"The group's design has {columns} columns for {rows} participants. Use fewer terms, "
            "and check that no category is a column of names or dates."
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


def _effects(
    design: FormulaDesign, shift: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The names that a contrast may use, and the comparisons that are made by default.

    A level stands for its mean and a number for its slope, each averaged over the other covariates.
    """
    columns = dict(zip(design.matrix.columns, np.eye(len(shift)), strict=True))
    names, defaults = dict(columns), {}
    bare: dict[str, list[np.ndarray]] = {}
    for factor, values in design.data.items():
        if pd.api.types.is_numeric_dtype(values):
            slope = design.average_row(factor, values + 1) - design.matrix.mean().to_numpy()
            names[factor] = defaults[factor] = np.round(slope, 12)
            continue
        column = call[2].strip("`") if (call := _CALL.fullmatch(factor)) else factor
        means = {
            level: design.average_row(factor, level) - shift for level in values.cat.categories
        }
        reference = values.cat.categories[0]
        for level, mean in means.items():
            names[f"{column}[{level}]"] = names[f"{column}.{level}"] = mean
            bare.setdefault(level, []).append(mean)
            if level != reference:
                defaults[f"{column} {level} Minus {reference}"] = mean - means[reference]
    defaults |= {
        re.sub(r"\[T\.", "[", name).replace(":", " By "): w
        for name, w in columns.items()
        if ":" in name
    }
    return {level: own[0] for level, own in bare.items() if len(own) == 1} | names, defaults


def formula_design(
    formula: str,
    contrasts: Sequence[tuple[str, str]],
    participants: Sequence[str],
    covariates: Covariates,
    f_contrasts: Sequence[tuple[str, str]] = (),
) -> GroupDesign:
    """The design, with every column but the intercept centred, and its terms.

    The terms are the plain mean and the contrasts; with no contrasts, each slope, each level
    against the first, and each interaction.
    """
    design = FormulaDesign(formula, participants, covariates, centre=True)
    is_shifted = (design.matrix.columns != INTERCEPT) & (INTERCEPT in design.matrix)
    shift = design.matrix.mean().to_numpy() * is_shifted
    matrix = design.matrix - shift
    if (mean := plain_mean(matrix)) is None:
        raise _refuse(formula, "has no intercept, so it would take the group's mean to be zero")
    names, chosen = _effects(design, shift)
    basis = np.array(list(names.values()))
    if contrasts:
        chosen = {name: parse_contrast(text, list(names)) @ basis for name, text in contrasts}
    terms: dict[str | None, np.ndarray] = {None: mean}
    for name, weights in chosen.items():
        if np.abs(weights).max() > _COLLINEAR:
            terms[name] = np.round(weights, 12) + 0.0
        elif contrasts:
            raise UsageError(f"The group contrast {name!r} is zero: its terms cancel each other.")
    f_terms = {}
    for contrast in resolve_contrasts((), list(names), f_contrasts):
        f_terms[contrast.name] = np.round(contrast.matrix(list(names)) @ basis, 12) + 0.0
        if np.abs(f_terms[contrast.name]).max() <= _COLLINEAR:
            raise UsageError(f"The group F contrast {contrast.name!r} is zero: its terms cancel.")
    notes = [
        f"{name} is a number, centred on {centre:.4g}." + _categories_hint(name, design.data[name])
        for name, centre in design.centres.items()
    ]
    if matrix.shape[1] > 1:
        notes.append("The plain mean is that at these participants' average covariates.")
    return describe_design(matrix, terms, formula, design.centres, notes, f_terms)


def _categories_hint(name: str, values: pd.Series) -> str:
    few = values.nunique() <= min(4, len(values) // 2) and name.isidentifier()
    return f" If its values are codes for categories, write C({name})." if few else ""
