"""A group's design: its matrix, how its rows depend on each other, and the terms to estimate."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from bids_app.design.contrasts import resolve_contrasts
from bids_app.design.covariates import PARTICIPANT, SESSION, Covariates, frame_covariates
from bids_app.design.formulas import (
    INTERCEPT,
    FormulaDesign,
    column_of,
    plain_mean,
    refusal,
    split_random_terms,
)
from bids_app.design.relations import (
    families_of,
    ignored_relatives,
    is_between_people,
    variance_groups,
)
from bids_app.errors import UsageError
from bids_app.formats.tables import fold
from bids_app.glm.contrasts import parse_contrast
from bids_app.group.dependence import INDEPENDENT, Dependence

_ZERO = 1e-8
_PERSON = (PARTICIPANT, "participant", "subject")  # as people write it in (1|subject)

Named = Sequence[tuple[str, str]]  # names and expressions


@dataclass(frozen=True, eq=False)
class GroupDesign:
    """One regression across participants, or several ``parts`` that are each fitted alone."""

    matrix: pd.DataFrame  # one row a participant, or a session
    terms: dict[str | None, np.ndarray]  # weights on the columns; None is the plain mean
    f_terms: dict[str, np.ndarray] = field(default_factory=dict)  # each rows x columns
    dependence: Dependence = INDEPENDENT
    formula: str | None = None
    family_column: str | None = None  # that of the formula's (1|column)
    centres: dict[str, float] = field(default_factory=dict)  # what was taken from each number
    names: dict[str, np.ndarray] = field(default_factory=dict)  # that an expression may use
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    contrasts: tuple[str, ...] | None = None  # those of the participants it is for, if not all
    parts: tuple["GroupDesign", ...] = ()

    @property
    def regressions(self) -> tuple["GroupDesign", ...]:
        return self.parts or (self,)

    def weights(self, expression: str) -> np.ndarray:
        """The weights on the columns for a sum of ``names``, such as ``patient - control``."""
        summed = parse_contrast(expression, list(self.names)) @ np.array(list(self.names.values()))
        if np.abs(summed).max() <= _ZERO:
            raise UsageError(
                f"The group contrast {expression!r} is zero: its terms cancel each other."
            )
        return _rounded(summed)

    def with_families(self, column: str, families: pd.Series) -> "GroupDesign":
        """With each row's family, as a ``column`` of the table gives them."""
        codes = Dependence.from_labels(families=_repeats(families[self.matrix.index])).families
        parts = tuple(part.with_families(column, families) for part in self.parts)
        dependence = replace(self.dependence, families=codes)
        return replace(self, dependence=dependence, family_column=column, parts=parts)

    def with_equal_variances(self) -> "GroupDesign":
        parts = tuple(part.with_equal_variances() for part in self.parts)
        return replace(self, dependence=self.dependence.with_equal_variances(), parts=parts)


def mean_design(participants: Sequence[str]) -> GroupDesign:
    return GroupDesign(pd.DataFrame({INTERCEPT: 1.0}, list(participants)), {None: np.ones(1)})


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
    return GroupDesign(matrix, terms, f_terms, notes=tuple(notes), parts=tuple(parts))


def table_design(table: pd.DataFrame, formula: str, variance: str = "separate") -> GroupDesign:
    """The design that the command would make of a table with a row for each fit.

    The table may hold text, and its index names the rows. Those with the same ``participant_id``
    are one person's sessions. ``variance`` is as --group-variance.
    """
    covariates = frame_covariates(table)
    design = formula_design(formula, covariates, variance=variance)
    return with_relatives_warning(design, covariates)


def is_person(column: str) -> bool:
    """Whether ``(1|column)`` only says that a person's sessions go together."""
    return fold(column) in _PERSON


def formula_design(
    formula: str,
    covariates: Covariates,
    contrasts: Named = (),
    f_contrasts: Named = (),
    variance: str = "separate",
) -> GroupDesign:
    """The design, with every column but the intercept centred, and its terms.

    The terms are the plain mean and the contrasts; with no contrasts, each slope, each level
    against the first, and each interaction.
    """
    fixed = split_random_terms(formula)[0]
    coded = FormulaDesign(fixed, covariates.rows, covariates.values, centre=True)
    is_shifted = (coded.matrix.columns != INTERCEPT) & (INTERCEPT in coded.matrix)
    shift = coded.matrix.mean().to_numpy() * is_shifted
    matrix = coded.matrix - shift
    if (mean := plain_mean(matrix)) is None:
        raise refusal(formula, "has no intercept, so it would take the group's mean to be zero")

    groups, warnings = _groups(coded, covariates) if variance == "separate" else ([], [])
    people = _repeats(covariates.people)
    design = GroupDesign(
        matrix,
        terms={None: mean},
        dependence=Dependence.from_labels(groups, people),
        formula=formula,
        centres=coded.centres,
        names=_names(coded, shift),
        notes=tuple(_notes(coded, covariates.people)),
        warnings=tuple(warnings),
    )
    terms = {name: design.weights(text) for name, text in contrasts} or _default_terms(coded)
    design = replace(design, terms=design.terms | terms, f_terms=_f_terms(design, f_contrasts))
    return with_random_term(design, formula, covariates)


def with_random_term(design: GroupDesign, formula: str, covariates: Covariates) -> GroupDesign:
    """With the families that the formula's ``(1|column)`` names, if it has one."""
    held = set(map(fold, covariates.columns)) - {PARTICIPANT}
    columns = [c for c in split_random_terms(formula)[1] if not is_person(c) or fold(c) in held]
    if len(columns) > 1:
        raise refusal(formula, "has more than one term (1|column) beside that of the participants")
    if not columns:
        return design
    families, note = families_of(covariates, columns[0])
    return replace(design.with_families(columns[0], families), notes=(*design.notes, note))


def with_relatives_warning(design: GroupDesign, covariates: Covariates) -> GroupDesign:
    """With a warning if the table shows relatives whom the design takes as strangers."""
    families = pd.Series(design.dependence.family_codes(len(design.matrix)), design.matrix.index)
    return replace(design, warnings=(*design.warnings, *ignored_relatives(covariates, families)))


def _repeats(labels: pd.Series) -> list[str]:
    """The labels, unless they all differ and so link nothing."""
    return [] if labels.is_unique else list(labels)


def _groups(coded: FormulaDesign, covariates: Covariates) -> tuple[list[str], list[str]]:
    """Each row's variance group, and warnings. A number with two values is a category too."""
    people, categories = covariates.people, {}
    for factor, values in coded.data.items():
        column, is_number = column_of(factor), pd.api.types.is_numeric_dtype(values)
        own = covariates.values(column, not is_number)
        if (not is_number or own.nunique() == 2) and is_between_people(own, people):
            categories[column] = (
                (own.map("{:g}".format) if is_number else own).groupby(people).first()
            )
    labels, warnings = variance_groups(pd.DataFrame(categories, people.unique()))
    return list(labels[people]) if labels.nunique() > 1 else [], warnings


def _rounded(weights: np.ndarray) -> np.ndarray:
    return np.round(weights, 12) + 0.0


def _levels(coded: FormulaDesign, factor: str) -> list[str | None]:
    """A category's levels. A number has only None, which stands for its slope."""
    values = coded.data[factor]
    return [None] if pd.api.types.is_numeric_dtype(values) else list(values.cat.categories)


def _effect(coded: FormulaDesign, levels: Mapping[str, str | None]) -> np.ndarray:
    """The mean row at these levels; or, if a number is among the factors, its slope there."""
    at: dict[str, Any] = {factor: level for factor, level in levels.items() if level is not None}
    raised = {factor: coded.data[factor] + 1 for factor in levels.keys() - at.keys()}
    row = coded.average_row(at)
    return _rounded(coded.average_row(at | raised) - row) if raised else row


def _spellings(factor: str, level: str | None) -> list[str]:
    if level is None:
        return [factor]
    column = column_of(factor)
    prefixed = [f"ses-{level}"] if fold(column) == SESSION else []
    return [level, *prefixed, f"{column}[{level}]", f"{column}.{level}"]


def _cells(coded: FormulaDesign) -> Iterator[dict[str, str | None]]:
    """Each level or slope of a factor, and each pair of them for two factors that interact."""
    pairs = dict.fromkeys(pair for term in coded.terms for pair in combinations(term, 2))
    for factors in (*((factor,) for factor in coded.data), *pairs):
        for levels in product(*(_levels(coded, factor) for factor in factors)):
            if levels.count(None) < 2:
                yield dict(zip(factors, levels, strict=True))


def _names(coded: FormulaDesign, shift: np.ndarray) -> dict[str, np.ndarray]:
    """The names that a contrast may use, each with its weights on the columns.

    A level stands for its mean and a number for its slope, each averaged over the other covariates.
    ``patient:post`` is the mean of that cell, and ``patient:age`` the slope in that group.
    """
    meanings: list[tuple[str, np.ndarray]] = []
    own_names = {}
    for cell in _cells(coded):
        weights = _effect(coded, cell) - (0 if None in cell.values() else shift)
        spellings = product(*(_spellings(factor, level) for factor, level in cell.items()))
        own = {":".join(order) for parts in spellings for order in (parts, parts[::-1])}
        meanings += [(name, weights) for name in sorted(own)]
        if len(cell) == 1:
            ((factor, level),) = cell.items()
            # These keep their meaning even where a column of the design has the same name.
            own_names[factor if level is None else f"{column_of(factor)}[{level}]"] = weights
    # A level that two factors have must be written with its column.
    counts = Counter(name for name, _ in meanings)
    unique = {name: weights for name, weights in meanings if counts[name] == 1}
    return unique | dict(zip(coded.matrix.columns, np.eye(len(shift)), strict=True)) | own_names


def _default_terms(coded: FormulaDesign) -> dict[str, np.ndarray]:
    terms = {}
    for factor in coded.data:
        first, *others = _levels(coded, factor)
        if first is None:
            terms[factor] = _effect(coded, {factor: None})
        for level in others:
            difference = _effect(coded, {factor: level}) - _effect(coded, {factor: first})
            terms[f"{column_of(factor)} {level} Minus {first}"] = difference
    for name, unit in zip(coded.matrix.columns, np.eye(coded.matrix.shape[1]), strict=True):
        if ":" in name:
            terms[re.sub(r"\[T\.", "[", name).replace(":", " By ")] = unit
    return {name: _rounded(own) for name, own in terms.items() if np.abs(own).max() > _ZERO}


def _f_terms(design: GroupDesign, asked: Named) -> dict[str, np.ndarray]:
    names, basis = list(design.names), np.array(list(design.names.values()))
    f_terms = {}
    for contrast in resolve_contrasts((), names, asked):
        f_terms[contrast.name] = _rounded(contrast.matrix(names) @ basis)
        if np.abs(f_terms[contrast.name]).max() <= _ZERO:
            raise UsageError(f"The group F contrast {contrast.name!r} is zero: its terms cancel.")
    return f_terms


def _notes(coded: FormulaDesign, people: pd.Series) -> list[str]:
    notes = []
    if not people.is_unique:
        visits = people.value_counts()
        each = f"{visits.min()} to {visits.max()}" if visits.nunique() > 1 else visits.max()
        notes.append(
            f"The rows are {len(people)} sessions of {len(visits)} participants, who have {each} "
            "each. A person's sessions go together."
        )
    for name, centre in coded.centres.items():
        notes.append(f"{name} is a number, centred on {centre:.4g}.")
        if coded.data[name].nunique() <= min(4, len(people) // 2) and name.isidentifier():
            notes[-1] += f" If its values are codes for categories, write C({name})."
    if coded.matrix.shape[1] > 1:
        notes.append("The plain mean is that at these participants' average covariates.")
    return notes
