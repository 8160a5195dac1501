"""A run's confounds: the columns that are asked for, motion, and the volumes to censor."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from bids_app.errors import DataError, MissingInputError, UsageError, suggestion
from bids_app.formats.tables import Table, fold, name_lines, read_table
from bids_app.formats.text import read_json
from bids_app.inputs.analysis import Run
from bids_app.wording import listed

DEFAULT_CONFOUNDS = ("motion12",)
MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
DISPLACEMENT = "framewise_displacement"

_EXPANSIONS = {
    "motion6": ("",),
    "motion12": ("", "_derivative1"),
    "motion24": ("", "_derivative1", "_power2", "_derivative1_power2"),
}
_COMPCOR = {"acompcor": "a_comp_cor_", "tcompcor": "t_comp_cor_"}
PRESETS = (*_EXPANSIONS, *_COMPCOR, "none")
_COMPONENTS = 6
_HEAD_RADIUS = 50.0  # mm, as in Power et al. 2012
_OF_DIFFERENCES = re.compile("deriv|diff|_dt$|displacement|^fd$|dvars|rmsd")
_EXPANDED = re.compile("_(derivative1|power2)$")
_UNREAD = "A table of time series offers no columns."
_HCP_COLUMNS = (*MOTION, *(f"{name}_derivative1" for name in MOTION))

# Before fMRIPrep 1.2; the keys are folded, with no underscores.
_OLD_NAMES = dict(zip(("x", "y", "z", "rotx", "roty", "rotz"), MOTION, strict=True)) | {
    "whitematter": "white_matter",
    "globalsignal": "global_signal",
    "framewisedisplacement": DISPLACEMENT,
    "stddvars": "std_dvars",
    "nonstddvars": "dvars",
}
_OLD_SERIES = _COMPCOR | {"nonsteadystateoutlier": "non_steady_state_outlier"}


def current_name(name: str) -> str:
    """A column's name as fMRIPrep now spells it."""
    bare = fold(name).replace("_", "")
    stem = bare.rstrip("0123456789*")
    if stem in _OLD_SERIES and stem != bare:
        return _OLD_SERIES[stem] + bare[len(stem) :]
    return _OLD_NAMES.get(bare, fold(name))


def is_glob(name: str) -> bool:
    return bool(re.search(r"[*?\[]", name))


def is_cosine(name: str) -> bool:
    return bool(re.fullmatch(r"cosine_?\d+", name))


class Confounds:
    """A run's table of confounds, which may not exist, and its other tables of time series.

    The others are read only for a glob, or for a name that the first lacks. What there is to say
    goes in ``notes`` and ``warnings``, and the files that were used in ``sources``.
    """

    def __init__(self, run: Run, layout: str) -> None:
        self.run, self.is_hcp = run, layout == "hcp"
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.sources: list[Path] = []
        self.table: Table | None = None
        self._columns: dict[str, str] = {}
        if run.confounds is None:
            return
        self.table = read_table(run.confounds, _HCP_COLUMNS if self.is_hcp else None)
        self.sources.append(run.confounds)
        self._check_length(self.table)
        self._columns = {current_name(column): column for column in self.table.columns}

    def _check_length(self, table: Table) -> None:
        if len(table) != self.run.volumes:
            raise DataError(
                f"{table.path} has {len(table)} rows, but {self._series} has "
                f"{self.run.volumes} volumes. They must match: to drop the first volumes, keep "
                "them in both files and use --dummy-scans."
            )

    @property
    def _series(self) -> Path:
        return next(iter(self.run.series.values()))

    @cached_property
    def _others(self) -> dict[str, list[tuple[Table, str]]]:
        """By name, the other tables that have a column, each with its own spelling of it."""
        found: dict[str, list[tuple[Table, str]]] = {}
        for path in self.run.other_tables:
            try:
                table = read_table(path)
            except (DataError, MissingInputError) as error:
                self.warnings.append(f"{_UNREAD} {error}")
                continue
            for column in table.columns:
                found.setdefault(current_name(column), []).append((table, column))
        return found

    @property
    def names(self) -> list[str]:
        """The columns of all the run's tables."""
        return list(dict.fromkeys([*self._columns, *self._others]))

    def _has(self, name: str) -> bool:
        return name in self._columns or name in self._others

    def _is_stored(self, name: str) -> bool:
        """Whether a column is read. Motion terms are expanded from the run's own confounds."""
        is_expansion = any(name.startswith(term) for term in MOTION if term in self._columns)
        return name in self._columns or (not is_expansion and name in self._others)

    def _place(self, name: str) -> tuple[Table, str]:
        """The table that gives a column, and the column's name there."""
        if self.table is not None and name in self._columns:
            return self.table, self._columns[name]
        (table, column), *rivals = self._others[name]
        self._check_length(table)
        for other, own in rivals:
            if not np.array_equal(other.numbers(own), table.numbers(column), equal_nan=True):
                raise DataError(
                    f"{table.path} and {other.path} have different columns named {name!r}. Name "
                    "the folders to use with --derivatives."
                )
        if table.path not in self.sources:
            self.sources.append(table.path)
            self.notes.append(f"Some confounds are taken from {table.path}.")
        return table, column

    def _stored(self, name: str) -> np.ndarray:
        table, column = self._place(name)
        values = table.numbers(column)
        return np.deg2rad(values) if self.is_hcp and name.startswith("rot_") else values

    def _origin(self, name: str) -> Table:
        """The table that has a column, or the one that the column is an expansion of."""
        if self._is_stored(name):
            return self._place(name)[0]
        return self._origin(_EXPANDED.sub("", name))

    def _values(self, name: str) -> np.ndarray:
        """A column, or an expansion of one that the table lacks, with NaN where it is missing."""
        if self._is_stored(name):
            return self._stored(name)
        if name.endswith("_power2"):
            return self._values(name.removesuffix("_power2")) ** 2
        return np.diff(self._values(name.removesuffix("_derivative1")), prepend=np.nan)

    def column(self, name: str, keep: np.ndarray) -> np.ndarray:
        """A regressor. Only a censored volume, or the first row of a difference, may be n/a."""
        table, values = self._origin(name), self._values(name)
        missing = np.isnan(values)
        first = 1 if _OF_DIFFERENCES.search(name) else 0
        if (gaps := first + np.flatnonzero((missing & keep)[first:])).size:
            raise DataError(
                f"{table.path}, {name_lines(table.lines[row] for row in gaps)}: {name} "
                "has no value. Fill it in, or leave the column out with --confounds."
            )
        is_change = bool(re.search("deriv|diff|_dt$", name))
        if missing[0] and keep[0] and self._is_stored(name):
            kind, fill = ("derivative confounds", "0") if is_change else (name, "its mean")
            self.notes.append(f"The n/a in the first row of {kind} is filled with {fill}.")
        return np.where(missing, 0 if is_change or missing.all() else np.nanmean(values), values)

    def motion(self) -> pd.DataFrame | None:
        """Translations in mm, rotations in radians and displacement: those that can be read."""
        columns = {}
        for name in (*MOTION, DISPLACEMENT):
            if (
                self.table
                and name in self._columns
                and self.table.numeric_share(self._columns[name]) == 1
            ):
                columns[name] = self._stored(name)
        if DISPLACEMENT not in columns and len(columns) == len(MOTION):
            steps = np.abs(np.diff([columns[name] for name in MOTION], prepend=np.nan))
            columns[DISPLACEMENT] = steps[:3].sum(axis=0) + _HEAD_RADIUS * steps[3:].sum(axis=0)
        if DISPLACEMENT in columns:
            columns[DISPLACEMENT][0] = np.nan_to_num(columns[DISPLACEMENT][0])
        return pd.DataFrame(columns) if columns else None

    def dummy_scans(self) -> int:
        """The first volumes that fMRIPrep flagged as not yet in a steady state."""
        flags = [self._stored(n) for n in self._columns if n.startswith("non_steady_state_outlier")]
        flagged = np.nansum([np.zeros(self.run.volumes), *flags], axis=0) > 0
        return int(np.cumprod(flagged).sum())

    def moved(self, threshold: float) -> np.ndarray:
        """The volumes whose framewise displacement exceeds ``threshold`` mm, or is not known."""
        if DISPLACEMENT in self._columns:
            displacement = self._stored(DISPLACEMENT)
            return np.append(False, ~(displacement[1:] <= threshold))
        motion = self.motion()
        if motion is None or DISPLACEMENT not in motion:
            raise DataError(
                f"--fd-threshold needs {DISPLACEMENT} or the six motion terms, and "
                f"{self.run.confounds or self._series} has neither. Leave the option out."
            )
        return motion[DISPLACEMENT].to_numpy() > threshold

    def select(self, asked: Sequence[str]) -> list[str]:
        """The columns that presets, names and globs stand for."""
        words = [word.strip() for item in asked for word in item.split(",") if word.strip()]
        if "none" in map(str.casefold, words):
            if len(words) > 1:
                raise UsageError("--confounds none cannot be combined with other confounds.")
            return []
        names = [name for word in words for name in self._expand(word)]
        if any("_comp_cor_" in name for name in names):
            # CompCor was computed after these cosines were removed, and is only valid with them.
            names += filter(is_cosine, self._columns)
        return list(dict.fromkeys(names))

    def _expand(self, word: str) -> list[str]:
        preset, name = word.casefold(), current_name(word)
        if self.table is None and (preset in PRESETS or (is_glob(word) and not self.names)):
            self.warnings.append(
                f"{self._series.name} has no confounds file, so no confounds are removed."
            )
            return []
        if preset in _EXPANSIONS:
            present = [term for term in MOTION if term in self._columns]
            if absent := [term for term in MOTION if term not in present]:
                self.warnings.append(
                    f"{self.run.confounds} lacks {', '.join(absent)}; {word} goes without."
                )
            return [term + ending for ending in _EXPANSIONS[preset] for term in present]
        if preset in _COMPCOR:
            return self._components(preset)
        if is_glob(word):
            return self.matching(word)
        self.require(word)
        return [name]

    def matching(self, pattern: str) -> list[str]:
        spellings = {name: own[0][1] for name, own in self._others.items()} | self._columns
        found = [
            name
            for name in self.names
            if fnmatchcase(name, pattern.casefold())
            or fnmatchcase(spellings[name].casefold(), pattern.casefold())
        ]
        if not found:
            self.warnings.append(f"No column of {self._searched()} matches {pattern!r}.")
        return found

    def _searched(self) -> str:
        paths = filter(None, (self.run.confounds, *self.run.other_tables))
        return listed(map(str, paths), "or")

    def require(self, word: str) -> None:
        if self.table is None and not self.run.other_tables:
            raise MissingInputError(
                f"The confound {word!r} was asked for, but {self._series} has no confounds file. "
                f"Add one, or use a preset: {', '.join(PRESETS)}."
            )
        if not self._has(current_name(word)):
            # A hundred numbered components would bury the names that matter.
            kinds = [
                name for name in self.names if not re.search(r"\d\d$", name) or name.endswith("00")
            ]
            unread = [warning for warning in self.warnings if warning.startswith(_UNREAD)]
            remedy = unread[0] if unread else suggestion(word, [*PRESETS, *kinds])
            raise DataError(f"{self._searched()} has no column {word!r}. {remedy}")

    def _components(self, preset: str) -> list[str]:
        """The leading components. fMRIPrep 20 numbered those of three masks in one series."""
        assert self.table is not None
        prefix = _COMPCOR[preset]
        names = [name for name in self._columns if re.fullmatch(rf"{prefix}\d+", name)]
        names.sort(key=lambda name: int(name.removeprefix(prefix)))
        sidecar = self.table.path.with_suffix(".json")
        if preset == "acompcor" and sidecar.is_file():
            self.sources.append(sidecar)
            about = {key: v for key, v in read_json(sidecar).items() if isinstance(v, dict)}
            names = [n for n in names if about.get(n, {}).get("Mask", "combined") == "combined"]
        if len(names) < _COMPONENTS:
            self.warnings.append(
                f"{self.table.path} has {len(names)} of the {_COMPONENTS} components of {preset}; "
                "those are used."
            )
        return names[:_COMPONENTS]
