"""The group's report."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup

from bids_app.derivatives.record import MapSet
from bids_app.derivatives.results import find_results
from bids_app.errors import MissingInputError
from bids_app.reports import activation, checks, diagnostics, members
from bids_app.reports.colours import count_scale, share_scale
from bids_app.reports.document import write_report
from bids_app.reports.figures import values_figure
from bids_app.reports.methods import group_methods, methods_html
from bids_app.reports.page import Guard
from bids_app.reports.source import Source
from bids_app.wording import listed

# The model that generalises to new people leads.
_ORDER = ("population", "joint", "two-level", "two-level-sampled", "classical")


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
        (", ".join(filter(None, (maps.method, maps.term))), maps)
        for maps in sorted(models, key=_rank)
        if maps.method != "classical"
    ]
    fits = [(name, *side) for name, maps in drawn for side in maps.summary.items()]
    records = guard.attempt("the participants' runs", members.records, output_dir, record) or []
    noise = guard.attempt("the mask", diagnostics.noise_figures, guard, source)
    return {
        "noise": noise or [guard.note()],
        "counts": guard.figure("the number of participants", _counts, source, models),
        "contrasts": [_contrast(guard, source, s) for s in activation.by_subject(models)],
        "shares": [
            (maps.contrast, _shares(guard, source, maps))
            for maps in sets
            if maps.method == "prevalence"
        ],
        "members": guard.figure("the participants", members.member_table, source, records),
        "design": guard.figure("the group design", members.design_table, record),
        "fields": guard.figure("the ranges and variances", diagnostics.field_table, source, fits),
        "convergence": guard.figure("the convergence", diagnostics.convergence_table, drawn),
        "methods": guard.figure("the methods", methods_html, group_methods, record, records),
        "concerns": [
            *(guard.attempt("its own checks", members.concerns, source) or []),
            *checks.draw_concerns(record),
        ],
    }


def _counts(source: Source, sets: list[MapSet]) -> Markup:
    """How many participants have data at each location: a figure for each map that differs."""
    distinct: dict[bytes, tuple[dict[str, np.ndarray], list[str]]] = {}
    for maps in sets:
        if "n" in maps.files:
            counts = {name: own[0] for name, own in source.read(maps, "n").items()}
            key = np.nan_to_num(np.concatenate(list(counts.values()))).tobytes()
            distinct.setdefault(key, (counts, []))[1].append(f"{maps.contrast} ({maps.method})")
    figures = []
    for counts, names in distinct.values():
        title, scale = "Participants with data", count_scale(list(counts.values()))
        if len(distinct) > 1:
            title += f": {listed(list(dict.fromkeys(names)))}"
        figures.append(
            values_figure(source.tiles(), counts, scale, title=title, units="number", ends=False)
        )
    return Markup().join(figures)


def _rank(maps: MapSet) -> tuple[int, str]:
    return _ORDER.index(maps.method), maps.term or ""


def _contrast(guard: Guard, source: Source, sets: list[MapSet]) -> dict[str, Any]:
    definition = activation.definition(sets[0])
    if term := sets[0].term:
        definition += f"; across participants, {members.term_definition(source.record, term)}"
    return {
        "heading": activation.heading(sets[0]),
        "definition": definition,
        "models": [
            {
                "name": maps.method,
                "meaning": source.record.models.get(maps.method, ""),
                "figures": activation.map_figures(guard, source, maps),
                "tables": activation.map_tables(guard, source, maps),
            }
            for maps in sorted(sets, key=_rank)
        ],
    }


def _shares(guard: Guard, source: Source, maps: MapSet) -> list[Markup]:
    def draw(row: int, title: str) -> Markup:
        shares = {name: 100 * own[row] for name, own in source.read(maps, "prevalence").items()}
        scale, units = share_scale(), "% of the participants"
        tiles = source.tiles(maps)
        return values_figure(tiles, shares, scale, title=title, units=units, ends=False)

    what = f"the share of participants active for {maps.contrast}"
    return [
        guard.figure(what, draw, row, f"Active: {name}" if maps.rows else f"Active {name}")
        for row, name in enumerate(source.level_names(maps))
    ]
