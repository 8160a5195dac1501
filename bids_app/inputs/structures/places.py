"""Finding the locations that a place names, for --roi and --mask."""

import logging
import re
from collections.abc import Mapping
from difflib import get_close_matches
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from bids_app.errors import DataError, UsageError
from bids_app.formats.images import SIDES, read_header, read_series, read_voxels
from bids_app.geometry.atlas import Atlas
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.structure import SUBCORTEX
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.structures.atlases import atlas_name, load_atlas, voxel_numbers
from bids_app.inputs.structures.coordinates import (
    is_in_t1w,
    points_for,
    sample_volume,
    standard_points,
)
from bids_app.inputs.structures.geometry import Geometry, load_geometry
from bids_app.inputs.structures.labels import is_mni
from bids_app.places import FORMS, Place, Sphere, file_for
from bids_app.settings import SurfaceSettings
from bids_app.wording import listed, structure_name

log = logging.getLogger(__name__)

Locations = dict[str, np.ndarray]  # by structure: true or false at each location of its maps

_NAMES_SHOWN = 12
# Not "left" and "right": the mask of a left hand lies on the right.
_SIDE_IN_NAME = re.compile(r"(?<![a-zA-Z])(?:[LR]|[lr]h)(?![a-zA-Z])")
_CIFTI_STRUCTURE = re.compile(r"[A-Z_]+_(LEFT|RIGHT)|BRAIN_STEM")


class Locator:
    """Finds places on the structures of one analysis.

    Parameters
    ----------
    geometries : dict
        Each structure's geometry, by its name.
    atlas : dict
        The atlas's file for each structure that it covers, from ``find_atlas``.
    """

    def __init__(self, geometries: Mapping[str, Geometry], atlas: Mapping[str, Path]) -> None:
        self._geometries, self._atlas_files = geometries, atlas
        self._outputs = {name: own.structure.output for name, own in geometries.items()}

    @classmethod
    def before_fit(cls, analysis: Analysis, atlas: Mapping[str, Path]) -> "Locator":
        """For checking places before any series is read."""
        plain = SurfaceSettings()
        return cls({n: load_geometry(analysis, n, plain) for n in analysis.structures}, atlas)

    @cached_property
    def atlases(self) -> dict[str, Atlas]:
        """By structure, the parcels on the locations of its maps."""
        files = self._atlas_files
        return {n: load_atlas(files[n], own) for n, own in self._geometries.items() if n in files}

    @cached_property
    def _points(self) -> dict[str, np.ndarray]:
        """In one space: where a template moves the cortex to MNI's, a subcortex must lie there."""
        points = {name: standard_points(own) for name, own in self._geometries.items()}
        is_moved = any(own is not self._outputs[name].points for name, own in points.items())
        if is_moved and SUBCORTEX in points:
            space = self._geometries[SUBCORTEX].description.get("Space")
            if space and not is_mni(space):
                del points[SUBCORTEX]
        return points

    def locate(self, place: Place, participant: str | None = None) -> Locations:
        """Where the place lies in every structure. Refuses a term that holds no location.

        ``participant`` is the label that stands for ``{sub}`` in a path.
        """
        found = {name: np.zeros(own.size, bool) for name, own in self._outputs.items()}
        for term in place.terms:
            if isinstance(term, Sphere):
                parts = self._sphere(term)
            elif isinstance(term, Path):
                parts = self._file(term, participant)
            else:
                parts = self._named(term)
            for name, inside in parts.items():
                found[name] |= inside
        return found

    def _sphere(self, sphere: Sphere) -> Locations:
        distances = {}
        for name, points in self._points.items():
            own = np.linalg.norm(points - sphere.centre, axis=1)
            distances[name] = np.where(self._geometries[name].output_mask, own, np.inf)
        nearest = min(own.min() for own in distances.values())
        if nearest > sphere.radius:
            raise DataError(
                f"{sphere} is empty: the nearest location is {nearest:.1f} mm from its centre. "
                "Check the coordinates, or give a larger radius."
            )
        return {name: own <= sphere.radius for name, own in distances.items()}

    def _named(self, name: str) -> Locations:
        choices = self._choices
        alike = [known for known in choices if _folded(known) == _folded(name)]
        if name not in choices and len(alike) > 1:
            raise UsageError(
                f"{name!r} could be {listed(map(repr, alike), 'or')}. Spell it as one."
            )
        found: Locations = {}
        for structure, key in choices.get(name) or (choices[alike[0]] if alike else ()):
            if isinstance(key, str):
                inside = self._outputs[structure].parts == key
                inside &= self._geometries[structure].output_mask
            else:
                inside = self.atlases[structure].keys == key
            found[structure] = inside | found.get(structure, False)
        if not found:
            named = (own for atlas in self.atlases.values() for own in atlas.names.values())
            if _folded(name) not in map(_folded, named):
                raise UsageError(self._unknown(name))
            raise DataError(
                f"The parcel {name!r} is empty: the atlas names it, but it holds no location of "
                f"the {self._fitted()}. Choose another."
            )
        return found

    @cached_property
    def _choices(self) -> dict[str, list[tuple[str, int | str]]]:
        """What each name stands for: structures, each with a parcel's key or a CIFTI name."""
        choices: dict[str, list[tuple[str, int | str]]] = {}
        for structure, atlas in self.atlases.items():
            for key in np.unique(atlas.keys).tolist():
                if key in atlas.names:
                    choices.setdefault(atlas.names[key], []).append((structure, key))
        taken = set(map(_folded, choices))
        # Desikan's parcels have one name in both hemispheres.
        for name, own in list(choices.items()):
            for structure, key in own:
                sided = f"{structure}_{name}"
                if (
                    structure in SIDES
                    and name[:2] not in ("L_", "R_")
                    and _folded(sided) not in taken
                ):
                    choices.setdefault(sided, []).append((structure, key))
        for structure, output in self._outputs.items():
            names = output.shape.names if isinstance(output.shape, Lattice) else output.parts[:1]
            for part in names.tolist():
                choices.setdefault(part, [(structure, part)])
        return choices

    def _unknown(self, name: str) -> str:
        atlas = atlas_name(self._atlas_files)
        source = f"a parcel of the atlas {atlas}" if atlas else "a parcel (there is no atlas)"
        message = f"{name!r} is neither {source} nor a CIFTI structure of the {self._fitted()}."
        known = {_folded(choice): choice for choice in self._choices}
        if near := get_close_matches(_folded(name), known, n=3):
            message += f" Did you mean {listed((repr(known[one]) for one in near), 'or')}?"
        elif len(known) <= _NAMES_SHOWN:
            message += f" The choices are: {', '.join(known.values())}."
        if SUBCORTEX not in self._outputs and _CIFTI_STRUCTURE.fullmatch(name):
            return f"{message} The subcortex is not fitted here."
        return f"{message} {FORMS}" if atlas else f"{message} Name an atlas with --atlas. {FORMS}"

    def _fitted(self) -> str:
        return listed(map(structure_name, self._outputs))

    def _file(self, pattern: Path, participant: str | None) -> Locations:
        path = file_for(pattern, participant)
        header = read_header(path)
        if header.grid is not None:
            values = self._volume_values(pattern, path, participant)
        else:
            held = header.structures if header.kind == "cifti" else [self._side(path)]
            values = {name: self._values(path, name) for name in held if name in self._outputs}
            for name in held:
                if name not in values and np.nan_to_num(read_series(path, name)[0]).any():
                    log.warning(
                        "The mask %s reaches into the %s, which is not fitted.",
                        path,
                        structure_name(name),
                    )
        found = {name: _inside(path, own) for name, own in values.items()}
        if not any(inside.any() for inside in found.values()):
            first = " in its first map" if header.volumes > 1 else ""
            raise DataError(
                f"The mask {path} is empty: it marks no location of the {self._fitted()}{first}. "
                "Check its content and its space."
            )
        if header.volumes > 1:
            log.info("Of the %d maps in %s, the first is the mask.", header.volumes, path)
        labels = np.concatenate([np.round(values[name][own]) for name, own in found.items()])
        if (count := len(np.unique(labels))) > 1:
            log.warning(
                "The mask %s has %d values other than 0, and all of them count. To take one parcel "
                "of it, give it as --atlas.",
                path,
                count,
            )
        return found

    def _volume_values(
        self, pattern: Path, path: Path, participant: str | None
    ) -> dict[str, np.ndarray]:
        """A NIfTI image's first volume, at the locations of the structures in its space."""
        grid, owner = read_header(path).grid, re.match(r"sub-([0-9a-zA-Z+]+)_", path.name)
        assert grid is not None
        _inside(path, read_voxels(path, np.arange(grid.n_voxels))[0])
        if is_in_t1w(path) and owner and owner[1] != participant:
            raise DataError(
                f"The mask {path} is in the own space of sub-{owner[1]}, and fits nobody else. Put "
                "{sub} in its path, in the place of the label."
            )
        points = {name: points_for(pattern, own) for name, own in self._geometries.items()}
        values = {name: sample_volume(path, own) for name, own in points.items() if own is not None}
        if elsewhere := listed(structure_name(name) for name in points if name not in values):
            cause = f"The mask {path} is in T1w space, and the {elsewhere} in MNI space"
            if not values:
                raise DataError(f"{cause}. Bring it to that space.")
            log.warning("%s, so it marks nothing there.", cause)
        return values

    def _side(self, path: Path) -> str:
        """The hemisphere that a GIFTI file holds, by its header or else its name."""
        stated, entity = read_header(path).hemispheres, re.search(r"hemi-([LR])", path.name)
        if stated and entity and entity[1] != stated[0]:
            raise DataError(
                f"The mask {path} holds the {SIDES[stated[0]]} hemisphere, but its name says the "
                f"{SIDES[entity[1]]}. Correct one of them."
            )
        words = [entity[1]] if entity else _SIDE_IN_NAME.findall(path.name)
        named = list({word[0].upper() for word in words})
        sides = stated or named or [hemi for hemi in SIDES if hemi in self._outputs]
        if len(sides) != 1:
            raise DataError(
                f"The mask {path} does not say which hemisphere it holds. Put hemi-L or hemi-R in "
                "its name."
            )
        return sides[0]

    def _values(self, path: Path, structure: str) -> np.ndarray:
        """A surface file's first map, on the locations of a structure's maps."""
        output = self._outputs[structure]
        values = read_series(path, structure)[0]
        if isinstance(output.shape, Lattice):
            if not np.nan_to_num(values).any():
                return np.zeros(output.size)
            return np.append(values, 0)[voxel_numbers(path, output.shape)]
        if len(values) != output.size:
            raise DataError(
                f"The mask {path} is on another mesh: it has {len(values):,} vertices in the "
                f"{structure_name(structure)}, and the maps have {output.size:,}. Bring it to "
                "theirs, as with wb_command -metric-resample or -cifti-resample."
            )
        return values


def _inside(path: Path, values: np.ndarray) -> np.ndarray:
    """A map of statistics or probabilities is nowhere zero, and would pass for the whole brain."""
    values = np.nan_to_num(values)
    if np.abs(values - np.round(values)).max() > 1e-3:
        raise DataError(
            f"{path} is not a mask: its values are not whole numbers. Threshold it first, so that "
            "it holds 1 inside the place and 0 elsewhere."
        )
    return np.round(values) != 0


@cache
def _folded(name: str) -> str:
    """A name without what differs between the files that carry it, such as HCP's _ROI."""
    return " ".join(name.split()).casefold().removeprefix("cifti_structure_").removesuffix("_roi")
