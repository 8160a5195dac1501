"""The group's report."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup

from bids_app.derivatives.record import MapSet
from bids_app.derivatives.results import find_results
from bids_app.errors import MissingInputError
from bids_app.reports import activation, checks, diagnostics, members
from bids_app.reports.definitions import (
    compares_people,
    definition,
    heading,
    term_definition,
    term_name,
)
from bids_app.reports.document import ContrastPart, Model, write_report
from bids_app.reports.drawings import statistic_drawing
from bids_app.reports.figures import figure
from bids_app.reports.methods import group_methods, methods_html
from bids_app.reports.methods_inference import atlas_sentences
from bids_app.reports.page import Guard
from bids_app.reports.source import Source
from bids_app.reports.summary import summary_lines
from bids_app.reports.untested import few_degrees_concerns
from bids_app.wording import listed

# The model that generalises to new people leads.
_ORDER = ("population", "joint", "two-level", "two-level-sampled", "classical")
_NO_EVIDENCE = (
    "This is a difference or slope among these participants, and no evidence about a population. "
    "The joint model leaves out how people differ, so it finds such effects for covariates that "
    "are pure chance. Use the population model."
)


def write_group_report(output_dir: Path) -> Path:
    """Write ``group.html``, from ``output_dir`` alone."""
    results = find_results(output_dir, None)
    if not results:
        raise MissingInputError(
            f"{output_dir} holds no group results to report. Run the group level first."
        )
    describe = partial(_describe, output_dir)
    return write_report(output_dir / "group.html", "group", "Group", results, describe)


def _describe(output_dir: Path, guard: Guard, source: Source) -> dict[str, Any]:
    record, sets = source.record, source.result.maps
    models = [maps for maps in sets if maps.method in _ORDER]
    drawn = [
        (", ".join(filter(None, (maps.method, term_name(maps.term or "")))), maps)
        for maps in sorted(models, key=_rank)
        if maps.method != "classical"
    ]
    fits = [(name, *side) for name, maps in drawn for side in maps.summary.items()]
    records = guard.attempt("the participants' runs", members.records, output_dir, record) or []
    reports = {name: (output_dir / f"{name}.html").exists() for name in record.participants}
    noise = guard.attempt("the mask", diagnostics.noise_figures, guard, source)
    return {
        "reports": reports,
        "noise": noise or [guard.note()],
        "counts": guard.figure("the number of participants", _counts, source, models),
        "contrasts": [_contrast(guard, source, s) for s in activation.by_subject(models)],
        "shares": [
            (maps.contrast, _shares(guard, source, maps))
            for maps in sets
            if maps.method == "prevalence"
        ],
        "members": guard.figure("the participants", members.member_table, source, records, reports),
        "design": guard.figure("the group design", members.design_table, record),
        "fields": guard.figure("the ranges and variances", diagnostics.field_table, source, fits),
        "convergence": guard.figure("the convergence", diagnostics.convergence_table, drawn),
        "methods": guard.figure(
            "the methods",
            lambda: methods_html(group_methods(record, records, atlas_sentences(source))),
        ),
        "concerns": [
            *(guard.attempt("its own checks", members.concerns, source) or []),
            *(guard.attempt("its own checks", few_degrees_concerns, source) or []),
            *checks.draw_concerns(record),
        ],
    }


def _counts(source: Source, sets: list[MapSet]) -> Markup:
    """How many participants have data at each location: a figure for each map that differs."""
    distinct: dict[bytes, list[MapSet]] = {}
    for maps in sets:
        if "n" in maps.files:
            counts = np.concatenate([own[0] for own in source.read(maps, "n").values()])
            distinct.setdefault(np.nan_to_num(counts).tobytes(), []).append(maps)
    figures = []
    for alike in distinct.values():
        drawing = statistic_drawing(source, alike[0], "n")
        if len(distinct) > 1:
            names = dict.fromkeys(f"{maps.contrast} ({maps.method})" for maps in alike)
            drawing = replace(drawing, title=f"{drawing.title}: {listed(names)}")
        file = source.path_of(next(iter(alike[0].files["n"].values())))
        figures.append(figure(drawing, source.tiles(alike[0]), [file, "participants.png"]))
    return Markup().join(figures)


def _rank(maps: MapSet) -> tuple[int, str]:
    return _ORDER.index(maps.method), maps.term or ""


def _contrast(guard: Guard, source: Source, sets: list[MapSet]) -> ContrastPart:
    first, record = sets[0], source.record
    models = [
        Model(
            maps=maps,
            title=f"{maps.method.capitalize()} model",
            meaning=record.models.get(maps.method, ""),
            figures=[activation.map_figures(guard, source, maps)],
            tables=activation.map_tables(guard, source, maps),
            lines=summary_lines(guard, source, maps),
            caveat=_NO_EVIDENCE
            if maps.method == "joint" and compares_people(record, maps.term)
            else "",
        )
        for maps in sorted(sets, key=_rank)
    ]
    across = term_definition(record, first.term) if first.term else ""
    leads = activation.leads(first, source.result.maps)
    return ContrastPart(heading(first), definition(record, first), leads, models, across)


def _shares(guard: Guard, source: Source, maps: MapSet) -> list[Markup]:
    what = f"the share of participants active for {maps.contrast}"
    return [
        guard.figure(what, activation.map_figure, source, maps, "prevalence", row)
        for row in range(len(source.level_names(maps)))
    ]
