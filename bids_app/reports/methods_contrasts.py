"""The part of a methods paragraph that defines the contrasts."""

import math

from bids_app.derivatives.record import GroupRecord, MapSet, Record
from bids_app.reports import references as ref
from bids_app.reports.definitions import (
    bracketed_sum,
    has_own_weights,
    is_condition,
    term_definition,
    term_name,
    term_rows,
    weighted_sum,
)
from bids_app.wording import listed


def contrast_sentences(record: Record) -> list[str]:
    """Of the conditions. Some are empty."""
    contrasts = list({maps.contrast: maps for maps in record.maps}.values())
    asked = [maps for maps in contrasts if not is_condition(maps) and not maps.rows]
    sentences = []
    if asked:
        defined = listed(_defined(maps.contrast, _sum(record, maps)) for maps in asked)
        sentences.append(
            f"The {'contrast was' if len(asked) == 1 else 'contrasts were'} {defined}."
        )
    if conditions := [maps.contrast for maps in contrasts if is_condition(maps)]:
        which = "Each condition" if len(conditions) == len(record.fields) else listed(conditions)
        if which != "Each condition":
            which = f"The effect of {which}"
        sentences.append(f"{which} was {'also ' if asked else ''}compared with the baseline.")
    for maps in contrasts:
        rows = [bracketed_sum(row) for row in maps.rows]
        if maps.is_conjunction:
            sentences.append(
                f"The conjunction {maps.contrast} asked where {listed(rows)} "
                f"{'both' if len(rows) == 2 else 'all'} passed the threshold: its draws were the "
                f"least of theirs, and its p the largest ({ref.CONJUNCTION.citation})."
            )
        elif rows:
            sentences.append(
                f"The F test {maps.contrast} asked whether {listed(rows, 'or')} differed from zero."
            )
    return [*sentences, _common_scale(record)]


def _sum(record: Record, maps: MapSet) -> str:
    return maps.expression if has_own_weights(record, maps) else weighted_sum(maps.weights)


def _defined(name: str, definition: str) -> str:
    return name if name == definition else f"{name} (defined as {definition})"


def _is_rescaled(maps: MapSet) -> bool:
    return any(
        not math.isclose(used.get(field, 0), weight, rel_tol=1e-6)
        for typed, used in zip(maps.definition.rows, maps.weights_used, strict=False)
        for field, weight in typed.items()
    )


def _common_scale(record: Record) -> str:
    if not any(map(_is_rescaled, record.maps)):
        return ""
    return (
        "Contrasts between conditions compared their responses per second of stimulation, on one "
        "common scale."
    )


def term_sentences(record: GroupRecord) -> list[str]:
    """The contrasts of a group's design."""
    sentences = []
    if record.terms:
        # The terms that a formula brings by itself say in their names what they compare.
        defined = listed(
            term_name(term)
            if term_name(term) != term
            else _defined(term, term_definition(record, term))
            for term in record.terms
        )
        sentences.append(f"Across participants, it estimated {defined}.")
    for term in record.f_terms:
        sums = listed(map(bracketed_sum, term_rows(record, term)), "or")
        sentences.append(f"The F test {term_name(term)} asked whether {sums} differed from zero.")
    return sentences
