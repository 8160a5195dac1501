"""The simulation in section 4 of Mejia et al.: the spatial Bayesian GLM against the classical."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score, roc_curve

from benchmarks.comparison import Recording, effect_of, print_table
from benchmarks.phantom import VOXELS, make_phantom
from benchmarks.studies import blocks, simulate
from bids_app.inference.posterior import draw_posterior
from bids_app.settings import ActivationSettings, NoiseSettings

TASKS, VOLUMES, AR, ALPHA = ("1", "2"), 200, 0.3, 0.01
PEAKS = (3, 2, 4)  # in standard deviations of the noise; the paper does not give it
_NOISE = NoiseSettings(scale=False, ar_order=1, noise_model="global")
_AT_ZERO = ActivationSettings((0.0,), ALPHA)
# As printed in the paper, from its one replicate.
_PUBLISHED = {
    ("1", "Joint"): "over 0.998; 0.56%; 0.08%",
    ("1", "Marginal"): "over 0.998; 1.11%; 0.00%",
    ("1", "FDR"): "0.913; 1.51%; 1.59%",
    ("1", "FWER"): "0.942; 1.35%; 1.91%",
    ("2", "Joint"): "over 0.998; 0.16%; 0.88%",
    ("2", "Marginal"): "over 0.998; 0.64%; 0.48%",
    ("2", "FDR"): "0.874; 0.48%; 3.58%",
    ("2", "FWER"): "0.931; 0.24%; 3.74%",
}


def replicate(phantom, peak, seed, prior):
    """The AR estimate, and by task and method: the estimate, the ranking and the active set."""
    design = blocks(TASKS, VOLUMES)
    bold = phantom.baseline + simulate(
        design, peak * phantom.blobs, np.random.default_rng([peak, seed]), ar=AR
    )
    recording = Recording(bold, design, phantom.mesh, phantom.mask, noise=_NOISE)
    fit, classical = (
        recording.bayesian(seed, uncertainty="independent", prior=prior),
        recording.classical(seed=seed),
    )
    posterior, found = draw_posterior(fit), {}
    for task in TASKS:
        ours, theirs = (
            {name: rows[0, :VOXELS] for name, rows in effect_of(model, task).maps(_AT_ZERO).items()}
            for model in (posterior, classical)
        )
        rank = ours["effect"] / np.sqrt(ours["variance"])
        found[task, "Joint"] = ours["effect"], rank, ours["active"] > 0
        found[task, "Marginal"] = ours["effect"], rank, ours["ppm"] >= 1 - ALPHA
        for name in ("fdr", "fwer"):
            found[task, name.upper()] = theirs["effect"], -theirs[name], theirs[name] <= ALPHA
        found[task, "Uncorrected"] = theirs["effect"], theirs["t"], theirs["p"] <= ALPHA
    return fit.runs[0].ar[0, 0], found


def score(phantom, peak, replicates):
    """Means over the replicates. Error rates are shares of all voxels, as in the paper."""
    rows = []
    for ar, found in replicates:
        for (task, method), (estimate, rank, active) in found.items():
            truth = peak * phantom.blobs[TASKS.index(task), :VOXELS]
            rows.append(
                {
                    "Peak": peak,
                    "Task": task,
                    "Method": method,
                    "AUC": roc_auc_score(truth > 0, rank),
                    "False positives": np.mean(active & (truth == 0)),
                    "False negatives": np.mean(~active & (truth > 0)),
                    "Both": np.mean(active != (truth > 0)),
                    "RMS error": np.sqrt(np.mean((estimate - truth) ** 2)),
                    "Share of the peak": estimate[truth.argmax()] / truth.max(),
                    "AR": ar,
                }
            )
    return pd.DataFrame(rows).groupby(["Peak", "Task", "Method"], sort=False).mean()


def _draw_maps(axes, phantom, truth, found, task):
    estimates = {
        "Truth": truth,
        "Bayesian": found[task, "Joint"][0],
        "Classical": found[task, "FDR"][0],
    }
    for ax, (title, values) in zip(axes, estimates.items(), strict=False):
        shown = ax.imshow(phantom.image(values), "viridis", origin="lower")
        shown.set_clim(-0.1 * truth.max(), truth.max())
        ax.set_title(title)
    axes[0].figure.colorbar(shown, ax=axes[:3], shrink=0.8, pad=0.01)
    outcomes = ListedColormap(["#dddddd", "#d55e00", "#56b4e9", "#222222"])
    for ax, method in zip(axes[3:], ("Joint", "Marginal", "FDR", "FWER"), strict=True):
        codes = found[task, method][2] + 2 * (truth > 0)
        ax.imshow(phantom.image(codes), outcomes, vmin=0, vmax=3, origin="lower")
        ax.set_title(method)
    for ax in axes:
        ax.set(xticks=[], yticks=[], frame_on=False)
    axes[0].set_ylabel(f"Task {task}")


def _draw_roc(ax, truth, replicates, task):
    rates = np.linspace(0, 0.2, 401)
    labels = {"Joint": "Bayesian", "Uncorrected": "Classical t", "FDR": "FDR p", "FWER": "FWER p"}
    for method, label in labels.items():
        curves = [roc_curve(truth > 0, found[task, method][1])[:2] for _, found in replicates]
        ax.plot(rates, np.mean([np.interp(rates, *c) for c in curves], axis=0), label=label)
    ax.set(title=f"Task {task}", xlabel="1 - specificity", ylabel="Sensitivity", ylim=(0.6, 1.005))
    ax.legend(loc="lower right", frameon=False, ncols=2)


def draw(phantom, peak, replicates):
    """The first replicate's maps, and the mean ROC curves."""
    figure = Figure(figsize=(10.5, 6.8), layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=(4, 2.8))
    panels = zip(TASKS, phantom.blobs, above.subplots(2, 7), below.subplots(1, 2), strict=True)
    for task, blobs, maps, curve in panels:
        _draw_maps(maps, phantom, peak * blobs[:VOXELS], replicates[0][1], task)
        _draw_roc(curve, blobs[:VOXELS], replicates, task)
    return figure


def _by_peak(table):
    """The main figures of each peak and task on one row, and their formats."""
    wanted = {
        "AUC": (".4f", {"Joint": "Bayesian", "Uncorrected": "classical t"}),
        "Both": (".2%", {"Joint": "joint", "FDR": "FDR", "FWER": "FWER"}),
        "RMS error": (".3f", {"Joint": "Bayesian", "FDR": "classical"}),
        "Share of the peak": (".0%", {"Joint": "Bayesian", "FDR": "classical"}),
    }
    columns, formats = {}, {}
    for figure, (spec, methods) in wanted.items():
        for method, label in methods.items():
            columns[f"{figure}: {label}"] = table[figure].xs(method, level="Method")
            formats[f"{figure}: {label}"] = spec
    return pd.DataFrame(columns).sort_index(), formats


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--peaks", type=int, nargs="+", default=PEAKS)
    parser.add_argument("--prior", choices=("stationary", "adaptive"), default="stationary")
    parser.add_argument("--figure", type=Path, help="a PNG file, for the first peak")
    options = parser.parse_args(arguments)
    phantom, tables = make_phantom(), []
    for peak in options.peaks:
        replicates = [
            replicate(phantom, peak, seed, options.prior) for seed in range(options.replicates)
        ]
        if options.figure and not tables:
            draw(phantom, peak, replicates).savefig(options.figure, dpi=100)
        tables.append(score(phantom, peak, replicates))
    table = pd.concat(tables)
    first, rates = table.loc[options.peaks[0]], ("False positives", "False negatives", "Both")
    published = pd.Series(_PUBLISHED, name="Paper: AUC; false positives; false negatives")
    formats = {"AUC": ".4f", **dict.fromkeys(rates, ".2%"), published.name: "s"}
    print_table(first.assign(**{published.name: published}), formats)
    print_table(*_by_peak(table))
    print(f"\nAR coefficient: {table['AR'].mean():.4f} for a true {AR}")
    return table


if __name__ == "__main__":
    main()
