"""The part of a report that shows the result: each contrast's maps and regions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from markupsafe import Markup

from bids_app.derivatives.names import map_entities
from bids_app.derivatives.record import MapSet
from bids_app.geometry.structure import SUBCORTEX
from bids_app.reports import tables
from bids_app.reports.definitions import heading, is_condition
from bids_app.reports.drawings import statistic_drawing
from bids_app.reports.figures import figure
from bids_app.reports.page import Guard
from bids_app.reports.source import Source, subject
from bids_app.reports.untested import other_direction_note
from bids_app.wording import counted

_STATISTICS = {"effect": "effect", "F": "F statistic", "z": "z statistic"}


def by_subject(sets: Sequence[MapSet]) -> list[list[MapSet]]:
    """The maps that estimate the same thing by different methods, together."""
    together: dict[tuple[object, ...], list[MapSet]] = {}
    for maps in sets:
        together.setdefault(subject(maps), []).append(maps)
    return list(together.values())


def leads(maps: MapSet, among: Sequence[MapSet]) -> bool:
    """Whether its contrast is shown open: one that the user asked for, or if none, a condition.

    A single run's maps give way to those of the runs combined.
    """
    if maps.run and any(not other.run and other.contrast == maps.contrast for other in among):
        return False
    return not is_condition(maps) or all(map(is_condition, among))


def main_statistic(maps: MapSet) -> str | None:
    """What is drawn beside the active map: the effect, or F, or a conjunction's z."""
    return next((name for name in _STATISTICS if name in maps.files), None)


def map_figures(guard: Guard, source: Source, maps: MapSet) -> tuple[Markup, Markup]:
    """The main statistic, and the active sets."""
    what, first = f"of {heading(maps)} ({maps.method})", Markup()
    if statistic := main_statistic(maps):
        name = f"the {_STATISTICS[statistic]} {what}"
        first = guard.figure(name, map_figure, source, maps, statistic)
    return first, guard.figure(f"the active regions {what}", map_figure, source, maps, "active")


def map_figure(source: Source, maps: MapSet, statistic: str, row: int | None = None) -> Markup:
    """One of the maps, with the command that saves it."""
    drawing = statistic_drawing(source, maps, statistic, row)
    if statistic == "active":
        notes = _unseen_note(source, maps), other_direction_note(source, maps)
        drawing = replace(drawing, note=" ".join(filter(None, notes)))
    words = [*map_entities(maps.contrast, maps.term, statistic, maps.method).values(), maps.run]
    options = []
    if row is not None:
        words, options = [*words, str(row + 1)], ["--map", str(row + 1)]
    file = source.path_of(next(iter(maps.files[statistic].values())))
    arguments = [file, f"{'_'.join(filter(None, words))}.png", *options]
    return figure(drawing, source.tiles(maps), arguments)


def _unseen_note(source: Source, maps: MapSet) -> str:
    sets = source.read(maps, "active")
    if SUBCORTEX not in sets:
        return ""
    anywhere = np.nansum(sets[SUBCORTEX], axis=0) > 0
    missed = source.slices.missed(anywhere, source.slice_levels(maps))
    return f"Between these slices, and so not seen: {counted(missed, 'region')}." if missed else ""


def map_tables(guard: Guard, source: Source, maps: MapSet) -> Markup:
    """Those of its tables of regions and parcels that it has."""
    kinds = {"regions": tables.region_table, "parcels": tables.parcel_table}
    return Markup().join(
        guard.figure(f"the {kind} of {heading(maps)} ({maps.method})", draw, source, maps)
        for kind, draw in kinds.items()
        if kind in maps.tables
    )
