"""What a new group job keeps of the results of an earlier one."""

from pathlib import Path
from typing import Any

from bids_app.derivatives.publish import Publication
from bids_app.derivatives.record import GroupRecord, MapSet
from bids_app.derivatives.results import Result, earlier_result
from bids_app.design.contrasts import file_label


def standing_result(output_dir: Path, record: GroupRecord) -> Result[GroupRecord] | None:
    """The group's results in OUTPUT_DIR, if they are of the same fits, design and settings."""
    result = earlier_result(output_dir, record.names)
    if result and result.record.fingerprints.shared == record.fingerprints.shared:
        return result if result.is_whole else None
    return None


def is_current(output_dir: Path, record: GroupRecord) -> bool:
    """Whether OUTPUT_DIR already holds all that a job with this planned record would write."""
    result = standing_result(output_dir, record)
    return result is not None and result.record.fingerprints.maps == record.fingerprints.maps


def keep_other_maps(earlier: GroupRecord, record: GroupRecord, files: Publication) -> None:
    """Let the maps of other models and contrasts stay, unless a name has a new meaning."""
    made = {(maps.contrast, maps.term, maps.method) for maps in record.maps}
    now = {label: own for maps in record.maps for label, own in _meanings(maps, record).items()}
    for maps in earlier.maps:
        redefined = any(
            now.get(label, own) != own for label, own in _meanings(maps, earlier).items()
        )
        if redefined or (maps.contrast, maps.term, maps.method) in made:
            continue
        record.maps.append(maps)
        if maps.term in earlier.f_terms:
            record.f_terms[maps.term] = earlier.f_terms[maps.term]
        elif maps.term:
            record.terms[maps.term] = earlier.terms[maps.term]
        if maps.method in earlier.models:
            record.models[maps.method] = earlier.models[maps.method]
        for name in maps.file_names:
            files.keep(name)
    record.settings.classical = "classical" in record.models


def _meanings(maps: MapSet, record: GroupRecord) -> dict[str, Any]:
    """What each label in the names of these maps stands for."""
    meanings: dict[str, Any] = {
        f"contrast-{file_label(maps.contrast)}": (maps.contrast, maps.weights, maps.rows)
    }
    if maps.term:
        weights = record.f_terms.get(maps.term) or record.terms[maps.term]
        meanings[f"term-{file_label(maps.term)}"] = maps.term, weights
    return meanings
