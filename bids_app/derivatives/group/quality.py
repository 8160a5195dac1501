"""quality.tsv: a row for each participant of a group, to screen in a spreadsheet."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bids_app.derivatives.group.cohorts import Member, sessions_in
from bids_app.derivatives.group.compatibility import applied_shift
from bids_app.derivatives.publish import Publication
from bids_app.derivatives.record import GroupRecord, MapSet, ParticipantRecord
from bids_app.derivatives.tables import text_cell
from bids_app.formats.arrays import read_arrays
from bids_app.geometry.structure import SUBCORTEX

_EFFECT = "the units of the effects"
_NOISE = "The median standard deviation of the noise after whitening, in the"
_COVERAGE = "The share of its locations that have data, in the fit that has the fewest, in the"
# Each column's format, unit and description.
_COLUMNS = {
    "participant_id": ("s", None, "The participant"),
    "sessions": ("s", None, "The sessions that the group uses"),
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
    "outlier_contrast": ("s", None, "The contrast with that score"),
    "left_out_of": ("s", None, "The contrasts that the participant, or a session of theirs, lacks"),
    "warnings": (".0f", None, "The number of warnings in the participant's fits"),
    "warning_text": ("s", None, "Those warnings"),
}


def _participant(row: str) -> str:
    """Of a row of the design, such as sub-01_ses-2."""
    return row.partition("_ses-")[0]


def outlier_scores(sets: Iterable[MapSet]) -> dict[str, tuple[float, str]]:
    """Each participant's highest score in any map or session, and the contrast that has it."""
    highest: dict[str, tuple[float, str]] = {}
    for maps in sets:
        for summary in maps.summary.values():
            for row, score in (summary.outliers or {}).items():
                if score is not None and score > highest.get(_participant(row), (-1,))[0]:
                    highest[_participant(row)] = score, maps.contrast
    return highest


def lacking_contrasts(sets: Iterable[MapSet]) -> dict[str, list[str]]:
    """By participant, the contrasts that they or a session of theirs are left out of."""
    lacking: dict[str, dict[str, None]] = {}
    for maps in sets:
        for summary in maps.summary.values():
            for row in summary.left_out or ():
                lacking.setdefault(_participant(row), {})[maps.contrast] = None
    return {name: list(contrasts) for name, contrasts in lacking.items()}


def run_measures(records: Sequence[ParticipantRecord]) -> dict[str, Any]:
    """The columns that one participant's records give."""
    runs = [run for record in records for run in record.runs]
    moved = [mm for run in runs for mm in run.framewise_displacement or () if mm is not None]
    warnings = list(dict.fromkeys(text for record in records for text in record.warnings))
    best = [record.timing.best for record in records if record.timing]
    return {
        "runs": len(runs),
        "volumes": sum(run.volumes for run in runs),
        "volumes_left_out": sum(len(run.censored) for run in runs),
        "motion_mean": float(np.nanmean(moved)) if moved else None,
        "motion_max": float(np.nanmax(moved)) if moved else None,
        "shift": max(map(applied_shift, records), key=abs),
        "best_shift": max(best, key=abs, default=None),
        "warnings": len(warnings),
        "warning_text": " ".join(warnings) or None,
    }


def _noise_and_coverage(results: Sequence[Member], subcortex: bool) -> tuple[Any, Any]:
    variances, shares = [], []
    for result in results:
        stored = [
            read_arrays(result.file(own.surface), ["noise_variance", "geometry_output_mask"])
            for name, own in result.record.structures.items()
            if (name == SUBCORTEX) == subcortex
        ]
        if stored:
            inside = [own["noise_variance"][own["geometry_output_mask"]] for own in stored]
            variances.append(np.concatenate(inside))
            shares.append(np.isfinite(variances[-1]).mean())
    if not variances:
        return None, None
    return np.sqrt(np.nanmedian(np.concatenate(variances))), min(shares)


def quality_table(record: GroupRecord, members: Sequence[Member]) -> pd.DataFrame:
    """``record`` is the group's, with its maps, and ``members`` are the results behind it."""
    scores, lacking = outlier_scores(record.maps), lacking_contrasts(record.maps)
    by_participant: dict[str, list[Member]] = {}
    for result in members:
        by_participant.setdefault(f"sub-{result.record.participant}", []).append(result)
    rows = []
    for name, own in by_participant.items():
        row = {"participant_id": name, **run_measures([result.record for result in own])}
        row["sessions"] = " ".join(f"ses-{label}" for label in sorted(sessions_in(own))) or None
        row["noise"], row["coverage"] = _noise_and_coverage(own, subcortex=False)
        row["noise_subcortex"], row["coverage_subcortex"] = _noise_and_coverage(own, subcortex=True)
        row["outlier_score"], row["outlier_contrast"] = scores.get(name, (None, None))
        row["left_out_of"] = "; ".join(lacking.get(name, ())) or None
        rows.append(row)
    return pd.DataFrame(rows, columns=list(_COLUMNS))


def add_quality(files: Publication, record: GroupRecord, members: Sequence[Member]) -> None:
    """Publish the table and its sidecar, and name it in the record."""
    lines = [list(_COLUMNS)]
    for row in quality_table(record, members).to_dict("records"):
        lines.append([_cell(row[name], spec) for name, (spec, _, _) in _COLUMNS.items()])
    content = "".join("\t".join(line) + "\n" for line in lines).encode()
    record.quality = files.add(record.names.file("quality.tsv"), content)
    sidecar = {}
    for name, (_, unit, description) in _COLUMNS.items():
        sidecar[name] = {"Description": description}
        if unit:
            sidecar[name]["Units"] = record.units if unit == _EFFECT else unit
    files.add_json(record.names.file("quality.json"), sidecar)


def _cell(value: Any, spec: str) -> str:
    if pd.isna(value):
        return "n/a"
    return text_cell(value) if spec == "s" else format(value, spec)
