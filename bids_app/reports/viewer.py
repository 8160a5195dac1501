"""The data behind the view that can be rotated. ``templates/viewer.js`` draws them."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from bids_app.derivatives.record import MapSet
from bids_app.derivatives.results import Anatomy
from bids_app.geometry.mesh import Mesh, face_areas
from bids_app.reports import colours
from bids_app.reports.activation import heading
from bids_app.reports.cortex import shading
from bids_app.reports.figures import gradient
from bids_app.reports.page import Guard, render
from bids_app.reports.source import Source
from bids_app.wording import counted

# A hemisphere. Finer meshes are thinned, to keep the page small and the turning smooth.
MOST_VERTICES = 45_000


def thin(mesh: Mesh, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most ``most`` of the vertices, one from each cell of a grid, and faces between them."""
    kept, faces = np.arange(mesh.n_vertices), mesh.faces
    cell = np.sqrt(face_areas(mesh).sum() / most)
    while len(kept) > most:
        cell *= 1.2
        cells = ((mesh.vertices - mesh.vertices.min(axis=0)) / cell).astype(np.int64)
        keys = np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1)
        _, kept, place = np.unique(keys, return_index=True, return_inverse=True)
        faces = place[mesh.faces]
    return kept, faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]


def _packed(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _surface(anatomy: Anatomy) -> tuple[np.ndarray, dict[str, Any]]:
    mesh = anatomy.inflated or anatomy.midthickness
    kept, faces = thin(mesh, MOST_VERTICES)
    points = mesh.vertices[kept]
    points = points - (points.min(axis=0) + points.max(axis=0)) / 2
    step = float(np.abs(points).max()) / 32767 or 1.0
    return kept, {
        "points": _packed(np.rint(points / step), "<i2"),
        "step": step,
        "faces": _packed(faces, "<u2"),
        "grey": _packed(shading(anatomy)[kept], "u1"),
        "vertices": _packed(kept, "<u4") if len(kept) < mesh.n_vertices else None,
    }


def _entry(
    source: Source, maps: MapSet, kept: dict[str, np.ndarray], surfaces: dict[str, int]
) -> dict[str, Any]:
    limit, active = source.scale(maps).high, source.read(maps, "active")
    hemispheres = {
        hemi: {
            "surface": surfaces[hemi],
            "effect": _packed((effect[kept[hemi]] / limit).clip(-6e4, 6e4), "<f2"),
            "active": [_packed(np.packbits(row[kept[hemi]] > 0), "u1") for row in active[hemi]],
        }
        for hemi, effect in source.effect(maps).items()
        if hemi in kept
    }
    levels = []
    for row, level in enumerate(source.levels):
        areas = np.concatenate([source.areas[h][active[h][row] > 0] for h in hemispheres])
        extent = f"{counted(len(areas), 'vertex', 'vertices')}, {areas.sum():,.0f} mm²"
        levels.append({"name": f"{level.name}{source.unit}", "extent": extent})
    return {
        "group": source.title,
        "name": heading(maps) + ("" if maps.method == "bayesian" else f" ({maps.method})"),
        "limit": limit,
        "units": source.units,
        "unit": source.unit,
        "levels": levels,
        "hemispheres": hemispheres,
    }


def viewer(guard: Guard, sources: Sequence[Source]) -> Markup:
    """One view for all the cortical effects of a page; empty if there are none."""
    surfaces: list[dict[str, Any]] = []
    entries = []
    for source in sources:
        kept, places = {}, {}
        for hemi, anatomy in source.anatomies.items():
            kept[hemi], surface = _surface(anatomy)
            if surface not in surfaces:  # tasks mostly share their surfaces
                surfaces.append(surface)
            places[hemi] = surfaces.index(surface)
        for maps in source.result.maps:
            if kept.keys() & maps.files.get("effect", {}).keys():
                what = f"{heading(maps)} ({maps.method}) in the rotatable view"
                entries.append(guard.attempt(what, _entry, source, maps, kept, places))
    if not any(entries):
        return Markup()
    scale = colours.effect_scale([np.ones(1)])
    data = {
        "surfaces": surfaces,
        "entries": [entry for entry in entries if entry],
        "colours": _packed(scale.colours, "u1"),
        "opacity": _packed(255 * scale.opacity, "u1"),
        "notFitted": colours.NOT_FITTED,
        "bars": {"whole": gradient(scale.bar(51)), "active": gradient(scale.colours[::2])},
    }
    thinned = any(surface["vertices"] for surface in surfaces)
    return render("viewer", data=data, thinned=thinned)
