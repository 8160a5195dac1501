"""The part of a report that says whether to trust the result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from bids_app.io.results import MapSet, RunTable
from bids_app.reports import charts, checks
from bids_app.reports.colours import covering_scale
from bids_app.reports.cortex import mask_figure, values_figure
from bids_app.reports.page import SIDES, Guard, render
from bids_app.reports.source import Source

Fit = tuple[str, str, dict[str, Any]]  # what was fitted, the hemisphere, and the fit's summary


def run_figures(guard: Guard, source: Source) -> Markup:
    """Each run's design, its correlations, the motion and the censored volumes."""
    return Markup().join(
        guard.figure(f"the design of {checks.run_name(run.label)}", _run_figure, source, run)
        for run in source.result.runs()
    )


def _run_figure(source: Source, run: RunTable) -> Markup:
    motion = checks.mean_motion(run)
    return render(
        "run",
        run=run,
        censored=int((~run.keep).sum()),
        mean_motion=motion,
        most_motion=None if motion is None else np.nanmax(np.asarray(run.displacement)),
        timeline=charts.timeline(run, source.record["Settings"]["FDThreshold"]),
        correlations=charts.correlation_table(run.design[run.keep]),
    )


def noise_figures(guard: Guard, source: Source) -> list[Markup]:
    """The mask, and the noise maps that the analysis has."""
    stored = {hemi: source.result.diagnostics(hemi) for hemi in source.result.hemispheres}

    def of(name: str) -> dict[str, np.ndarray]:
        return {hemi: own[name] for hemi, own in stored.items() if name in own and own[name].size}

    def draw(values: dict[str, np.ndarray], title: str, units: str) -> Markup:
        scale = covering_scale(list(values.values()))
        return values_figure(source.tiles, values, scale, title=title, units=units)

    maps = [
        (of("noise_variance"), "Noise variance", f"of the whitened noise, in ({source.units})²")
    ]
    ar = of("ar")
    maps.append(({h: one[:, 0] for h, one in ar.items()}, "AR coefficient", "at lag 1"))
    order = max((one.shape[1] for one in ar.values()), default=0)
    if order > 1:
        sums = {hemi: one.sum(axis=1) for hemi, one in ar.items()}
        maps.append((sums, "Sum of the AR coefficients", f"lags 1 to {order}"))
    return [
        guard.figure("the mask", lambda: mask_figure(source.tiles, of("mask"))),
        *(guard.figure(f"the map of {one[1]}", draw, *one) for one in maps if one[0]),
    ]


def residual_figure(source: Source) -> Markup:
    """How white the residuals are, and how correlated between neighbours."""
    runs = [
        (", ".join(filter(None, (SIDES[hemi], run["Label"]))), run)
        for hemi, side in source.record["Hemispheres"].items()
        for run in side["Runs"]
    ]
    curves = [(name, run["ResidualAutocorrelation"]) for name, run in runs]
    return render(
        "residuals",
        chart=charts.autocorrelation_chart(curves, checks.MOST_AUTOCORRELATION),
        runs=[(name, run, max(run["ResidualAutocorrelation"], key=abs)) for name, run in runs],
        robust=source.record["Settings"]["Uncertainty"] == "robust",
    )


def field_table(source: Source, fits: Sequence[Fit]) -> Markup:
    """Each field's range and variance, with their intervals."""
    rows = [
        (name, field, hemi, values)
        for name, hemi, summary in fits
        for field, values in summary.get("Hyperparameters", {}).items()
    ]
    places = {key: place for place, key in enumerate(dict.fromkeys(row[:2] for row in rows))}
    rows.sort(key=lambda row: places[row[:2]])
    return render("fields", rows=rows, unit=source.unit, named=any(row[0] for row in rows))


def convergence_table(named_sets: Sequence[tuple[str, MapSet]]) -> Markup:
    """A row for each name and hemisphere, with the largest errors of the maps of that name."""
    together: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for name, maps in named_sets:
        for hemi, summary in maps.summary.items():
            together.setdefault((name, hemi), []).append(summary)
    rows = [
        {
            "name": name,
            "hemi": hemi,
            "converged": all(one["Convergence"]["Converged"] for one in summaries),
            "steps": max(one["Convergence"]["NewtonSteps"] for one in summaries),
            "iterations": max(one.get("SolverIterations", 0) for one in summaries),
            "errors": {
                key: max(one["MonteCarloError"][key] for one in summaries)
                for key in ("Mean", "Variance", "Probability")
            },
        }
        for (name, hemi), summaries in together.items()
    ]
    return render("convergence", rows=rows, named=any(name for name, _ in together))
