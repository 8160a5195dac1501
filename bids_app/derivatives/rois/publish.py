"""Adding the regions' and parcels' files to an analysis that is already published."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_app.derivatives.publish import Publication, publishing
from bids_app.derivatives.record import GroupRecord, MapSet, Record, RoiRecord, to_plain
from bids_app.derivatives.results import Result, read_result
from bids_app.derivatives.statmaps import MapWriter
from bids_app.derivatives.tables import describe_columns, table_bytes
from bids_app.errors import TemporaryError
from bids_app.geometry.structure import SUBCORTEX

_PARTICIPANT_MAP = (
    "A map for each region of interest: 1 where it was measured. Where a localizer chose the "
    "locations for each run on the other runs, the share of the runs in which one was chosen."
)
_GROUP_MAP = (
    "A map for each region of interest: the share of the participants in whom a location was "
    "measured. One that a localizer chose in some of a person's runs counts in part."
)
_SETTINGS = ("Places", "Localizers", "LocalizerTop", "Negligible", "Atlas")


@dataclass(frozen=True, eq=False)
class Measured:
    """What was found in the regions of interest."""

    entry: RoiRecord
    tables: dict[str, pd.DataFrame]  # by kind
    maps: dict[str, np.ndarray]  # by structure: regions x the locations of its maps


@dataclass(eq=False)
class Additions:
    """What is to be added to an analysis. ``measured`` replaces its earlier regions."""

    measured: Measured | None = None
    parcels: list[tuple[MapSet, pd.DataFrame]] = field(default_factory=list)


def publish_additions(
    output_dir: Path, result: Result[Any], additions: Additions, warnings: Sequence[str]
) -> None:
    """Publish the analysis anew, with all the files that it has and these.

    The parcels' maps must be entries of ``result.record``, which is changed to list the files.
    """
    record, measured = result.record, additions.measured
    if measured is None and not additions.parcels:
        return
    with publishing(output_dir, record.names) as files:
        if result.outdated or to_plain(read_result(result.path).record) != to_plain(record):
            raise TemporaryError(
                f"Another job changed {result.path} while its regions were measured. Run again "
                "when that has finished."
            )
        replaced = record.rois.files if measured and record.rois else []
        for name in record.files.keys() - set(replaced):
            files.keep(name)
        writer = _writer(files, result)
        for maps, table in additions.parcels:
            writer.add_table(maps, "parcels", table)
        if measured:
            record.rois = measured.entry
            record.rois.warnings = list(warnings)
            _add_regions(files, writer, record, measured)
        files.add_record(record)


def _writer(files: Publication, result: Result[Any]) -> MapWriter:
    """One that needs only the subcortex's place in a volume, since --nifti leaves these maps be."""
    record = result.record
    if record.format == "cifti":
        return MapWriter(files, record, result.map_files[0])
    voxels = {n: result.file(own.surface) for n, own in record.structures.items() if n == SUBCORTEX}
    return MapWriter(files, record, None, voxels)


def _add_regions(files: Publication, writer: MapWriter, record: Record, measured: Measured) -> None:
    entry, is_group = measured.entry, isinstance(record, GroupRecord)
    about = {"ROIs": {key: value for key, value in to_plain(entry).items() if key in _SETTINGS}}
    for kind, table in measured.tables.items():
        if table.empty:
            continue
        suffix = "rois" if kind == "participants" else kind
        descs = {"participants": "participants", "rois": "population"} if is_group else {}
        stem = record.names.file(suffix, desc=descs.get(kind))
        entry.tables[kind] = files.add(f"{stem}.tsv", table_bytes(table, suffix))
        files.add_json(f"{stem}.json", describe_columns(table, record.units, suffix) | about)
    sidecar = {"Description": _GROUP_MAP if is_group else _PARTICIPANT_MAP} | about
    entry.maps = writer.add_statistic(measured.maps, list(entry.places), sidecar, {"stat": "roi"})
    names = {*entry.tables.values(), *entry.maps.values()}
    entry.files = sorted(names | {f"{name.partition('.')[0]}.json" for name in names})


def is_current(result: Result[Any], fingerprint: str) -> bool:
    """Whether an analysis has the regions with this fingerprint, and all their files."""
    entry = result.record.rois
    return entry is not None and entry.fingerprint == fingerprint and result.is_whole
