"""quality.tsv: a row for each participant of a group, to screen in a spreadsheet."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bids_app.derivatives.group.cohorts import Member, sessions_in
from bids_app.derivatives.group.compatibility import applied_shift
from bids_app.derivatives.publish import Publication
from bids_app.derivatives.record import GroupRecord, MapSet, ParticipantRecord
from bids_app.derivatives.tables import QUALITY_COLUMNS, describe_columns, table_bytes
from bids_app.formats.arrays import read_arrays
from bids_app.geometry.structure import SUBCORTEX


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
    return pd.DataFrame(rows, columns=list(QUALITY_COLUMNS))


def add_quality(files: Publication, record: GroupRecord, members: Sequence[Member]) -> None:
    """Publish the table and its sidecar, and name it in the record."""
    table = quality_table(record, members)
    record.quality = files.add(record.names.file("quality.tsv"), table_bytes(table, "quality"))
    files.add_json(
        record.names.file("quality.json"), describe_columns(table, record.units, "quality")
    )
