"""Who is in a group analysis, its design, and who stands out."""

from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup
from msgspec.structs import asdict, replace

from bids_app.derivatives.record import GroupRecord, ParticipantRecord
from bids_app.derivatives.results import find_results
from bids_app.reports.activation import any_of, weighted_sum
from bids_app.reports.page import render
from bids_app.reports.source import Source
from bids_app.wording import listed

MOST_OUTLIER_SCORE = 1.5


def records(output_dir: Path, group: GroupRecord) -> list[ParticipantRecord]:
    """The records of the fits behind ``group``, but for those since replaced or removed."""
    used = {prefix: keys[0] for prefix, keys in group.fingerprints.fits.items()}
    return [
        # A native mesh reaches the group through its second fit, on a common mesh.
        replace(result.record, **asdict(result.record.for_group))
        for name in group.participants
        for result in find_results(output_dir, name.removeprefix("sub-"))
        if used.get(result.names.prefix) == result.record.fingerprints.fit
    ]


def outlier_scores(source: Source) -> dict[str, tuple[float, str]]:
    """Each participant's highest score over contrasts and structures, and its contrast."""
    highest: dict[str, tuple[float, str]] = {}
    for maps in source.result.maps:
        for summary in maps.summary.values():
            for name, score in (summary.outliers or {}).items():
                if score is not None and (name not in highest or score > highest[name][0]):
                    highest[name] = (score, maps.contrast)
    return highest


def concerns(source: Source) -> list[str]:
    scores = outlier_scores(source)
    far = [f"{name} ({own[1]})" for name, own in scores.items() if own[0] > MOST_OUTLIER_SCORE]
    if not far:
        return []
    return [f"Unlike the other participants: {listed(far)}. Check their own reports."]


def member_table(source: Source, members: list[ParticipantRecord]) -> Markup:
    scores = outlier_scores(source)
    left_out: dict[str, dict[str, None]] = {}
    for maps in source.result.maps:
        for summary in maps.summary.values():
            for name in summary.left_out or ():
                left_out.setdefault(name, {})[maps.contrast] = None
    own: dict[str, list[ParticipantRecord]] = {}
    for record in members:
        own.setdefault(f"sub-{record.participant}", []).append(record)
    rows = [
        {
            "name": name,
            "score": scores.get(name),
            "left_out": list(left_out.get(name, ())),
            **_first_level(own.get(name, [])),
        }
        for name in source.record.participants
    ]
    top = max([1.25 * MOST_OUTLIER_SCORE, *(score for score, _ in scores.values())])
    context = {"scored": bool(scores), "any_left_out": bool(left_out), "top": top}
    return render("members", rows=rows, limit=MOST_OUTLIER_SCORE, **context)


def _first_level(own: list[ParticipantRecord]) -> dict[str, Any]:
    runs = [run for record in own for run in record.runs]
    moved = [mm for run in runs for mm in run.framewise_displacement or () if mm is not None]
    return {
        "runs": len(runs) if own else None,
        "censored": sum(len(run.censored) for run in runs) if own else None,
        "warnings": sum(len(record.warnings) for record in own) if own else None,
        "motion": float(np.nanmean(moved)) if moved else None,
    }


def term_definition(group: GroupRecord, term: str) -> str:
    if term in group.f_terms:
        columns = group.design.columns
        return any_of([dict(zip(columns, row, strict=True)) for row in group.f_terms[term]])
    return weighted_sum(dict(zip(group.design.columns, group.terms[term], strict=True)))


def design_table(group: GroupRecord) -> Markup:
    design = group.design
    terms = [(name, term_definition(group, name)) for name in (*group.terms, *group.f_terms)]
    rows = list(zip(group.participants, design.rows, strict=True))
    return render("design", group=group, design=design, rows=rows, terms=terms)
