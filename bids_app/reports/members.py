"""Who is in a group analysis, its design, and who stands out."""

from collections.abc import Mapping
from pathlib import Path

from markupsafe import Markup
from msgspec.structs import asdict, replace

from bids_app.derivatives.group.quality import lacking_contrasts, outlier_scores, run_measures
from bids_app.derivatives.record import GroupRecord, ParticipantRecord
from bids_app.derivatives.results import find_results
from bids_app.reports.definitions import term_definition
from bids_app.reports.page import render
from bids_app.reports.source import Source
from bids_app.wording import listed

MOST_OUTLIER_SCORE = 1.5
_MEASURES = ("runs", "motion_mean", "volumes_left_out", "warnings")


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


def concerns(source: Source) -> list[str]:
    scores = outlier_scores(source.result.maps)
    far = [f"{name} ({own[1]})" for name, own in scores.items() if own[0] > MOST_OUTLIER_SCORE]
    if not far:
        return []
    return [f"Unlike the other participants: {listed(far)}. Check their own reports."]


def member_table(
    source: Source, members: list[ParticipantRecord], reports: Mapping[str, bool]
) -> Markup:
    """``reports`` says of each participant whether there is one to link to."""
    scores, left_out = outlier_scores(source.result.maps), lacking_contrasts(source.result.maps)
    own: dict[str, list[ParticipantRecord]] = {}
    for record in members:
        own.setdefault(f"sub-{record.participant}", []).append(record)
    rows = [
        {
            "name": name,
            "score": scores.get(name),
            "left_out": left_out.get(name, []),
            **(run_measures(own[name]) if name in own else dict.fromkeys(_MEASURES)),
        }
        for name in source.record.participants
    ]
    top = max([1.25 * MOST_OUTLIER_SCORE, *(score for score, _ in scores.values())])
    context = {"scored": bool(scores), "any_left_out": bool(left_out), "top": top}
    return render(
        "members",
        rows=rows,
        reports=reports,
        table=source.record.quality,
        limit=MOST_OUTLIER_SCORE,
        **context,
    )


def design_table(group: GroupRecord) -> Markup:
    design = group.design
    terms = [(name, term_definition(group, name)) for name in (*group.terms, *group.f_terms)]
    rows = list(zip(design.row_names or group.participants, design.rows, strict=True))
    return render("design", group=group, design=design, rows=rows, terms=terms)
