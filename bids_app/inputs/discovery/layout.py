"""BIDS trees, read one participant at a time.

pybids parses the names. Its database is not built: that would read every participant, and stop at
the first sidecar in the dataset that has a byte-order mark. With 200 participants of 12 files,
building it takes 4.8 s, and finding one participant here 0.4 s.
"""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from bids.layout import Config, parse_file_entities

from bids_app.errors import DataError, MissingInputError
from bids_app.formats.text import read_json

_SESSION = re.compile(r"ses-[^_.]+")
_NAME = re.compile(r"([a-z]+-[A-Za-z0-9+]+_)*[A-Za-z0-9]+(\.[A-Za-z0-9]+)+")
_INDICES = ("run", "echo", "res", "chunk")
DEEPEST_DERIVATIVE = 2


@cache
def _pybids_entities() -> dict[str, Any]:
    """pybids' entities, by the key that stands in file names."""
    known = [e for name in ("bids", "derivatives") for e in Config.load(name).entities.values()]
    keys = ((re.search(r"([a-z]+)-\(", entity.pattern), entity) for entity in known)
    return {key[1]: entity for key, entity in keys if key}


def entity_keys() -> dict[str, str]:
    """The key in file names for each way to name an entity: ``acquisition`` and ``acq``."""
    keys = {entity.name: key for key, entity in _pybids_entities().items()}
    return keys | {key: key for key in (*keys.values(), "cohort")}


def plain_value(key: str, value: object) -> str:
    """An entity's value without the zeros that pad an index: run-01 is run-1."""
    text = str(value)
    return (text.lstrip("0") or "0") if key in _INDICES and text.isdigit() else text


@dataclass(frozen=True, eq=False)
class BidsFile:
    path: Path
    entities: dict[str, str]  # by their keys in file names, such as sub and acq
    suffix: str
    extension: str

    def get(self, key: str) -> str | None:
        return self.entities.get(key)

    def without(self, keys: Collection[str]) -> dict[str, str]:
        return {key: value for key, value in self.entities.items() if key not in keys}

    def spelled(self, keys: Collection[str]) -> str:
        """Those of its entities, as its name spells them."""
        return "_".join(p for p in self.path.name.split("_")[:-1] if p.split("-")[0] in keys)

    @property
    def fetched(self) -> bool:
        """False for a dangling link or an empty placeholder."""
        return os.path.isfile(self.path) and self.path.stat().st_size > 0  # noqa: PTH113


def parse_name(path: Path) -> BidsFile | None:
    """None unless the whole name is BIDS: dropping a mistyped entity would widen its reach."""
    name = path.name.replace("_bold_confounds.tsv", "_desc-confounds_regressors.tsv")
    if not _NAME.fullmatch(name):
        return None
    known, keys = _pybids_entities(), entity_keys()
    *pairs, last = name.split("_")
    written = dict(pair.split("-") for pair in pairs)
    parsed = parse_file_entities(f"/{name}", entities=[known[k] for k in written if k in known])
    entities = written | {keys[entity]: value for entity, value in parsed.items()}
    suffix, extension = last.split(".", 1)
    plain = {key: plain_value(key, value) for key, value in entities.items()}
    return BidsFile(path, plain, suffix, f".{extension}")


def list_folder(folder: Path) -> list[Path]:
    """What a folder holds, in order and without hidden files; nothing if it does not exist."""
    return [folder / name for name in _names_in(str(folder))]


def _names_in(folder: str) -> list[str]:
    try:
        names = sorted(os.listdir(folder))  # noqa: PTH208 (a Path for each entry is slow)
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        message = f"Cannot read {folder}: {error.strerror}. Check its permissions."
        raise MissingInputError(message) from error
    return [name for name in names if not name.startswith(".")]


def _is_participant(name: str) -> bool:
    return bool(re.fullmatch(r"sub-[A-Za-z0-9+]+", name))


def _parsed(paths: Iterable[Path]) -> list[BidsFile]:
    return [file for path in paths if (file := parse_name(path))]


class Dataset:
    """A raw or derivative dataset."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._latest: tuple[str | None, list[BidsFile]] = (None, [])

    @cached_property
    def _entries(self) -> list[str]:
        return _names_in(str(self.root))

    @cached_property
    def participants(self) -> list[str]:
        return [name[4:] for name in self._entries if _is_participant(name)]

    @cached_property
    def _shared_files(self) -> list[BidsFile]:
        return _parsed(self.root / own for own in self._entries if own.endswith((".json", ".tsv")))

    @cached_property
    def _description(self) -> dict[str, Any]:
        """Empty if it is absent or broken: it only breaks ties, and validation reports it."""
        with suppress(DataError, MissingInputError):
            return read_json(self.root / "dataset_description.json")
        return {}

    @property
    def is_derivative(self) -> bool:
        declared = self._description.get("DatasetType") == "derivative"
        return declared or self.fmriprep_version is not None

    @property
    def is_raw(self) -> bool:
        """Whether it describes itself, and not as a derivative or as something's output."""
        about = self._description
        return bool(about) and not (self.is_derivative or about.get("PipelineDescription"))

    def _maker(self, name: str) -> dict[str, Any] | None:
        """What the description says of the program that made the dataset, if it has this name."""
        about = self._description
        makers = about.get("GeneratedBy") or about.get("PipelineDescription")
        maker = makers[0] if isinstance(makers, list) else makers
        is_named = isinstance(maker, dict) and str(maker.get("Name")).casefold() == name
        return maker if is_named else None

    @property
    def is_ours(self) -> bool:
        return self._maker("surfbayes") is not None

    @cached_property
    def fmriprep_version(self) -> tuple[int, ...] | None:
        """None if something else made the dataset; empty if the version is not stated."""
        if (maker := self._maker("fmriprep")) is None:
            return None
        version = re.match(r"([1-9]\d*)\.(\d+)\.(\d+)", str(maker.get("Version")))
        return tuple(map(int, version.groups())) if version else ()

    def fmriprep_before(self, *version: int) -> bool:
        return () < (self.fmriprep_version or ()) < version

    def paths(self, participant: str) -> list[Path]:
        """Everything in the participant's own and session folders, and their func and anat."""
        return [Path(*entry) for entry in self.listing(participant, ("func", "anat"))]

    def listing(self, participant: str, datatypes: Collection[str]) -> list[tuple[str, str]]:
        """The same for some ``datatypes``, as folders and names. That is quick for thousands."""
        top = f"{self.root}{os.sep}sub-{participant}"
        entries = [(top, name) for name in _names_in(top)]
        for is_wanted in (_SESSION.fullmatch, datatypes.__contains__):
            folders = [folder + os.sep + name for folder, name in entries if is_wanted(name)]
            entries += [(folder, name) for folder in folders for name in _names_in(folder)]
        return entries

    def files(self, participant: str) -> list[BidsFile]:
        """The participant's files, and those at the top that all participants inherit."""
        if self._latest[0] != participant:
            own = [f for f in _parsed(self.paths(participant)) if f.get("sub") == participant]
            self._latest = (participant, self._shared_files + own)
        return self._latest[1]

    def inherited(
        self, entities: Mapping[str, str], suffix: str, extension: str, ignore: Collection[str] = ()
    ) -> list[BidsFile]:
        """The files that apply to a series with these entities, the most specific last."""
        found = [
            file
            for file in self.files(entities["sub"])
            if file.suffix == suffix
            and file.extension.endswith(extension)
            and file.without(ignore).items() <= entities.items()
            and _session(file) in (None, entities.get("ses"))
        ]
        return sorted(found, key=_specificity)


def _session(file: BidsFile) -> str | None:
    """The session whose folder the file is in."""
    folder = file.path.parent.parent if file.path.parent.name == "func" else file.path.parent
    is_session = folder.name.startswith("ses-") and _is_participant(folder.parent.name)
    return folder.name[4:] if is_session else None


def _specificity(file: BidsFile) -> tuple[int, int]:
    return len(file.path.parts), len(file.entities)


def most_specific(files: list[BidsFile]) -> Path | None:
    """The one table that wins among those that a series inherits."""
    if len(files) > 1 and _specificity(files[-1]) == _specificity(files[-2]):
        raise DataError(
            f"{files[-2].path} and {files[-1].path} both apply to one run. Remove one of them."
        )
    return files[-1].path if files else None


def datasets_under(folder: Path, depth: int = DEEPEST_DERIVATIVE) -> list[Dataset]:
    """The folder if it holds participants; else those beneath it that do, fMRIPrep's first."""
    dataset = Dataset(folder)
    if dataset.participants:
        # The surfaces among our own results would pass for the participant's.
        return [] if dataset.is_ours else [dataset]
    below = [path for path in list_folder(folder) if depth and os.access(path, os.R_OK | os.X_OK)]
    found = [dataset for path in below for dataset in datasets_under(path, depth - 1)]
    return sorted(found, key=_newest_fmriprep_first)


def _newest_fmriprep_first(dataset: Dataset) -> tuple[bool, list[int]]:
    version = dataset.fmriprep_version
    return version is None, [-part for part in version or (0,)]
