"""Finding --mask on the locations that an analysis's maps are written on, before any fit."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from bids_app.derivatives.names import Names
from bids_app.derivatives.record import ParticipantRecord
from bids_app.derivatives.results import Result
from bids_app.derivatives.surfaces import read_geometry
from bids_app.inference.masks import SearchMask
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.structures.geometry import load_geometry
from bids_app.inputs.structures.places import Locator
from bids_app.places import Place
from bids_app.settings import SurfaceSettings


def participant_mask(
    text: str | None, analysis: Analysis, atlas: Mapping[str, Path]
) -> SearchMask | None:
    """The place that ``text`` names, if any. ``atlas`` has each structure's file of parcels."""
    if text is None:
        return None
    locator = Locator.before_fit(analysis, atlas)
    return SearchMask(locator.locate(Place.parse(text), analysis.participant))


def group_mask(
    text: str | None,
    first: Result[ParticipantRecord],
    structures: Sequence[str],
    atlas: Mapping[str, Path],
    unfitted: Analysis | None = None,
) -> SearchMask | None:
    """The same for a group, which has the locations of its ``first`` member.

    Where that member is only planned, ``unfitted`` is its analysis.
    """
    if text is None:
        return None
    geometries = {}
    for name in structures:
        if unfitted:
            geometries[name] = load_geometry(unfitted, name, SurfaceSettings(), common=True)
        else:
            stored = first.record.for_group.structures[name].surface
            geometries[name] = read_geometry(first.file(stored))
    return SearchMask(Locator(geometries, atlas).locate(Place.parse(text)))


def circular_mask_warnings(text: str | None, names: Names) -> list[str]:
    """A warning for each file of the mask that is a map of the very analysis which it masks."""
    files = Place.parse(text).files(names.participant) if text else []
    return [
        f"The mask {path.name} comes from these same data. Within it, p values hold only for "
        "contrasts that are independent of the one that it was made from."
        for path in files
        if names.owns(path.name)
    ]
