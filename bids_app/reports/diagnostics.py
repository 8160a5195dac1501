"""The part of a report that says whether to trust the result."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup
from msgspec.structs import asdict

from bids_app.derivatives.record import MapSet, Summary
from bids_app.derivatives.results import RunTable
from bids_app.reports import charts, checks
from bids_app.reports.drawings import diagnostic_drawings
from bids_app.reports.figures import Drawing, figure
from bids_app.reports.page import STRUCTURES, Guard, render
from bids_app.reports.source import Source

Fit = tuple[str, str, Summary]  # what was fitted, the structure, and the fit's summary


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
        unsteady=len(run.unsteady),
        mean_motion=motion,
        most_motion=None if motion is None else np.nanmax(np.asarray(run.displacement)),
        timeline=charts.timeline(run, source.record.settings.fd_threshold),
        correlations=charts.correlation_table(run.design[run.keep]),
    )


def noise_figures(guard: Guard, source: Source) -> list[Markup]:
    """The mask, and the noise maps that the analysis has."""

    def draw(name: str, make: Callable[[], Drawing]) -> Markup:
        arguments = [source.path_of(source.result.path.name), f"{name}.png", "--map", name]
        return figure(make(), source.tiles(), arguments)

    makers = diagnostic_drawings(source).items()
    return [guard.figure(f"the map '{name}'", draw, name, make) for name, make in makers]


def residual_figure(source: Source) -> Markup:
    """How white the residuals are, and how correlated between neighbours."""
    runs = [
        (", ".join(filter(None, (STRUCTURES[structure], run.label))), run)
        for structure, side in source.record.structures.items()
        for run in side.runs
    ]
    curves = [(name, run.residual_autocorrelation) for name, run in runs]
    return render(
        "residuals",
        chart=charts.autocorrelation_chart(curves, checks.white_band(source.record)),
        runs=[(name, run, max(run.residual_autocorrelation, key=abs)) for name, run in runs],
        robust=source.record.settings.uncertainty == "robust",
    )


def field_table(source: Source, fits: Sequence[Fit]) -> Markup:
    """Each field's range and variance, with their intervals."""
    fields: dict[tuple[str, str], dict[str, Any]] = {}
    for name, structure, summary in fits:  # the joint model's contrasts share their fields
        for field, values in (summary.hyperparameters or {}).items():
            fields.setdefault((name, field), {})[structure] = values
    rows = [(*key, *side) for key, sides in fields.items() for side in sides.items()]
    named = any(row[0] for row in rows)
    adaptive = source.record.settings.prior == "adaptive" and not named
    return render("fields", rows=rows, unit=source.unit, named=named, adaptive=adaptive)


def convergence_table(named_sets: Sequence[tuple[str, MapSet]]) -> Markup:
    """A row for each name and structure, with the largest errors of the maps of that name."""
    together: dict[tuple[str, str], list[Summary]] = {}
    for name, maps in named_sets:
        for structure, summary in maps.summary.items():
            if summary.monte_carlo_error:  # an F test takes no draws
                together.setdefault((name, structure), []).append(summary)
    if not together:
        return Markup("<p>These maps take no posterior draws.</p>")
    rows = [
        {"name": name, "structure": structure, **_worst(summaries)}
        for (name, structure), summaries in together.items()
    ]
    return render("convergence", rows=rows, named=any(name for name, _ in together))


def _worst(summaries: Sequence[Summary]) -> dict[str, Any]:
    searches = [one.convergence for one in summaries if one.convergence]
    errors = [asdict(one.monte_carlo_error) for one in summaries if one.monte_carlo_error]
    return {
        "converged": all(search.converged for search in searches),
        "steps": max((search.newton_steps for search in searches), default=0),
        "iterations": max(one.solver_iterations or 0 for one in summaries),
        "errors": {key: max(own[key] for own in errors) for key in errors[0]},
    }
