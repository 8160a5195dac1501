"""A stored fit's sd, ppm and excursion sets, for comparison. benchmarks.performance runs this.

python benchmarks/closeness.py FIT.npz MAPS.npz [exact]

It is run by its path, so that PYTHONPATH can choose the release that it measures.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_app.derivatives.store import load_fit
from bids_app.inference.posterior import draw_posterior
from bids_app.spatial import draws

THRESHOLDS, ALPHA = (0, 0.5, 1), 0.01
EXACT_DRAWS, EXACT_TOLERANCE = 8000, 1e-3


def maps_of(fit):
    """Each is fields x thresholds x the fitted locations."""
    posterior, maps = draw_posterior(fit), {"sd": [], "ppm": [], "active": []}
    for weights in np.eye(len(fit.fields)):
        effect = posterior.combine(weights)
        maps["sd"].append([effect.sd])
        maps["ppm"].append([effect.ppm(level) for level in THRESHOLDS])
        maps["active"].append([effect.excursion(level) >= 1 - ALPHA for level in THRESHOLDS])
        del effect
    return {name: np.array(own)[..., fit.mask] for name, own in maps.items()}


def errors(maps, exact):
    """For the maps of several structures together."""
    one, other = (
        {name: np.concatenate([part[name] for part in parts], axis=2) for name in parts[0]}
        for parts in (maps, exact)
    )
    either = one["active"] | other["active"]
    return {
        "sd, rms error in %": 100 * np.sqrt(np.mean((one["sd"] / other["sd"] - 1) ** 2)),
        "ppm, rms error in %": 100 * np.sqrt(np.mean((one["ppm"] - other["ppm"]) ** 2)),
        "active in only one, %": 100 * np.mean((one["active"] != other["active"])[either]),
    }


def main():
    fit = load_fit(Path(sys.argv[1]))
    if sys.argv[3:] == ["exact"]:
        draws.TOLERANCE = draws._POLISHED_TOLERANCE = EXACT_TOLERANCE
        settings = replace(fit.settings, draws=EXACT_DRAWS, seed=fit.settings.seed + 1)
        fit = replace(fit, settings=settings)
    np.savez(sys.argv[2], **maps_of(fit))


if __name__ == "__main__":
    main()
