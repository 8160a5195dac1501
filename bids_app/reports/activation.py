"""The part of a report that shows the result: each contrast's maps and regions."""

from collections.abc import Sequence
from itertools import groupby

from markupsafe import Markup

from bids_app.derivatives.record import MapSet
from bids_app.reports.cortex import sets_figure, values_figure
from bids_app.reports.page import Guard, render, short
from bids_app.reports.source import Source

_REGIONS_SHOWN = 3  # at each threshold


def heading(maps: MapSet) -> str:
    return ", ".join(filter(None, (maps.contrast, maps.term, maps.run)))


def by_subject(sets: Sequence[MapSet]) -> list[list[MapSet]]:
    """The maps that estimate the same thing by different methods, together."""
    together: dict[tuple[object, ...], list[MapSet]] = {}
    for maps in sets:
        together.setdefault((maps.contrast, maps.term, maps.run), []).append(maps)
    return list(together.values())


def weighted_sum(weights: dict[str, float]) -> str:
    """Such as ``a - 0.5 x b``, in proper signs."""
    text = ""
    for name, weight in sorted(weights.items(), key=lambda term: term[1] < 0):
        size = "" if abs(weight) == 1 else f"{abs(weight):.3g} \N{MULTIPLICATION SIGN} "
        sign = "\N{MINUS SIGN}" if weight < 0 else "+"
        text += f" {sign} {size}{name}" if weight else ""
    return text.removeprefix(" +").strip()


def definition(maps: MapSet) -> str:
    if maps.weights == {maps.contrast: 1}:
        return "against the baseline"
    return f"= {weighted_sum(maps.weights)}"


def map_figures(guard: Guard, source: Source, maps: MapSet) -> tuple[Markup, Markup]:
    """The effect, and the active sets."""
    what = f"of {heading(maps)} ({maps.method})"
    return (
        guard.figure(f"the effect {what}", _effect_figure, source, maps),
        guard.figure(f"the active regions {what}", _active_figure, source, maps),
    )


def _effect_figure(source: Source, maps: MapSet) -> Markup:
    title = "Effect (posterior mean)"
    if maps.method == "classical":
        fwhm = source.record.settings.classical_fwhm
        title = f"Classical effect ({f'smoothed by {fwhm:g} mm' if fwhm else 'unsmoothed'})"
    effect, scale = source.effect(maps), source.scale(maps)
    return values_figure(source.tiles, effect, scale, title=title, units=source.units)


def _active_figure(source: Source, maps: MapSet) -> Markup:
    alpha = source.activation.alpha
    title = f"Active regions (joint probability {short(100 * (1 - alpha))}%)"
    if maps.method == "classical":
        title = f"Classical active regions (family-wise error {short(alpha)})"
    sets = source.read(maps, "active")
    return sets_figure(source.tiles, sets, source.levels, title=title, unit=source.unit)


def region_table(guard: Guard, source: Source, maps: MapSet) -> Markup:
    """The largest regions at each level."""
    what = f"the region table of {heading(maps)} ({maps.method})"
    return guard.figure(what, _table, source, maps)


def _table(source: Source, maps: MapSet) -> Markup:
    regions = source.result.table(maps, "regions").to_dict("records")
    groups = [list(group) for _, group in groupby(regions, lambda region: region["map"])]
    context = {"groups": groups, "shown": _REGIONS_SHOWN, "unit": source.unit}
    return render("regions", file_name=maps.tables["regions"], **context)
