"""Calibration on real noise: false designs, with the real task as nuisance.

Nothing answers to a false design but the patches that are planted, so the truth is known.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from benchmarks.comparison import (
    FORREST,
    MSC,
    covered,
    data_folder,
    effect_of,
    print_table,
    real_recordings,
)
from bids_app.geometry.geodesic import distances_within
from bids_app.glm.regressors import design_from_events
from bids_app.inference.posterior import draw_posterior
from bids_app.settings import ActivationSettings

PATCHES, RADIUS_MM, PERCENT = 4, 10.0, 1.5  # flat discs, for each field
KINDS, FIELDS = ("block", "event"), (1, 3)
FORREST_VERTICES = 10_000
_OURS = ActivationSettings((0.0, 0.5))
_THEIRS = ActivationSettings((0.0, 0.5), alpha=0.05)


def false_design(recording, kind, fields, random):
    """Blocks of 10 to 20 s with as much rest, or events of 1 s that are 3 to 9 s apart."""
    times = recording.tr * np.arange(len(recording.bold))
    if kind == "block":
        duration = random.uniform(10, 20)
        gaps = duration * random.uniform(1.5, 2.5, len(times))
    else:
        duration, gaps = 1.0, random.uniform(3, 9, len(times))
    onsets = np.cumsum(gaps) - random.uniform(0, gaps[0])
    onsets = onsets[onsets < times[-1] - duration]
    names = random.permutation(np.resize([f"false{k}" for k in range(fields)], len(onsets)))
    events = pd.DataFrame({"onset": onsets, "duration": duration, "trial_type": names})
    return design_from_events(events, times)


def patches(discs, mask, fields, random):
    """Fields x V, in percent. ``discs`` lists the vertices near each vertex."""
    centres = random.choice(np.flatnonzero(mask), (fields, PATCHES), replace=False)
    return PERCENT * np.array([np.isin(np.arange(len(mask)), discs[c].indices) for c in centres])


def falsified(recording, design, truth):
    signal = (design - design.mean()).to_numpy() @ truth / 100
    bold = recording.bold + recording.bold.mean(axis=0) * signal
    nuisance = pd.concat([recording.design, recording.nuisance], axis=1)
    return replace(recording, bold=bold.astype(np.float32), design=design, nuisance=nuisance)


def measure(recording, truth, seed):
    """One row for each method and field."""
    fit = recording.bayesian(seed)
    independent = replace(fit, settings=replace(fit.settings, uncertainty="independent"))
    models = {
        "robust": draw_posterior(fit),
        "independent": draw_posterior(independent),
        "classical": recording.classical(seed=seed),
    }
    for method, model in models.items():
        for field, values in zip(recording.design, truth, strict=True):
            effect, classical = effect_of(model, field), method == "classical"
            inside = covered(effect, values, stdtrit(effect.dof, 0.975) if classical else 1.96)
            low, high = effect.maps(_THEIRS if classical else _OURS)["active"] == 1
            planted, empty = fit.mask & (values > 0), fit.mask & (values == 0)
            yield {
                "Method": method,
                "Coverage": inside[fit.mask].mean(),
                "Coverage in patches": inside[planted].mean() if planted.any() else np.nan,
                "Found": low[planted].mean() if planted.any() else np.nan,
                "False": low[empty].sum(),
                "False share": low[empty].sum() / fit.mask.sum(),
                "Any at 0": low[empty].any(),
                "False at 0.5": high[empty].sum(),
                "Any at 0.5": high[empty].any(),
                "Converged": fit.convergence.converged,
            }


def study(name, recordings, designs, kinds=KINDS, field_counts=FIELDS):
    """Each design is fitted with nothing planted and with patches. The recordings take turns."""
    discs = [distances_within(recording.mesh, RADIUS_MM).tocsr() for recording in recordings]
    rows = []
    for kind in kinds:
        for fields in field_counts:
            for seed in range(designs):
                random = np.random.default_rng([KINDS.index(kind), fields, seed])
                recording, near = recordings[seed % len(discs)], discs[seed % len(discs)]
                design = false_design(recording, kind, fields, random)
                planted = patches(near, recording.mask, fields, random)
                for truth in (0 * planted, planted):
                    case = {"Data": name, "Design": kind, "Fields": fields, "Planted": truth.any()}
                    results = measure(falsified(recording, design, truth), truth, seed)
                    rows += [case | {"Seed": seed} | row for row in results]
    return pd.DataFrame(rows)


def summarise(rows, by):
    """Means by ``by``, with the planted and unplanted fits side by side."""
    null, planted = (
        rows[rows["Planted"] == value].groupby(by, sort=False).mean(numeric_only=True)
        for value in (False, True)
    )
    return null.join(planted.add_prefix("Planted: "))


def report(rows):
    null = {"Coverage": ".1%", "False share": ".2%", "Any at 0": ".0%", "Any at 0.5": ".1%"}
    planted = {"Planted: Coverage": ".1%", "Planted: Found": ".0%", "Planted: False": ".1f"}
    more = {"Planted: False at 0.5": ".1f", "Planted: Coverage in patches": ".0%"}
    print_table(summarise(rows, ["Data", "Method"]), null | planted | more)

    case = ["Data", "Design", "Fields"]
    ours, theirs = (rows[rows["Method"] == method] for method in ("robust", "classical"))
    table = summarise(ours, case)
    # A design's fields share their noise, so the designs are the independent units.
    by_design = ours[~ours["Planted"]].groupby([*case, "Seed"])["Coverage"].mean()
    table["Its standard error"] = by_design.groupby(case).sem()
    table["Classical: Found"] = summarise(theirs, case)["Planted: Found"]
    precision = {"Coverage": ".1%", "Its standard error": ".1%"}
    print_table(table, precision | null | planted | {"Classical: Found": ".0%"})
    print(f"\nThe search for the hyperparameters converged in {rows['Converged'].mean():.1%}.")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=20, help="of each kind and size")
    parser.add_argument("--rows", help="a TSV file for the results of each map")
    options = parser.parse_args(arguments)
    data = {
        "MSC": real_recordings(data_folder() / MSC),
        "Forrest": real_recordings(data_folder() / FORREST, FORREST_VERTICES),
    }
    rows = pd.concat(study(name, recordings, options.designs) for name, recordings in data.items())
    if options.rows:
        rows.to_csv(options.rows, sep="\t", index=False)
    report(rows)


if __name__ == "__main__":
    main()
