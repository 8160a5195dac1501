"""Reading back what a job left in OUTPUT_DIR. Each analysis has a record that lists its files."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_app.derivatives.names import Names
from bids_app.design.contrasts import file_label
from bids_app.errors import DataError, MissingInputError
from bids_app.formats.arrays import RUN_AGAIN, read_arrays
from bids_app.formats.images import read_series
from bids_app.geometry.mesh import Mesh
from bids_app.settings import ActivationSettings

RECORD_VERSION = 1


@dataclass(frozen=True)
class MapSet:
    """The maps of one contrast by one method."""

    contrast: str  # as typed
    weights: dict[str, float]  # by field
    method: str  # bayesian, classical or a group model
    run: str  # such as run-1; empty for the runs combined
    term: str | None  # a group contrast; None for the plain mean
    files: dict[str, dict[str, str]]  # by statistic and hemisphere
    summary: dict[str, dict[str, Any]]  # by hemisphere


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


@dataclass(frozen=True, eq=False)
class Result:
    """The finished analysis of one task and session, for a participant or the group."""

    path: Path  # of the record
    record: dict[str, Any]

    @property
    def names(self) -> Names:
        keys = ("Participant", "Session", "Task", "Space", "Density")
        return Names(*(self.record[key] for key in keys))

    @property
    def hemispheres(self) -> tuple[str, ...]:
        return tuple(self.record["Hemispheres"])

    @property
    def activation(self) -> ActivationSettings:
        stored = self.record["Settings"]
        return ActivationSettings(tuple(stored["Thresholds"]), stored["Alpha"], stored["Direction"])

    @property
    def outdated(self) -> str | None:
        """Why these results no longer stand, if a later job set out to replace them."""
        note = self.file(self.names.outdated)
        return note.read_text(encoding="utf-8").strip() if note.exists() else None

    @property
    def is_whole(self) -> bool:
        """Whether every file that the record lists is there, at its full size."""
        sizes = ((self.file(name), size) for name, size in self.record["Files"].items())
        return all(path.is_file() and path.stat().st_size == size for path, size in sizes)

    @property
    def warnings(self) -> list[str]:
        return [*filter(None, [self.outdated]), *self.record["Warnings"]]

    @property
    def maps(self) -> list[MapSet]:
        keys = ("Contrast", "Weights", "Method", "Run", "Term", "Files", "Summary")
        return [MapSet(*(entry[key] for key in keys)) for entry in self.record["Maps"]]

    def file(self, name: str) -> Path:
        return self.path.with_name(name)

    def read(self, maps: MapSet, statistic: str, hemi: str) -> np.ndarray:
        """A statistic's maps, N x V, with NaN where a vertex was not fitted."""
        return read_series(self.file(maps.files[statistic][hemi]), hemi)

    def companion(self, maps: MapSet, suffix: str) -> Path:
        """The path of a file that goes with ``maps``, and is removed when they are replaced."""
        entities = map_entities(maps.contrast, maps.term, None, maps.method)
        return self.file(self.names.file(suffix, maps.run, "", **entities))

    def anatomy(self, hemi: str) -> Anatomy:
        stored = self._arrays(hemi)
        inflated = Mesh(stored["inflated"], stored["faces"]) if "inflated" in stored else None
        return Anatomy(Mesh(stored["midthickness"], stored["faces"]), inflated, stored.get("sulc"))

    def diagnostics(self, hemi: str) -> dict[str, np.ndarray]:
        """``mask``, and where they exist ``noise_variance`` (V) and ``ar`` (V x p)."""
        stored = self._arrays(hemi)
        return {key: stored[key] for key in ("mask", "noise_variance", "ar") if key in stored}

    def runs(self) -> list[RunTable]:
        return [self._run(entry) for entry in self.record.get("Runs", ())]

    def _arrays(self, hemi: str) -> dict[str, np.ndarray]:
        return read_arrays(self.file(self.record["Hemispheres"][hemi]["Surface"]))

    def _run(self, entry: dict[str, Any]) -> RunTable:
        path, fields = self.file(entry["Design"]), self.record["Fields"]
        try:
            values = pd.read_csv(path, sep="\t").to_numpy(float)
            table = pd.DataFrame(values, columns=[*fields, *entry["Nuisance"]])
        except (OSError, ValueError) as error:
            raise DataError(f"Cannot read {path}: {error}. {RUN_AGAIN}") from error
        keep = ~np.isin(np.arange(len(table)), entry["Censored"])
        moved = entry["FramewiseDisplacement"]
        design, nuisance = table.iloc[:, : len(fields)], table.iloc[:, len(fields) :]
        displacement = None if moved is None else np.array(moved, float)
        return RunTable(
            entry["Label"], entry["RepetitionTime"], design, nuisance, keep, displacement
        )


def map_entities(
    contrast: str, term: str | None, statistic: str | None, method: str
) -> dict[str, str | None]:
    """The entities that follow the space in the name of a map."""
    plain = method in ("bayesian", "prevalence")
    return {
        "contrast": file_label(contrast),
        "term": term and file_label(term),
        "stat": statistic,
        "desc": None if plain else file_label(method),
    }


def read_result(path: Path) -> Result:
    try:
        record = json.loads(path.read_bytes())
        newer = record["FormatVersion"] > RECORD_VERSION
    except OSError as error:
        raise MissingInputError(f"Cannot read {path}: {error.strerror}. {RUN_AGAIN}") from error
    except (ValueError, KeyError, TypeError) as error:
        raise DataError(f"{path} is truncated or damaged. {RUN_AGAIN}") from error
    if newer:
        raise DataError(f"{path} was written by a newer surfbayes. Upgrade surfbayes to read it.")
    return Result(path, record)


def record_paths(output_dir: Path, participant: str | None) -> list[Path]:
    folders = ["group"]
    if participant is not None:
        folders = [f"sub-{participant}/func", f"sub-{participant}/ses-*/func"]
    found = (path for folder in folders for path in output_dir.glob(f"{folder}/*_analysis.json"))
    return sorted(path for path in found if not path.name.startswith("."))


def find_results(output_dir: Path, participant: str | None) -> list[Result]:
    """A participant's finished analyses, or with None the group's."""
    return [read_result(path) for path in record_paths(output_dir, participant)]


def participants_in(folder: Path) -> list[str]:
    """The labels of the participants who have a folder here."""
    return sorted(path.name[4:] for path in folder.glob("sub-*") if path.is_dir())
