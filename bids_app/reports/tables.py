"""A contrast's tables of regions and parcels."""

from typing import Any

import pandas as pd
from markupsafe import Markup

from bids_app.derivatives.record import MapSet
from bids_app.geometry.structure import CIFTI_NAMES
from bids_app.reports.page import render
from bids_app.reports.source import Source, is_tested
from bids_app.wording import counted, listed

_REGIONS_SHOWN = 3  # at each threshold, of the cortex and again of the subcortex
_PARCELS_SHOWN = 8


def region_table(source: Source, maps: MapSet) -> Markup:
    """The largest regions at each level, and how many did not pass their test."""
    table = _with_all_columns(source.result.table(maps, "regions"))
    in_voxels = table["volume_mm3"].notna()
    table = table.assign(
        size=table["area_mm2"].where(~in_voxels, table["volume_mm3"]),
        size_unit=in_voxels.map({False: "mm²", True: "mm³"}),
        label=table["label"].fillna(""),
    )
    groups = [
        [own.to_dict("records") for _, own in level.groupby("size_unit", sort=False)]
        for _, level in table.groupby("map", sort=False)
    ]
    return render(
        "regions",
        file_name=maps.tables["regions"],
        groups=groups,
        shown=_REGIONS_SHOWN,
        unit="" if maps.is_f_test else source.unit,
        is_f_test=maps.is_f_test,
        has_p=table["p_fwer"].notna().any(),
        has_labels=any(table["label"]),
        has_cortex=not in_voxels.all(),
        has_voxels=in_voxels.any(),
        not_passed=_not_passed(source, maps, len(table)),
    )


def _with_all_columns(table: pd.DataFrame) -> pd.DataFrame:
    if "structure" in table:
        return table
    # Release 0.1 had the cortex alone, and no test.
    structures = table["hemisphere"].map(CIFTI_NAMES)
    return table.assign(
        structure=structures, p_fwer=float("nan"), label="", volume_mm3=float("nan")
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
    """The parcels whose mean effect lies furthest in the direction that was asked for."""
    table, signs = source.result.table(maps, "parcels"), source.activation.signs
    height = table["effect"].abs() if len(signs) > 1 else signs[0] * table["effect"]
    largest = table.loc[height.nlargest(_PARCELS_SHOWN).index]
    shares = [name for name in table if name.startswith("active_")]
    context: dict[str, Any] = {
        "parcels": largest.fillna({"hemisphere": "n/a"}).to_dict("records"),
        "shares": dict(zip(shares, source.level_names(maps), strict=True)),
    }
    return render(
        "parcels", file_name=maps.tables["parcels"], count=len(table), unit=source.unit, **context
    )
