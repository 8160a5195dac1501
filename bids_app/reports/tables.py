"""A contrast's tables of regions and parcels."""

from markupsafe import Markup

from bids_app.derivatives.record import MapSet
from bids_app.geometry.structure import SUBCORTEX
from bids_app.reports.definitions import heading
from bids_app.reports.drawings import f_name
from bids_app.reports.page import render
from bids_app.reports.regions import Region, read_regions
from bids_app.reports.source import Source, is_tested
from bids_app.wording import counted, listed

# The rest are folded away.
_REGIONS_SHOWN = 3  # at each threshold, of the cortex and again of the subcortex
_PARCELS_SHOWN = 8


def region_table(source: Source, maps: MapSet) -> Markup:
    """The regions at each level with their peaks, and how many did not pass their test."""
    regions, outside = read_regions(source, maps)
    names = source.level_names(maps)
    levels: dict[str, dict[str, list[Region]]] = {}
    for region in regions:
        levels.setdefault(names[region.peak.level or 0], {}).setdefault(region.unit, []).append(
            region
        )
    peaks = [peak for region in regions for peak in (region.peak, *region.z_peaks)] + outside
    has = {
        key: any(getattr(peak, key) not in (None, "") for peak in peaks)
        for key in ("parcel", "effect", "f", "z", "p", "vertex", "echoes")
    }
    return render(
        "regions",
        entry=source.key(maps),
        title=heading(maps) + (f" ({maps.method})" if source.is_group else ""),
        f_name=maps.is_f_test and f_name(source.f_degrees(maps)),
        files=[maps.tables[kind] for kind in ("regions", "peaks") if kind in maps.tables],
        levels=levels,
        outside=outside,
        shown=_REGIONS_SHOWN,
        unit=source.unit,
        has=has | {"voxel": any(peak.structure == SUBCORTEX for peak in peaks)},
        is_f_test=maps.is_f_test,
        has_bound=any(not peak.p[:1].isdigit() for peak in peaks if peak.p),
        atlas=has["parcel"] and source.atlas_title,
        not_passed=_not_passed(source, maps, len(regions)),
    )


def _not_passed(source: Source, maps: MapSet, passed: int) -> str:
    by_structure = [own.regions_not_passed for own in maps.summary.values()]
    if not is_tested(maps) or not any(by_structure):
        return ""
    counts = list(map(sum, zip(*filter(None, by_structure), strict=True)))
    if not any(counts):
        return "Every region passed the test." if passed else ""
    levels = zip(counts, source.level_names(maps), strict=True)
    parts = [f"{counted(count, 'region')} {name}" for count, name in levels if count]
    return f"Did not pass the test, and so left out: {listed(parts)}."


def parcel_table(source: Source, maps: MapSet) -> Markup:
    """The parcels, from the one whose mean lies furthest in the direction that was asked for."""
    table, signs = source.table(maps, "parcels"), source.activation.signs
    height = table["effect"].abs() if len(signs) > 1 else signs[0] * table["effect"]
    table = table.loc[height.sort_values(ascending=False, kind="stable").index]
    table = table.assign(label=table["label"].fillna("n/a").map(source.parcel_name))
    shares = [name for name in table if name.startswith("active_")]
    return render(
        "parcels",
        file_name=maps.tables["parcels"],
        parcels=table.fillna({"hemisphere": "n/a"}).to_dict("records"),
        shown=_PARCELS_SHOWN,
        shares=dict(zip(shares, source.level_names(maps), strict=True)),
        has_p="p_holm" in table,
        unit=source.unit,
        atlas=source.atlas_title,
    )
