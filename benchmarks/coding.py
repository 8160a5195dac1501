"""How the coding of a participant's conditions changes the map of their difference.

python -m benchmarks.coding [--repeats 10]

Two conditions are fitted by cells, with a regressor each, and by effects, with one for their mean
and one for their difference. Least squares gives one answer for both. Here each regressor has a
spatial prior of its own, so the maps differ. The noise is that of the demo.
"""

import argparse

import numpy as np
import pandas as pd

from bids_app import fit_glm
from bids_app.cli import simulate
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.resampling import coarse_sphere

_VERTICES, _RADIUS_MM, _PATCH_MM = 2500, 50, 8


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=10)
    repeats = parser.parse_args().repeats
    sphere = coarse_sphere(_VERTICES)
    points = _RADIUS_MM * sphere.vertices / np.linalg.norm(sphere.vertices, axis=1, keepdims=True)
    mesh = Mesh(points, sphere.faces)

    def patch(centre, width=_PATCH_MM):
        return np.exp(-np.sum((points - centre) ** 2, axis=1) / (2 * width**2))

    top, bottom = patch((0, 0, _RADIUS_MM)), patch((0, 0, -_RADIUS_MM))
    shared = 2 * patch((0, 0, _RADIUS_MM), 3 * _PATCH_MM)
    studies = {
        "both drive a wide area, and one more so in a patch": (shared + top, shared),
        "each drives a patch of its own": (top, bottom),
    }
    times = simulate.TR * np.arange(simulate.VOLUMES)
    cells = simulate.design_from_events(simulate.make_events(), times)[list(simulate.CONDITIONS)]
    a, b = cells.to_numpy().T
    codings = {
        "cells": (pd.DataFrame({"a": a, "b": b}), "a - b"),
        "effects": (pd.DataFrame({"mean": a + b, "difference": (a - b) / 2}), "difference"),
    }
    for name, effects in studies.items():
        truth, rows = effects[0] - effects[1], []
        for seed in range(repeats):
            bold = simulate.simulate_series(mesh, np.array(effects), np.random.default_rng(seed))
            for coding, (design, contrast) in codings.items():
                mean = fit_glm(bold, design, mesh, ar_order=1, draws=20).contrast(contrast).mean
                error = np.sqrt(np.mean((mean - truth) ** 2))
                rows.append({"coding": coding, "rms error": error})
        print(f"{name}:")
        print(pd.DataFrame(rows).groupby("coding").agg(["mean", "sem"]).round(3), end="\n\n")


if __name__ == "__main__":
    main()
