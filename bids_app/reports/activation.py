"""The part of a report that shows the result: each contrast's maps and regions."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup

from bids_app.derivatives.record import MapSet
from bids_app.geometry.structure import SUBCORTEX
from bids_app.reports import tables
from bids_app.reports.colours import f_scale, level_colours
from bids_app.reports.figures import nested_layers, sets_figure, values_figure
from bids_app.reports.page import Guard, short
from bids_app.reports.source import Source, is_tested, subject
from bids_app.wording import counted


def heading(maps: MapSet) -> str:
    return ", ".join(filter(None, (maps.contrast, maps.term, maps.run)))


def by_subject(sets: Sequence[MapSet]) -> list[list[MapSet]]:
    """The maps that estimate the same thing by different methods, together."""
    together: dict[tuple[object, ...], list[MapSet]] = {}
    for maps in sets:
        together.setdefault(subject(maps), []).append(maps)
    return list(together.values())


def weighted_sum(weights: dict[str, float]) -> str:
    """Such as ``a - 0.5 x b``, in proper signs."""
    text = ""
    for name, weight in sorted(weights.items(), key=lambda term: term[1] < 0):
        size = "" if abs(weight) == 1 else f"{abs(weight):.3g} \N{MULTIPLICATION SIGN} "
        sign = "\N{MINUS SIGN}" if weight < 0 else "+"
        text += f" {sign} {size}{name}" if weight else ""
    return text.removeprefix(" +").strip()


def any_of(rows: Sequence[dict[str, float]]) -> str:
    return f"F test of {'; '.join(map(weighted_sum, rows))}"


def definition(maps: MapSet) -> str:
    if maps.rows:
        return any_of(maps.rows)
    if maps.weights == {maps.contrast: 1}:
        return "against the baseline"
    return f"= {weighted_sum(maps.weights)}"


def map_figures(guard: Guard, source: Source, maps: MapSet) -> tuple[Markup, Markup]:
    """The effect or the F statistic, and the active sets."""
    what = f"of {heading(maps)} ({maps.method})"
    if maps.is_f_test:
        first = guard.figure(f"the F statistic {what}", _f_figure, source, maps)
    else:
        first = guard.figure(f"the effect {what}", _effect_figure, source, maps)
    return first, guard.figure(f"the active regions {what}", _active_figure, source, maps)


def _effect_figure(source: Source, maps: MapSet) -> Markup:
    title = "Effect (posterior mean)"
    if maps.method == "classical":
        fwhm = source.record.settings.classical_fwhm
        title = f"Classical effect ({f'smoothed by {fwhm:g} mm' if fwhm else 'unsmoothed'})"
    effect, scale = source.effect(maps), source.scale(maps)
    return values_figure(source.tiles(maps), effect, scale, title=title, units=source.units)


def _f_figure(source: Source, maps: MapSet) -> Markup:
    values = {name: own[0] for name, own in source.read(maps, "F").items()}
    scale, units = f_scale(list(values.values())), "F; about 1 where there is no effect"
    return values_figure(source.tiles(maps), values, scale, title="F statistic", units=units)


def _active_figure(source: Source, maps: MapSet) -> Markup:
    sets, note = source.read(maps, "active"), ""
    layers = [(0, level_colours(1)[0])] if maps.is_f_test else nested_layers(source.levels)
    if SUBCORTEX in sets:
        anywhere = np.nansum(sets[SUBCORTEX], axis=0) > 0
        if missed := source.slices.missed(anywhere, source.slice_levels(maps)):
            note = f"Between these slices, and so not seen: {counted(missed, 'region')}."
    names, title = source.level_names(maps), _active_title(source, maps)
    return sets_figure(source.tiles(maps), sets, layers, names, title=title, note=note)


def _active_title(source: Source, maps: MapSet) -> str:
    alpha, fwer = source.activation.alpha, source.activation.fwer
    test = f"family-wise error {short(fwer)}"
    if maps.is_f_test:
        return f"Active regions ({test if fwer < 1 else 'not tested'})"
    if maps.method == "classical":
        return f"Classical active regions (family-wise error {short(alpha)})"
    joint = f"joint probability {short(100 * (1 - alpha))}%"
    return f"Active regions ({joint}; {f'FWE {short(fwer)}' if is_tested(maps) else 'not tested'})"


def map_tables(guard: Guard, source: Source, maps: MapSet) -> Markup:
    """Those of its tables of regions and parcels that it has."""
    kinds = {"regions": tables.region_table, "parcels": tables.parcel_table}
    return Markup().join(
        guard.figure(f"the {kind} of {heading(maps)} ({maps.method})", draw, source, maps)
        for kind, draw in kinds.items()
        if kind in maps.tables
    )
