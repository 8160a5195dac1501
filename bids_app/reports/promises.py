"""What an active map lets a reader conclude, in plain words."""

from bids_app.derivatives.record import MapSet
from bids_app.reports.page import short
from bids_app.reports.source import Source, is_tested
from bids_app.wording import listed


def promises(source: Source) -> list[tuple[str, str]]:
    """For each kind of active map in the analysis, a name for it and its promise."""
    kinds: dict[str, dict[str, None]] = {}
    for maps in source.result.maps:
        if "active" in maps.files:
            kinds.setdefault(_promise(source, maps), {})[_kind(maps)] = None
    named = [(listed(list(names)), text) for text, names in kinds.items()]
    named.sort(
        key=lambda own: (
            own[0].startswith(("classical", "F test", "conjunction")),
            "population" not in own[0],
        )
    )
    return [(f"Active ({names})" if names else "Active", text) for names, text in named]


def _kind(maps: MapSet) -> str:
    if maps.is_f_test:
        return "F test, joint" if maps.method == "joint" else "F test"
    if maps.is_conjunction:
        return "conjunction"
    return "" if maps.method == "bayesian" else maps.method


def _promise(source: Source, maps: MapSet) -> str:
    activation = source.activation
    if maps.method == "classical" and not maps.is_f_test:
        return (
            "a t test at each location, which holds the family-wise error at "
            f"{short(activation.alpha)} within {_each(source)}."
        )
    null = "no effect in any participant" if maps.method == "joint" else "no effect"
    if "mask" in maps.files:
        null += " within the mask"
    test = (
        f"each region passed a test that gives a contrast with {null} at most a "
        f"{short(100 * activation.fwer)}% chance of showing any"
    )
    untested = "The regions were not tested, so a contrast with no effect may show some too."
    if maps.is_f_test:
        meaning = "at least one of the contrast's rows differs from zero, in either direction"
        if activation.fwer == 1:
            return f"the F statistic suggests that {meaning}. {untested}"
        return f"somewhere in a region {meaning}; {test}."
    if maps.is_conjunction:
        return (
            f"with a posterior probability of {short(100 * (1 - activation.alpha))}%, every one of "
            f"its contrasts lies beyond the threshold at all that is marked in {_each(source)}"
            + ("; and each passed its own test there." if is_tested(maps) else f". {untested}")
        )
    joint = (
        f"with a posterior probability of {short(100 * (1 - activation.alpha))}%, all the effects "
        f"marked in {_each(source)} lie beyond the threshold"
    )
    return f"{joint}; and {test}." if is_tested(maps) else f"{joint}. {untested}"


def _each(source: Source) -> str:
    if not source.hemispheres:
        return "the subcortex"
    return "a hemisphere (or in the subcortex)" if source.has_subcortex else "a hemisphere"
