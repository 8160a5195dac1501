"""The tables of results, as TSV files that a spreadsheet opens safely."""

from pathlib import Path
from typing import Any

import pandas as pd

from bids_app.errors import DataError
from bids_app.formats.arrays import RUN_AGAIN

_FORMULA_STARTS = ("=", "+", "-", "@")
_EFFECT = "the units of the effects"
_TEXT = "s"
# Each column's format, unit and description.
_COLUMNS = {
    "contrast": (
        _TEXT,
        None,
        "The contrast's name; an apostrophe is put before a leading =, +, - or @",
    ),
    "map": (_TEXT, None, "The active map that the region is a connected part of"),
    "hemisphere": (
        _TEXT,
        None,
        "L or R; n/a for what lies on neither side, such as the brain stem",
    ),
    "vertices": (".0f", None, "The number of vertices, or of voxels"),
    "area_mm2": (".1f", "mm^2", "The area on the midthickness surface; n/a for voxels"),
    "peak_effect": (".5g", _EFFECT, "The posterior mean that lies furthest beyond the threshold"),
    "peak_low": (".5g", _EFFECT, "The peak effect minus 1.96 posterior standard deviations"),
    "peak_high": (".5g", _EFFECT, "The peak effect plus 1.96 posterior standard deviations"),
    "peak_vertex": (".0f", None, "The peak's vertex in the hemisphere's mesh, counted from 0"),
    "x": (".1f", "mm", "The peak's x coordinate, on the midthickness surface or of its voxel"),
    "y": (".1f", "mm", "The peak's y coordinate, on the midthickness surface or of its voxel"),
    "z": (".1f", "mm", "The peak's z coordinate, on the midthickness surface or of its voxel"),
    "p_fwer": (".3g", None, "The least family-wise corrected p value within the region"),
    "structure": (_TEXT, None, "The CIFTI structure of the peak"),
    "label": (_TEXT, None, "The atlas's name for the parcel; for a region, that at its peak"),
    "volume_mm3": (".1f", "mm^3", "The volume of the voxels; n/a for the cortex"),
    "stronger_cortex": (
        _TEXT,
        None,
        "For a subcortical region, the cortex within 6 mm of it whose effect is at least 1.5 times "
        "its peak's, and which it may only echo",
    ),
    "peak_F": (".5g", None, "The largest F statistic in the region"),
    "peak_z": (".2f", None, "The z of the test of regions that lies furthest from zero there"),
    "direction": (_TEXT, None, "positive, negative, or for an F contrast any effect"),
    "effect": (".5g", _EFFECT, "The mean of the estimates without the spatial prior, by area"),
    "effect_low": (".5g", _EFFECT, "The lower end of the effect's 95% confidence interval"),
    "effect_high": (".5g", _EFFECT, "The upper end of the effect's 95% confidence interval"),
    "t": (".5g", None, "The effect over its standard error"),
    "dof": (".4g", None, "The degrees of freedom of t"),
    "p": (".4g", None, "The two-sided p value of t, uncorrected"),
    "p_holm": (".4g", None, "That p with Holm's correction over the parcels"),
    "participant_id": (_TEXT, None, "The participant"),
    "session": (_TEXT, None, "The session; n/a if there are none, or they were pooled"),
    "term": (_TEXT, None, "The term of the group's design; mean for the participants' mean"),
    "roi": (_TEXT, None, "The region's name"),
    "locations": (".0f", None, "The vertices and voxels measured; of a group, their median number"),
    "verdict": (
        _TEXT,
        None,
        "negligible if the 90% interval lies within plus and minus --negligible; else present if "
        "p_holm is at most 0.05; else undecided",
    ),
    "data_needed": (
        ".3g",
        None,
        "If undecided, the multiple of the runs, or of the people, with which an effect of the "
        "negligible size would be found four times in five",
    ),
    "condition": (_TEXT, None, "The condition"),
    "time": (".6g", "s", "The time from the onset of an event"),
}
_ACTIVE_SHARE = (".4f", None, "The share of the parcel's area or volume in this active map")
_NOISE = "The median standard deviation of the noise after whitening, in the"
_COVERAGE = "The share of its locations that have data, in the fit that has the fewest, in the"
QUALITY_COLUMNS: dict[str, tuple[str, str | None, str]] = {
    "participant_id": (_TEXT, None, "The participant"),
    "sessions": (_TEXT, None, "The sessions that the group uses"),
    "runs": (".0f", None, "The number of runs"),
    "volumes": (".0f", None, "The number of volumes in those runs"),
    "volumes_left_out": (".0f", None, "How many of them were not fitted, for any reason"),
    "motion_mean": (".3f", "mm", "The mean framewise displacement"),
    "motion_max": (".3f", "mm", "The largest framewise displacement"),
    "noise": (".4g", _EFFECT, f"{_NOISE} cortex"),
    "noise_subcortex": (".4g", _EFFECT, f"{_NOISE} subcortex"),
    "coverage": (".4f", None, f"{_COVERAGE} cortex"),
    "coverage_subcortex": (".4f", None, f"{_COVERAGE} subcortex"),
    "shift": (
        ".2f",
        "s",
        "By how much the fitted response was made later; of several, the largest",
    ),
    "best_shift": (".2f", "s", "The shift that fitted best in the check of the timing"),
    "outlier_score": (
        ".2f",
        None,
        "The root mean square of the participant's standardised residuals in the population model, "
        "in the contrast, structure and session where it is highest. About 1 is typical",
    ),
    "outlier_contrast": (_TEXT, None, "The contrast with that score"),
    "left_out_of": (
        _TEXT,
        None,
        "The contrasts that the participant, or a session of theirs, lacks",
    ),
    "warnings": (".0f", None, "The number of warnings in the participant's fits"),
    "warning_text": (_TEXT, None, "Those warnings"),
}
# By kind of table, the columns that are its own or have another meaning there.
_OWN_COLUMNS: dict[str, dict[str, tuple[str, str | None, str]]] = {
    "rois": {
        "p_holm": (".4g", None, "That p with Holm's correction over the regions of the contrast"),
    },
    "quality": QUALITY_COLUMNS,
    "timecourses": {
        "effect": (".5g", _EFFECT, "The response of the region's mean series to one event"),
    },
    "peaks": {
        "region": (
            ".0f",
            None,
            "The row of regions.tsv, counted from 1, that holds the peak at the lowest threshold; "
            "n/a if the peak is not active",
        ),
        "z": (".2f", None, "The z of the test of regions"),
        "p_fwer": (".3g", None, "The family-wise corrected p value of the peak's whole region"),
        "effect": (".5g", _EFFECT, "The posterior mean at the peak"),
        "effect_low": _COLUMNS["peak_low"],
        "effect_high": _COLUMNS["peak_high"],
        "vertex": _COLUMNS["peak_vertex"],
        **{f"{axis}_mm": _COLUMNS[axis] for axis in "xyz"},
    },
}


def _column(name: str, kind: str) -> tuple[str, str | None, str]:
    if name.startswith("active_"):
        return _ACTIVE_SHARE
    return _OWN_COLUMNS.get(kind, {}).get(name) or _COLUMNS[name]


def inert(text: str) -> str:
    """``text``, such that a spreadsheet will not take it for a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def text_value(text: str) -> str:
    """``text`` as ``read_table`` gives it back."""
    return inert(" ".join(text.split()))


def text_cell(text: str) -> str:
    """``text`` as one inert cell."""
    text = text_value(text)
    # Some spreadsheets split at commas and semicolons too.
    return '"{}"'.format(text.replace('"', '""')) if set(text) & set('",;') else text


def table_bytes(table: pd.DataFrame, kind: str = "") -> bytes:
    formats = [_column(name, kind)[0] for name in table.columns]
    rows = [list(table.columns)]
    rows += [list(map(_cell, row, formats)) for row in table.itertuples(index=False)]
    return "".join("\t".join(row) + "\n" for row in rows).encode()


def _cell(value: Any, spec: str) -> str:
    if pd.isna(value):
        return "n/a"
    return text_cell(value) if spec == _TEXT else format(value, spec)


def describe_columns(table: pd.DataFrame, units: str, kind: str = "") -> dict[str, dict[str, str]]:
    """A table's sidecar. ``units`` are those of the effects."""
    sidecar = {}
    for name in table.columns:
        _, unit, description = _column(name, kind)
        sidecar[name] = {"Description": description}
        if unit:
            sidecar[name]["Units"] = units if unit == _EFFECT else unit
    return sidecar


def read_table(path: Path) -> pd.DataFrame:
    texts = {name: str for name, (spec, _, _) in _COLUMNS.items() if spec == _TEXT}
    try:
        return pd.read_csv(path, sep="\t", dtype=texts, keep_default_na=False, na_values="n/a")
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {error}. {RUN_AGAIN}") from error
