"""What an analysis did not test, so that a blank map is not read as no effect."""

import numpy as np

from bids_app.derivatives.record import MapSet
from bids_app.reports import colours
from bids_app.reports.definitions import heading
from bids_app.reports.drawings import f_name
from bids_app.reports.page import number
from bids_app.reports.source import Source
from bids_app.wording import structure_name

# An effect in the other direction is pointed out if it is this many of its standard deviations.
_PLAIN_TO_SEE = 4.0


def other_direction(source: Source) -> str | None:
    """The sign of the effects that were not tested, in a word; None if both were."""
    return {"positive": "negative", "negative": "positive"}.get(source.activation.direction)


def strongest_untested(source: Source, maps: MapSet) -> float | None:
    """The furthest effect in the direction not tested, of those that stand out from their error."""
    if not other_direction(source) or not {"effect", "variance"} <= maps.files.keys():
        return None
    sign = -source.activation.signs[0]
    effect, variance = (
        np.concatenate([own[0] for own in source.read(maps, name).values()])
        for name in ("effect", "variance")
    )
    least = np.maximum(_PLAIN_TO_SEE * np.sqrt(variance), source.scale(maps).high / 2)
    strong = (sign * effect)[sign * effect > least]
    return sign * float(strong.max()) if len(strong) else None


def other_direction_note(source: Source, maps: MapSet) -> str:
    """For the active map, which is blank where the effect map shows the other sign."""
    furthest = strongest_untested(source, maps)
    if furthest is None:
        return ""
    which = "Negative effects (blue)" if furthest < 0 else "Positive effects (red and yellow)"
    return (
        f"{which} reach {number(furthest, 2)}{source.unit}, but were not tested, so they are blank "
        "here. To test them, use --direction both."
    )


def not_tested(source: Source) -> list[str]:
    """Phrases for all that lay outside the analysis."""
    phrases, settings = [], source.record.settings
    has_direction = any(not maps.is_f_test for maps in source.result.maps)
    if (sign := other_direction(source)) and has_direction:
        phrases.append(f"{sign} effects (--direction both tests them too)")
    if not source.hemispheres:
        phrases.append("the cortex")
    elif len(source.hemispheres) == 1:
        phrases.append(f"the {structure_name('R' if source.hemispheres == ['L'] else 'L')}")
    if not source.has_subcortex:
        phrases.append("the subcortex and cerebellum")
    if mask := settings.mask:
        phrases.append(f"all that lies outside the mask {mask}")
    return phrases


def few_degrees_concerns(source: Source) -> list[str]:
    """Of F tests whose error comes from so few participants that noise gives huge values."""
    names: dict[tuple[float, float], list[str]] = {}
    for maps in source.result.maps:
        if maps.is_f_test and (dof := source.f_degrees(maps))[1] < colours.FEW_DOF:
            names.setdefault(dof, []).append(heading(maps))
    return [
        f"Too few participants for the population's F test of {'; '.join(own)}. With the degrees "
        f"of freedom of {f_name(dof)}, noise alone exceeds "
        f"{number(colours.critical_f(1e-3, dof), 2)} at 1 location in 1,000, and real effects are "
        "easily missed. Judge a region by its family-wise p, not by its F."
        for dof, own in names.items()
    ]
