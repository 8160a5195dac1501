"""How each map of an analysis is drawn, in a report and by surfbayes-figure alike."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bids_app.derivatives.record import MapSet
from bids_app.errors import UsageError
from bids_app.reports import colours, figures
from bids_app.reports.colours import Scale
from bids_app.reports.figures import Drawing, Maps, values_drawing
from bids_app.reports.page import number, short
from bids_app.reports.source import Source, is_tested
from bids_app.settings import Level
from bids_app.wording import listed

_P_VALUES = {"p": "Uncorrected p", "fdr": "FDR-corrected p", "fwer": "Family-wise p"}
_PROBABILITIES = {"ppm": "Posterior probability", "excursion": "Joint probability"}
_LEAST_P = 1e-30


def statistic_drawing(
    source: Source,
    maps: MapSet,
    statistic: str,
    row: int | None = None,
    vmax: float | None = None,
    threshold: float | None = None,
) -> Drawing:
    """One of the ``maps``, with what is active outlined.

    ``row`` counts the maps in its file from 0. The colours end at ``vmax``, and values nearer to
    zero than ``threshold`` are left clear.
    """
    drawing = _drawing(source, maps, statistic, row, vmax, threshold)
    if "mask" not in maps.files or statistic == "mask":
        return drawing
    searched = {name: own[0] > 0 for name, own in source.read(maps, "mask").items()}
    return replace(drawing, searched=searched)


def _drawing(
    source: Source,
    maps: MapSet,
    statistic: str,
    row: int | None,
    vmax: float | None,
    threshold: float | None,
) -> Drawing:
    if statistic == "active":
        if vmax:
            raise UsageError("An active map has no colour bar. Leave out --vmax.")
        return _active_drawing(source, maps, row, threshold)
    values: Maps = {name: own[row or 0] for name, own in source.read(maps, statistic).items()}
    if statistic == "F":
        drawing = _f_drawing(source, maps, values, vmax, threshold)
    else:
        values, scale, title, units = _look(source, maps, statistic, values, row or 0)
        if statistic in _P_VALUES and threshold:
            threshold = -math.log10(min(threshold, 1))
        is_open = vmax is not None or statistic not in ("n", "prevalence", *_PROBABILITIES)
        drawing = values_drawing(values, scale.limited(vmax, threshold), title, units, is_open)
    if statistic not in ("effect", "F", "z", "t") or "active" not in maps.files:
        return drawing
    rows, name = outlined_rows(source, maps, (statistic == "effect" and threshold) or 0)
    active = {key: (own[rows] > 0).max(axis=0) for key, own in source.read(maps, "active").items()}
    return replace(drawing, outlined=active, outline_name=name)


def active_at(level: Level, unit: str) -> str:
    """Such as ``active at 0.5%``."""
    side = ", negative" if level.sign < 0 else ""
    return f"active at {short(level.sign * level.threshold)}{unit}{side}"


def outlined_rows(source: Source, maps: MapSet, threshold: float) -> tuple[list[int], str]:
    """The rows of the active map at the highest threshold up to this one, else at the lowest."""
    if maps.is_f_test:
        return [0], "active"
    known = source.activation.thresholds
    chosen = max((own for own in known if own <= threshold), default=min(known))
    rows = [row for row, level in enumerate(source.levels) if level.threshold == chosen]
    if len(rows) > 1:
        return rows, f"active at {short(chosen)}{source.unit}, in either direction"
    return rows, active_at(source.levels[rows[0]], source.unit)


def _look(
    source: Source, maps: MapSet, statistic: str, values: Maps, row: int
) -> tuple[Maps, Scale, str, str]:
    """The values as they are drawn, their scale, a title and the bar's label."""
    arrays = list(values.values())
    if statistic == "effect":
        return values, source.scale(maps), _effect_title(source, maps), source.units
    if statistic == "variance":
        return values, colours.ratio_scale(arrays), "Variance", f"({source.units})², log scale"
    if statistic == "n":
        return values, colours.count_scale(arrays), "Participants with data", "number"
    if statistic == "prevalence":
        name, shares = source.level_names(maps)[row], {k: 100 * own for k, own in values.items()}
        title = f"Active {name}" if name.startswith(("above", "below")) else f"Active: {name}"
        return shares, colours.share_scale(), title, "% of the participants"
    if statistic in _PROBABILITIES:
        title = f"{_PROBABILITIES[statistic]} of an effect {source.level_names(maps)[row]}"
        return values, colours.share_scale(1), title, "probability"
    if statistic in _P_VALUES:
        logs = {name: -np.log10(np.maximum(own, _LEAST_P)) for name, own in values.items()}
        scale = colours.share_scale(max(colours.effect_scale(list(logs.values())).high, 3))
        title = _P_VALUES[statistic]
        if is_tested(maps):
            title += f" of {'positive' if source.activation.signs[row] > 0 else 'negative'} effects"
        return logs, scale, title, "\N{MINUS SIGN}log10 p"
    if maps.is_conjunction and statistic == "z":
        return values, colours.effect_scale(arrays), "The z nearest to zero, of its contrasts", "z"
    title = f"{statistic} statistic" if statistic in ("t", "z") else statistic.capitalize()
    return values, colours.effect_scale(arrays), title, statistic


def _effect_title(source: Source, maps: MapSet) -> str:
    if maps.method != "classical":
        return "Effect (posterior mean)"
    fwhm = source.record.settings.classical_fwhm
    return f"Classical effect ({f'smoothed by {fwhm:g} mm' if fwhm else 'unsmoothed'})"


def _f_drawing(
    source: Source, maps: MapSet, values: Maps, vmax: float | None, threshold: float | None
) -> Drawing:
    dof = source.f_degrees(maps)
    scale = colours.f_scale(list(values.values()), dof, vmax).limited(vmax, threshold)
    units = f_name(dof) + (", log scale" if scale.logarithmic else "")
    units += f"; noise exceeds {number(colours.critical_f(1e-3, dof), 2)} at 1 location in 1,000"
    return values_drawing(values, scale, "F statistic", units)


def f_name(dof: tuple[float, float]) -> str:
    return "F" if math.isinf(dof[1]) else f"F({dof[0]:g}, {round(dof[1], 1):g})"


def _active_drawing(
    source: Source, maps: MapSet, row: int | None, threshold: float | None
) -> Drawing:
    layers = [(0, colours.level_colours(1)[0])]
    if not maps.is_f_test:
        layers = [
            (own, colour)
            for own, colour in figures.nested_layers(source.levels)
            if row in (None, own) and source.levels[own].threshold >= (threshold or 0)
        ]
    if not layers or (threshold and maps.is_f_test):
        raise UsageError(
            f"This active map has nothing at a threshold of {threshold:g} or more. Its maps are: "
            f"{listed(source.level_names(maps))}."
        )
    sets, names = source.read(maps, "active"), source.level_names(maps)
    drawing = figures.sets_drawing(sets, layers, names, _active_title(source, maps))
    if not is_tested(maps):
        return drawing
    return replace(
        drawing, outlined=passed_regions(source, maps), outline_name="region that passed the test"
    )


def passed_regions(source: Source, maps: MapSet) -> dict[str, np.ndarray]:
    """By structure, the locations (V) of the regions that passed their test, active or not."""
    level = np.float32(source.activation.fwer)
    return {name: (p <= level).max(axis=0) for name, p in source.read(maps, "fwer").items()}


def _active_title(source: Source, maps: MapSet) -> str:
    alpha, fwer = source.activation.alpha, source.activation.fwer
    test = f"family-wise error {short(fwer)}"
    if maps.is_f_test:
        return f"Active regions ({test if fwer < 1 else 'not tested'})"
    if maps.method == "classical":
        return f"Classical active regions (family-wise error {short(alpha)})"
    joint = f"joint probability {short(100 * (1 - alpha))}%"
    return f"Active regions ({joint}; {f'FWE {short(fwer)}' if is_tested(maps) else 'not tested'})"


def roi_drawing(source: Source, row: int) -> Drawing:
    """Where a region of interest is, in the structures that it touches."""
    stored = MapSet(contrast="", expression="", weights={}, method="", run="", term=None)
    stored.files["roi"] = source.record.rois.maps
    shares = {name: np.nan_to_num(own[row]) for name, own in source.read(stored, "roi").items()}
    shares = {name: own for name, own in shares.items() if own.any()}
    if all(np.isin(own, (0, 1)).all() for own in shares.values()):
        sets = {name: own[None] for name, own in shares.items()}
        layers = [(0, colours.level_colours(1)[0])]
        return figures.sets_drawing(sets, layers, ["measured"], "Where it is")
    scale = replace(colours.share_scale(1), least=1e-3)
    units = f"share of the {'participants' if source.is_group else 'runs'}"
    return values_drawing(shares, scale, "Where it is", units, ends=False)


def diagnostic_drawings(source: Source) -> dict[str, Callable[[], Drawing]]:
    """What makes each map of the mask and the noise that the analysis has, by a short name."""
    stored = {name: source.result.diagnostics(name) for name in source.record.structures}

    def of(key: str) -> dict[str, np.ndarray]:
        return {name: own[key] for name, own in stored.items() if key in own and own[key].size}

    def draw(values: Maps, scale_of: Callable[..., Scale], title: str, units: str) -> Drawing:
        return values_drawing(values, scale_of(list(values.values())), title, units)

    makers: dict[str, Callable[[], Drawing]] = {"mask": partial(figures.mask_drawing, of("mask"))}
    if variance := of("noise_variance"):
        units = f"({source.units})², log scale"
        makers["noise"] = partial(draw, variance, colours.ratio_scale, "Noise variance", units)
    if ar := of("ar"):
        first = {name: own[:, 0] for name, own in ar.items()}
        makers["ar"] = partial(draw, first, colours.covering_scale, "AR coefficient", "at lag 1")
        if (order := max(own.shape[1] for own in ar.values())) > 1:
            sums = {name: own.sum(axis=1) for name, own in ar.items()}
            words = "Sum of the AR coefficients", f"lags 1 to {order}"
            makers["ar-sum"] = partial(draw, sums, colours.covering_scale, *words)
    if source.has_subcortex:
        makers["structures"] = lambda: figures.key_drawing(source.slices.lattice)
    return makers
