"""A BIDS tree from the inputs of a brainlife job, whose files have lost their BIDS names."""

import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bids_app.errors import DataError, MissingInputError, UsageError
from bids_app.formats.atomic import write_bytes, write_error
from bids_app.formats.text import json_bytes

# Each key of config.json that names series, with their hemisphere and the end of their BIDS name.
_SERIES = {
    "cifti": ("", "bold.dtseries.nii"),
    "left": ("L", "bold.func.gii"),
    "right": ("R", "bold.func.gii"),
    "bold": ("", "desc-preproc_bold.nii.gz"),
}
_KINDS = ("midthickness", "white", "pial")
# Each key that names a surface, or a folder of them, with its kind and its hemisphere.
_SURFACES = {
    f"{kind}_{side}": (kind, side[0].upper())
    for kind in (*_KINDS, "surfaces")
    for side in ("left", "right")
}
INPUT_KEYS = (*_SERIES, "events", "regressors", *_SURFACES, "space")

# Each entity, in BIDS order, and its names in brainlife's metadata.
_ENTITIES = {
    "sub": ("subject",),
    "ses": ("session",),
    "task": ("task", "TaskName"),
    "acq": ("acquisition", "acq"),
    "dir": ("direction", "dir"),
    "run": ("run",),
}
_ACQUISITION = ("RepetitionTime", "SliceTiming", "DelayTime")
_EDIT = "Edit the inputs' metadata on brainlife, or _inputs in config.json."
_PREPARED = Path("derivatives", "brainlife")


@dataclass(frozen=True)
class _Input:
    path: Path
    meta: Mapping[str, Any]
    spaces: frozenset[str] = frozenset()  # those that its entry names

    @property
    def entities(self) -> dict[str, str]:
        entities = {}
        for entity, names in _ENTITIES.items():
            text = next((str(self.meta[n]) for n in names if self.meta.get(n) is not None), "")
            text = text.strip().removeprefix(f"{entity}-")
            if text:
                entities[entity] = str(int(text)) if entity == "run" and text.isdecimal() else text
        return entities

    def agrees_with(self, entities: Mapping[str, str]) -> bool:
        own = self.entities
        # A task is known by its label or by its full name: "n-back" and "nback" are one.
        if "task" in own and "task" in entities:
            own["task"] = entities["task"] if _same_task(own["task"], entities["task"]) else ""
        return all(entities.get(key, value) == value for key, value in own.items())


def _label(text: object) -> str:
    if not (label := re.sub("[^0-9a-zA-Z]", "", str(text))):
        raise DataError(f"{text!r} has no letter or digit to name a file with. {_EDIT}")
    return label


def _same_task(one: str, other: str) -> bool:
    return _label(one).casefold() == _label(other).casefold()


def _inputs(config: Mapping[str, Any], key: str) -> list[_Input]:
    """The files under a key. The nth belongs to the nth entry of _inputs that lists the key."""
    value = config.get(key) or []
    paths = value if isinstance(value, list) else [value]
    try:
        entries = [one for one in config.get("_inputs", []) if key in one.get("keys", ())]
        metas = [dict(one.get("meta") or {}) for one in entries]
        spaces = list(map(_spaces_named, entries))
        files = [Path(path).absolute() for path in paths]
    except (AttributeError, TypeError, ValueError) as error:
        raise UsageError(
            f"{key} or _inputs in config.json is not laid out as in config.json.sample."
        ) from error
    if files and len(metas) != len(files):
        raise UsageError(
            f"config.json has {len(files)} files under {key}, but {len(metas)} entries of _inputs "
            "list that key. Give each file one entry, as in config.json.sample."
        )
    return [_Input(*own) for own in zip(files, metas, spaces, strict=False)]


def _spaces_named(entry: Mapping[str, Any]) -> frozenset[str]:
    """brainlife's fMRIPrep app gives the space in meta or beside it, and as a tag."""
    tags = [*(entry.get("tags") or ()), *(entry.get("datatype_tags") or ())]
    names = [tag.removeprefix("space-") for tag in tags if tag.startswith("space-")]
    names += [entry.get("space"), (entry.get("meta") or {}).get("space")]
    return frozenset(str(name).partition(":")[0] for name in names if name)


def _partner(series: _Input, others: Sequence[_Input], key: str) -> _Input:
    """The one input for this run. Order is no guide: brainlife keeps the order of the clicks."""
    found = [other for other in others if other.agrees_with(series.entities)]
    if len(found) != 1:
        raise DataError(
            f"{series.path} needs one file under {key} with its subject, session, task and run "
            f"({series.entities}), but {len(found)} agree with them. {_EDIT}"
        )
    return found[0]


def _space(series: _Input, key: str, chosen: object) -> str:
    """The entities that name the series' mesh or grid."""
    density = series.meta.get("grayordinates") or series.meta.get("density")
    spaces = [chosen] if chosen else ["fsLR"] if key == "cifti" else sorted(series.spaces)
    if len(spaces) != 1:
        found = f"the spaces {' and '.join(map(str, spaces))}" if spaces else "no space"
        raise DataError(
            f"{series.path} has {found} in its metadata and tags. Set the parameter space."
        )
    (space,) = spaces
    name = f"space-{_label(str(space).partition(':')[0])}"
    return f"{name}_den-{_label(density)}" if density and key == "cifti" else name


def _sidecars(series: _Input, events: _Input) -> tuple[dict[str, Any], dict[str, Any]]:
    """The raw and the derived sidecar's timing."""
    known = {**series.meta, **events.meta}
    raw = {key: known[key] for key in _ACQUISITION if key in known}
    # fMRIPrep corrects slice timing whenever it can, and its brainlife app drops the record of it.
    derived: dict[str, Any] = {}
    if "StartTime" not in series.meta:
        derived["SliceTimingCorrected"] = "SliceTiming" in raw
    for key in ("RepetitionTime", "StartTime", "SliceTimingCorrected"):
        if key in series.meta:
            derived[key] = series.meta[key]
    return raw, derived


class _Tree:
    """The files to make, so that nothing is written until all the inputs have been matched."""

    def __init__(self) -> None:
        self.links: dict[Path, Path] = {}
        self.sidecars: dict[Path, dict[str, Any]] = {}

    def link(self, name: Path, source: _Input) -> None:
        if not source.path.is_file():
            raise MissingInputError(f"config.json names {source.path}, which is not a file.")
        if self.links.setdefault(name, source.path) != source.path:
            raise DataError(
                f"{self.links[name]} and {source.path} have the same session, task and run. {_EDIT}"
            )

    def add_run(self, config: Mapping[str, Any], key: str, series: _Input) -> None:
        events = _partner(series, _inputs(config, "events"), "events")
        known = events.entities | series.entities
        if missing := [_ENTITIES[name][0] for name in ("sub", "task") if name not in known]:
            raise DataError(f"{series.path} has no {missing[0]} in its metadata. {_EDIT}")
        parts = {name: f"{name}-{_label(known[name])}" for name in _ENTITIES if name in known}
        folders = [parts[name] for name in ("sub", "ses") if name in parts]
        run = Path(*folders, "func", "_".join(parts.values()))
        hemi, ending = _SERIES[key]
        space = _space(series, key, config.get("space"))
        name = f"{_PREPARED / run}_{f'hemi-{hemi}_' if hemi else ''}{space}_{ending}"
        self.link(Path(name), series)
        self.link(Path(f"{run}_events.tsv"), events)
        raw, derived = _sidecars(series, events)
        self.sidecars[Path(f"{run}_bold.json")] = raw
        self.sidecars[Path(f"{name.partition('.')[0]}.json")] = derived

        # brainlife names an optional file whether or not it exists.
        if tables := [one for one in _inputs(config, "regressors") if one.path.exists()]:
            self._add_confounds(run, _partner(series, tables, "regressors"))
        for surface_key, (named, side) in _SURFACES.items():
            for kind, found in _surfaces(_inputs(config, surface_key), named).items():
                name = f"{parts['sub']}_hemi-{side}{_mesh(kind, space, series)}_{kind}.surf.gii"
                self.link(_PREPARED / parts["sub"] / "anat" / name, _anatomy(series, found))

    def _add_confounds(self, run: Path, table: _Input) -> None:
        name = Path(f"{_PREPARED / run}_desc-confounds_timeseries.tsv")
        if name not in self.links and table.path in self.links.values():
            raise DataError(f"{table.path} would be the regressors of two runs. {_EDIT}")
        self.link(name, table)
        if (components := table.path.with_suffix(".json")).is_file():
            self.links[name.with_suffix(".json")] = components

    def write(self, folder: Path) -> None:
        about = {"Name": "The inputs of a brainlife job", "BIDSVersion": "1.10.0"}
        made = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "brainlife"}]}
        descriptions = {
            Path("dataset_description.json"): about,
            _PREPARED / "dataset_description.json": about | made,
        }
        try:
            if folder.exists():
                shutil.rmtree(folder)
            for name, source in self.links.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).symlink_to(source)
        except OSError as error:
            raise write_error(folder, error) from error
        for name, content in (descriptions | self.sidecars).items():
            write_bytes(folder / name, json_bytes(content))


def _surfaces(inputs: Sequence[_Input], named: str) -> dict[str, list[_Input]]:
    """By kind, the files that a key names, or those in the folder that stands in their place.

    brainlife's fMRIPrep app leaves white.gii and pial.gii in a folder, and no midthickness.
    """
    found: dict[str, list[_Input]] = {}
    for one in inputs:
        if named in _KINDS and one.path.is_file():
            paths = {named: one.path}
        else:
            folder = one.path if one.path.is_dir() else one.path.parent
            paths = {kind: folder / f"{kind}.gii" for kind in _KINDS}
        for kind, path in paths.items():
            if path.is_file():
                found.setdefault(kind, []).append(replace(one, path=path))
    return found


def _mesh(kind: str, space: str, series: _Input) -> str:
    """A surface's space entity. White and pial are on the native mesh, whatever their tags say."""
    if kind != "midthickness" and space == "space-T1w":
        raise DataError(
            f"{series.path} cannot be sampled between brainlife's white and pial surfaces, which "
            "lie in FreeSurfer's coordinates. Give surface series, or a volume in an MNI152 space."
        )
    return f"_{space}" if kind == "midthickness" and space != "space-fsnative" else ""


def _anatomy(series: _Input, surfaces: Sequence[_Input]) -> _Input:
    """A surface may come from any session, but not from someone else."""
    person = {name: value for name, value in series.entities.items() if name == "sub"}
    if len(surfaces) > 1 or not surfaces[0].agrees_with(person):
        raise DataError(f"{surfaces[-1].path} is not the one surface of {series.path}. {_EDIT}")
    return surfaces[0]


def rebuild_tree(config: Mapping[str, Any], folder: Path) -> str:
    """Replace ``folder`` by a BIDS tree of links to the inputs, and give its one participant."""
    runs = [(key, series) for key in _SERIES for series in _inputs(config, key)]
    if not runs:
        raise UsageError("config.json names no series. Give cifti, or left and right, or bold.")
    people = sorted({series.entities.get("sub", "") for _, series in runs})
    if len(people) > 1:
        raise DataError(f"The series are from the subjects {people}. Submit a job for each.")
    tree = _Tree()
    for key, series in runs:
        tree.add_run(config, key, series)
    tree.write(folder)
    return next(iter(tree.links)).name.partition("_")[0].removeprefix("sub-")
