"""Reading back what a job left in OUTPUT_DIR. Each analysis has a record that lists its files."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np
import pandas as pd

from bids_app.derivatives.names import Names, map_entities
from bids_app.derivatives.record import (
    RECORD_VERSION,
    GroupRecord,
    MapSet,
    ParticipantRecord,
    Record,
    RunRecord,
)
from bids_app.derivatives.surfaces import read_geometry
from bids_app.derivatives.tables import read_table
from bids_app.errors import DataError, MissingInputError, SurfbayesError
from bids_app.formats.arrays import RUN_AGAIN, read_arrays
from bids_app.formats.images import describe_cifti, open_image, read_on_voxels, read_series
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import SUBCORTEX

_Record = TypeVar("_Record", bound=Record, covariant=True)


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A hemisphere to draw its maps on."""

    midthickness: Mesh
    inflated: Mesh | None
    sulc: np.ndarray | None


@dataclass(frozen=True, eq=False)
class RunTable:
    """A run's regressors, one row a volume."""

    label: str
    tr: float
    design: pd.DataFrame
    nuisance: pd.DataFrame
    keep: np.ndarray  # false where a volume was censored
    displacement: np.ndarray | None  # framewise, in mm
    unsteady: list[int]  # those of the censored volumes that the series showed to be so
    wild: list[int]  # and those that were missing, or far from the rest


@dataclass(frozen=True, eq=False)
class Result(Generic[_Record]):
    """The finished analysis of one task and session, for a participant or the group."""

    path: Path  # of the record
    record: _Record

    @property
    def names(self) -> Names:
        return self.record.names

    @property
    def maps(self) -> list[MapSet]:
        return self.record.maps

    @property
    def outdated(self) -> str | None:
        """Why these results no longer stand, if a later job found that they do not."""
        note = self.file(self.names.outdated)
        return note.read_text(encoding="utf-8").strip() if note.exists() else None

    @property
    def is_whole(self) -> bool:
        """Whether every file that the record lists is there, at its full size."""
        sizes = ((self.file(name), size) for name, size in self.record.files.items())
        return all(path.is_file() and path.stat().st_size == size for path, size in sizes)

    @property
    def warnings(self) -> list[str]:
        return [*filter(None, [self.outdated]), *self.record.warnings]

    @property
    def map_files(self) -> list[Path]:
        names = (name for maps in self.maps for own in maps.files.values() for name in own.values())
        volumes = (name for maps in self.maps for name in maps.volumes)
        return [self.file(name) for name in dict.fromkeys([*names, *volumes])]

    def file(self, name: str) -> Path:
        return self.path.with_name(name)

    def read(self, maps: MapSet, statistic: str, structure: str) -> np.ndarray:
        """A statistic's maps, N x V, with NaN where a location was not fitted."""
        path = self.file(maps.files[statistic][structure])
        if structure == SUBCORTEX and self.record.format != "cifti":
            return read_on_voxels(path, self.lattice())
        return read_series(path, structure)

    def read_all(self, maps: MapSet, statistic: str) -> dict[str, np.ndarray]:
        """The same by structure. A CIFTI's header, which takes the time, is parsed once."""
        names = maps.files[statistic]
        if self.record.format != "cifti":
            return {structure: self.read(maps, statistic, structure) for structure in names}
        path = self.file(next(iter(names.values())))
        cifti = describe_cifti(path)
        with open_image(path) as file:
            return {structure: cifti.series(file, structure) for structure in names}

    def table(self, maps: MapSet, kind: str) -> pd.DataFrame:
        return read_table(self.file(maps.tables[kind]))

    def anatomy(self, hemisphere: str) -> Anatomy:
        stored = self._arrays(hemisphere)
        inflated = Mesh(stored["inflated"], stored["faces"]) if "inflated" in stored else None
        return Anatomy(Mesh(stored["midthickness"], stored["faces"]), inflated, stored.get("sulc"))

    def lattice(self) -> Lattice:
        """The subcortex's voxels."""
        shape = read_geometry(self.file(self.record.structures[SUBCORTEX].surface)).output_mesh
        assert isinstance(shape, Lattice)
        return shape

    def diagnostics(self, structure: str) -> dict[str, np.ndarray]:
        """``mask``, and where they exist ``noise_variance`` (V) and ``ar`` (V x p)."""
        stored = self._arrays(structure)
        return {key: stored[key] for key in ("mask", "noise_variance", "ar") if key in stored}

    def runs(self: "Result[ParticipantRecord]") -> list[RunTable]:
        return [self._run(run) for run in self.record.runs]

    def _arrays(self, structure: str) -> dict[str, np.ndarray]:
        return read_arrays(self.file(self.record.structures[structure].surface))

    def _run(self, run: RunRecord) -> RunTable:
        path, fields = self.file(run.design), self.record.fields
        try:
            values = pd.read_csv(path, sep="\t").to_numpy(float)
            table = pd.DataFrame(values, columns=[*fields, *run.nuisance])
        except (OSError, ValueError) as error:
            raise DataError(f"Cannot read {path}: {error}. {RUN_AGAIN}") from error
        keep = ~np.isin(np.arange(len(table)), run.censored)
        moved = run.framewise_displacement
        design, nuisance = table.iloc[:, : len(fields)], table.iloc[:, len(fields) :]
        displacement = None if moved is None else np.array(moved, float)
        return RunTable(
            run.label,
            run.repetition_time,
            design,
            nuisance,
            keep,
            displacement,
            run.unsteady,
            run.wild,
        )


def read_result(path: Path) -> Result[Any]:
    try:
        content = json.loads(path.read_bytes())
        if content["FormatVersion"] > RECORD_VERSION:
            raise DataError(
                f"{path} was written by a newer surfbayes. Upgrade surfbayes to read it."
            )
        kind = GroupRecord if content["Participant"] is None else ParticipantRecord
        record = msgspec.convert(content, kind)
    except DataError:
        raise
    except OSError as error:
        raise MissingInputError(f"Cannot read {path}: {error.strerror}. {RUN_AGAIN}") from error
    except (ValueError, KeyError, TypeError, msgspec.ValidationError) as error:
        raise DataError(f"{path} is truncated or damaged ({error}). {RUN_AGAIN}") from error
    if record.format_version == 1:
        _list_region_tables(record)
    return Result(path, record)


def _list_region_tables(record: Record) -> None:
    """Release 0.1 left them to the report, so its records do not name them."""
    for maps in record.maps:
        if maps.method not in ("classical", "prevalence"):
            entities = map_entities(maps.contrast, maps.term, None, maps.method)
            maps.tables["regions"] = record.names.file("regions.tsv", maps.run, "", **entities)


def earlier_result(
    output_dir: Path, names: Names, *, or_replaced: bool = False
) -> Result[Any] | None:
    """What OUTPUT_DIR holds of an analysis, if that can be read.

    With ``or_replaced``, the record that a killed job was replacing serves too. It says what had
    been asked for, but its files may be gone.
    """
    for name in (names.record, names.replaced_record) if or_replaced else (names.record,):
        with suppress(SurfbayesError):
            return read_result(output_dir / names.folder / name)
    return None


def record_paths(output_dir: Path, participant: str | None) -> list[Path]:
    folders = ["group"]
    if participant is not None:
        folders = [f"sub-{participant}/func", f"sub-{participant}/ses-*/func"]
    found = (path for folder in folders for path in output_dir.glob(f"{folder}/*_analysis.json"))
    return sorted(path for path in found if not path.name.startswith("."))


def find_results(output_dir: Path, participant: str | None) -> list[Result[Any]]:
    """A participant's finished analyses, or with None the group's."""
    return [read_result(path) for path in record_paths(output_dir, participant)]


def participants_in(folder: Path) -> list[str]:
    """The labels of the participants who have a folder here."""
    return sorted(path.name[4:] for path in folder.glob("sub-*") if path.is_dir())
