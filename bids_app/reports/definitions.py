"""Contrasts and their weights, in words."""

import math
from collections.abc import Sequence

import numpy as np

from bids_app.derivatives.record import GroupRecord, MapSet, Record
from bids_app.wording import listed

_MINUS = "\N{MINUS SIGN}"


def heading(maps: MapSet) -> str:
    return ", ".join(filter(None, (maps.contrast, term_name(maps.term or ""), maps.run)))


def term_name(term: str) -> str:
    """Without the capitals that part the words of a formula's terms in file names."""
    return term.replace(" Minus ", " minus ").replace(" By ", " by ")


def is_condition(maps: MapSet) -> bool:
    """Whether it is one of the maps that every condition gets, against the baseline."""
    return maps.weights == {maps.contrast: 1}


def has_own_weights(record: Record, maps: MapSet) -> bool:
    """Whether the participants of a group each weighed their runs or sessions in their own way."""
    return isinstance(record, GroupRecord) and maps.contrast in record.own_weights


def weighted_sum(weights: dict[str, float]) -> str:
    """Such as ``a - 0.5 x b`` or ``a - (b + c)/2``, in proper signs."""
    text = ""
    for sign, symbol in ((1, "+"), (-1, _MINUS)):
        sizes = {name: abs(weight) for name, weight in weights.items() if sign * weight > 0}
        count = len(sizes)
        if count > 1 and all(
            math.isclose(size, 1 / count, rel_tol=1e-6) for size in sizes.values()
        ):
            text += f" {symbol} ({' + '.join(sizes)})/{count}"
            continue
        for name, size in sizes.items():
            factor = "" if math.isclose(size, 1) else f"{size:.3g} \N{MULTIPLICATION SIGN} "
            text += f" {symbol} {factor}{name}"
    return text.removeprefix(" +").strip()


def bracketed_sum(weights: dict[str, float]) -> str:
    """The same, in brackets if it has several terms, so that it can stand in a list."""
    text = weighted_sum(weights)
    return f"({text})" if np.count_nonzero(list(weights.values())) > 1 else text


def any_of(rows: Sequence[dict[str, float]]) -> str:
    return f"F test of {'; '.join(map(weighted_sum, rows))}"


def definition(record: Record, maps: MapSet) -> str:
    """What stands after a contrast's name. A group's term has a ``term_definition`` besides."""
    if has_own_weights(record, maps):
        text = maps.expression
    elif maps.is_conjunction:
        text = f"conjunction of {listed(map(bracketed_sum, maps.rows))}"
    elif maps.rows:
        text = any_of(maps.rows)
    else:
        text = "against the baseline" if is_condition(maps) else f"= {weighted_sum(maps.weights)}"
    return text


def term_rows(group: GroupRecord, term: str) -> list[dict[str, float]]:
    """A term's weights by column of the design; an F test has several rows."""
    columns = [name.replace("[T.", "[") for name in group.design.columns]
    rows = group.f_terms.get(term) or [group.terms[term]]
    return [dict(zip(columns, row, strict=True)) for row in rows]


def term_definition(group: GroupRecord, term: str) -> str:
    rows = term_rows(group, term)
    return any_of(rows) if term in group.f_terms else weighted_sum(rows[0])


def compares_people(group: GroupRecord, term: str | None) -> bool:
    """Whether a term is a difference or a slope: one that an effect common to all leaves at 0."""
    if term is None or term in group.f_terms:
        return term is not None
    weights = np.array(group.terms[term]) @ np.linalg.pinv(np.array(group.design.rows))
    return bool(abs(weights.sum()) < 1e-6 * np.abs(weights).sum())
