"""The group models compared on a simulated study, in which people differ around a known mean."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import stdtrit

from benchmarks.comparison import Recording, covered, print_table
from benchmarks.studies import Matern, ball, blocks, contrasts_of, patches, simulate
from bids_app.geometry.structure import Structure
from bids_app.glm.classical import combine_runs
from bids_app.group.classical import fit_classical_group
from bids_app.group.models import fit_group_model
from bids_app.group.study import Participant, Session, gather_study
from bids_app.settings import GROUP_MODELS, ActivationSettings, ModelSettings
from bids_app.spatial.model import fit_spatial

PARTICIPANTS, VERTICES = 12, 2000
NOISE, BETWEEN_SD, BETWEEN_RANGE_MM = 2.0, 0.25, 15.0  # percent, percent, mm
_CONTRASTS = contrasts_of({"task": {"task": 1.0}})
_AT_ZERO = ActivationSettings((0.0,))


def fit_models(mesh, effects, random, seed):
    """Each model's group estimate, from a simulated run for each of ``effects``."""
    design, settings, fits, classical = blocks(), ModelSettings(seed=seed), {}, {}
    for number, own in enumerate(effects):
        recording, name = (
            Recording(simulate(design, own[None], random, NOISE), design, mesh),
            str(number),
        )
        fits[name] = fit_spatial([recording.evidence], Structure(mesh), settings, [name])
        classical[name] = combine_runs([recording.classical_run()], [name], seed)
    study = gather_study([Participant(name, (Session(partial(fits.get, name)),)) for name in fits])
    results = {m: fit_group_model(study, m, _CONTRASTS, None, None, settings) for m in GROUP_MODELS}
    members = [Participant(name, (Session(partial(classical.get, name)),)) for name in classical]
    results["classical"] = fit_classical_group(
        members, study.structure, _CONTRASTS, None, None, peaks={}, seed=seed
    )
    return {model: next(result) for model, result in results.items()}


def study(replicates, participants=PARTICIPANTS, vertices=VERTICES):
    """The table of means over the replicates, and the mesh with the mean maps."""
    mesh, rows, maps = ball(vertices), [], {}
    truth, differences = patches(mesh), Matern(mesh, BETWEEN_RANGE_MM, BETWEEN_SD)
    inside, peaks = truth > 0, truth > 0.9 * truth.max()
    for seed in range(replicates):
        random = np.random.default_rng(seed)
        effects = truth + differences(random, participants)
        for model, estimate in fit_models(mesh, effects, random, seed).items():
            effect = estimate.effect
            # The joint model describes these participants, and the others their population.
            target = effects.mean(axis=0) if model == "joint" else truth
            multiple = stdtrit(effect.dof, 0.975) if model == "classical" else 1.96
            holds, active = (
                covered(effect, target, multiple),
                estimate.maps(_AT_ZERO)[0]["active"][0] > 0,
            )
            maps[model] = maps.get(model, 0) + effect.mean / replicates
            rows.append(
                {
                    "Model": model,
                    "RMS error": np.sqrt(np.mean((effect.mean - target) ** 2)),
                    "Coverage": holds.mean(),
                    "Coverage in patches": holds[inside].mean(),
                    "Share of the peak": effect.mean[peaks].sum() / target[peaks].sum(),
                    "Found": active[inside].mean(),
                    "Active outside": active[~inside].sum(),
                }
            )
    return pd.DataFrame(rows).groupby("Model", sort=False).mean(), mesh, {"truth": truth} | maps


def draw(mesh, maps):
    """Each model's mean estimate, by distance from the nearest patch's centre."""
    centres = mesh.vertices[maps["truth"] == maps["truth"].max()]
    distance = np.linalg.norm(mesh.vertices[:, None] - centres, axis=2).min(axis=1)
    rings = (
        pd.DataFrame(maps | {"mm": distance})[distance < 24]
        .groupby(distance[distance < 24] // 2)
        .mean()
    )
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    ax = figure.subplots()
    ax.fill_between(rings["mm"], rings["truth"], color="0.87", label="truth")
    for model in list(maps)[1:]:
        ax.plot(rings["mm"], rings[model], "--" if "sampled" in model else "-", label=model)
    ax.set(xlabel="Distance from a patch's centre (mm)", ylabel="Effect (% signal change)")
    ax.legend(frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--figure", type=Path, help="a PNG file")
    options = parser.parse_args()
    table, mesh, maps = study(options.replicates)
    print_table(table, dict.fromkeys(table, ".0%") | {"RMS error": ".3f", "Active outside": ".1f"})
    if options.figure:
        draw(mesh, maps).savefig(options.figure, dpi=100)


if __name__ == "__main__":
    main()
