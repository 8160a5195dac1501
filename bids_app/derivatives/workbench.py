"""What Connectome Workbench needs to show an analysis: palettes, surfaces and a spec file."""

from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from bids_app.derivatives.publish import Publication
from bids_app.derivatives.record import Record, Settings
from bids_app.formats.arrays import read_arrays
from bids_app.formats.maps import Palette, SpecEntry, gifti_bytes, spec_bytes, surface_bytes
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import SUBCORTEX

_LOADED = ("effect", "F", "active", "prevalence")  # the others are listed, for the user to tick
_USUAL_P = 0.05

Surfaces = Mapping[str, Mapping[str, bytes]]  # the files' contents, by hemisphere and suffix


def palette_for(
    statistic: str, method: str, values: Collection[np.ndarray], settings: Settings
) -> Palette:
    """How a statistic opens. ``values`` are those of all structures, which share one scale."""
    if statistic in ("p", "fdr", "fwer"):
        level = settings.alpha if method == "classical" else settings.fwer
        level = level if level < 1 else _USUAL_P
        return Palette("red-yellow", 0, level, shown=(0, level), inverted=True, shows_zero=True)
    if statistic in ("ppm", "excursion"):
        least = 1 - settings.alpha / len(settings.activation.signs)
        return Palette("red-yellow", least, 1, shown=(least, 1), shows_zero=True)
    if statistic in ("active", "mask", "prevalence"):
        return Palette("red-yellow", 0, 1)
    if statistic == "n":
        return Palette("videen_style", 0, _upper_end(values, 100))
    if statistic == "variance":
        return Palette("videen_style", 0, _upper_end(values, 98))
    return Palette("ROY-BIG-BL", 0, _upper_end(values, 99.8))


def _upper_end(values: Collection[np.ndarray], percentile: float) -> float:
    sizes = np.abs(np.concatenate([own[np.isfinite(own)] for own in values]))
    return float(np.percentile(sizes, percentile) or sizes.max()) if sizes.any() else 1.0


def add_spec(files: Publication, record: Record, surfaces: Surfaces) -> None:
    """Add the analysis's ``wb.spec``, and the surfaces that its maps lie on.

    ``record.maps`` must be complete.
    """
    entries = [
        SpecEntry(files.add(files.names.file(suffix, structure=hemi), content), hemi, True)
        for hemi, own in surfaces.items()
        for suffix, content in own.items()
    ]
    for maps in record.maps:
        for statistic, names in maps.files.items():
            entries += [
                SpecEntry(name, "" if record.format == "cifti" else hemi, statistic in _LOADED)
                for hemi, name in names.items()
            ]
    files.add(files.names.file("wb.spec"), spec_bytes(list(dict.fromkeys(entries))))


def surface_files(structure_files: Mapping[str, Path | str]) -> Surfaces:
    """From each structure's file, which its ``surface.npz`` is made from."""
    return {
        hemi: _surface_files(hemi, read_arrays(Path(path)))
        for hemi, path in structure_files.items()
        if hemi != SUBCORTEX
    }


def _surface_files(hemi: str, stored: Mapping[str, np.ndarray]) -> dict[str, bytes]:
    # What is only looked at is rounded, and so compresses better. Workbench's sulci are negative.
    inflated = Mesh(np.round(64 * stored["inflated"]) / 64, stored["faces"])
    sulc = -stored["sulc"].astype(np.float16)[None]
    grey = Palette("Gray_Interp", 0, 2 * _upper_end([sulc], 98), shows_zero=True)
    midthickness = Mesh(stored["midthickness"], stored["faces"])
    return {
        "midthickness.surf.gii": surface_bytes(midthickness, hemi),
        "inflated.surf.gii": surface_bytes(inflated, hemi, inflated=True),
        "sulc.shape.gii": gifti_bytes(sulc, ["sulcal shading"], hemi, grey, compress=True),
    }
