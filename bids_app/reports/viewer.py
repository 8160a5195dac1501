"""The data behind the view that can be rotated. ``templates/viewer*.js`` draw them."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup
from nibabel.orientations import io_orientation

from bids_app.derivatives.record import MapSet
from bids_app.geometry.mesh import Mesh, face_areas
from bids_app.geometry.structure import SUBCORTEX
from bids_app.reports import colours
from bids_app.reports.activation import main_statistic
from bids_app.reports.cortex import shading
from bids_app.reports.definitions import heading
from bids_app.reports.drawings import active_at, statistic_drawing
from bids_app.reports.figures import Bar
from bids_app.reports.page import Guard, part_name, render, short
from bids_app.reports.source import Source
from bids_app.wording import counted

# A hemisphere. Finer meshes are thinned, to keep the page small and the turning smooth.
MOST_VERTICES = 45_000

Shape = dict[str, Any]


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


def _places(points: np.ndarray) -> str:
    """In whole mm, by way of the tables' one decimal, so that both give the same."""
    return _packed(np.rint(points.round(1)), "<i2")


def _names(names: Sequence[str]) -> Shape:
    """What each location is called: the distinct names, and the number of each one's."""
    numbers, distinct = pd.factorize(np.array(names, object), sort=True)
    return {"names": distinct.tolist(), "named": _packed(numbers, "<u2") if any(distinct) else ""}


def _parcels(source: Source, structure: str, locations: np.ndarray) -> list[str]:
    atlas = source.atlases.get(structure)
    if atlas is None:
        return [""] * len(locations)
    names = {key: source.parcel_name(label) for key, label in atlas.names.items()}
    return [names.get(key, "") for key in atlas.keys[locations].tolist()]


def _surface(source: Source, hemi: str) -> tuple[np.ndarray, Shape]:
    anatomy = source.anatomies[hemi]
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
        "places": _places(anatomy.midthickness.vertices[kept]),
        **_names(_parcels(source, hemi, kept)),
    }


def _voxels(source: Source) -> tuple[np.ndarray, Shape]:
    """Their indices are ordered and flipped so as to run to the right, the front and the top."""
    lattice = source.slices.lattice
    axes, flips = io_orientation(lattice.affine).T
    order, every = np.argsort(axes), np.arange(len(lattice.voxels))
    cells = (lattice.voxels * flips)[:, order]
    parts = np.array([part_name(name) for name in lattice.names])[lattice.parts]
    names = zip(parts, _parcels(source, SUBCORTEX, every), strict=True)
    return every, {
        "cells": _packed(cells - cells.min(axis=0), "<u2"),
        "steps": np.linalg.norm(lattice.affine[:3, order], axis=0).tolist(),
        "places": _places(lattice.points),
        **_names([", ".join(filter(None, own)) for own in names]),
    }


def _bar(bar: Bar) -> dict[str, Any]:
    scale = bar.scale
    return {
        "low": scale.low,
        "high": scale.high,
        "logarithmic": scale.logarithmic,
        "ticks": [
            ("\N{LESS-THAN OR EQUAL TO} " if scale.low else "") + short(scale.low),
            short(scale.middle),
            f"\N{GREATER-THAN OR EQUAL TO} {short(scale.high)}",
        ],
        "units": bar.units,
        "colours": _packed(scale.colours, "u1"),
        "opacity": _packed(255 * scale.opacity, "u1"),
    }


def _extent(source: Source, active: dict[str, np.ndarray]) -> str:
    parts = []
    if source.hemispheres:
        areas = np.concatenate([source.areas[hemi][active[hemi]] for hemi in source.hemispheres])
        size = f", {areas.sum():,.0f} mm²" if len(areas) else ""
        parts.append(counted(len(areas), "vertex", "vertices") + size)
    if SUBCORTEX in active:
        parts.append(counted(int(active[SUBCORTEX].sum()), "voxel"))
    return "; ".join(parts)


def _entry(
    source: Source, maps: MapSet, statistic: str, shapes: dict[str, tuple[np.ndarray, int]]
) -> dict[str, Any]:
    """``shapes`` has each structure's locations that are shown, and the number of its shape."""
    drawing, active = statistic_drawing(source, maps, statistic), source.read(maps, "active")
    assert drawing.bar is not None
    structures = {}
    for name, (kept, shape) in shapes.items():
        values = drawing.maps[name][kept] / drawing.bar.scale.high
        structures[name] = {
            "shape": shape,
            "values": _packed(values.clip(-6e4, 6e4), "<f2"),
            "active": [_packed(np.packbits(row[kept] > 0), "u1") for row in active[name]],
        }
    names = ["active"] if maps.is_f_test else [active_at(own, source.unit) for own in source.levels]
    levels = [
        {
            "name": name,
            "extent": _extent(source, {key: own[row] > 0 for key, own in active.items()}),
        }
        for row, name in enumerate(names)
    ]
    return {
        "key": source.key(maps),
        "group": source.title,
        "name": heading(maps) + ("" if maps.method == "bayesian" else f" ({maps.method})"),
        "statistic": statistic,
        "unit": source.unit if statistic == "effect" else "",
        "bar": _bar(drawing.bar),
        "levels": levels,
        "structures": structures,
    }


def viewer(guard: Guard, sources: Sequence[Source]) -> Markup:
    """One view for all the contrasts of a page; empty if there are none."""
    shapes: list[Shape] = []
    entries = []
    for source in sources:
        own = {}
        for name in source.record.structures:
            kept, shape = _voxels(source) if name == SUBCORTEX else _surface(source, name)
            if shape not in shapes:  # tasks mostly share their surfaces
                shapes.append(shape)
            own[name] = kept, shapes.index(shape)
        for maps in source.result.maps:
            if statistic := main_statistic(maps):
                what = f"{heading(maps)} ({maps.method}) in the rotatable view"
                entries.append(guard.attempt(what, _entry, source, maps, statistic, own))
    if not any(entries):
        return Markup()
    data = {
        "shapes": shapes,
        "entries": [entry for entry in entries if entry],
        "notFitted": colours.NOT_FITTED,
        "grey": colours.CORTEX,
    }
    return render("viewer", data=data, thinned=any(shape.get("vertices") for shape in shapes))
