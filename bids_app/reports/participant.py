"""A participant's report."""

from pathlib import Path
from typing import Any

from markupsafe import Markup

from bids_app.derivatives.record import MapSet
from bids_app.derivatives.results import find_results
from bids_app.errors import MissingInputError
from bids_app.reports import activation, checks, diagnostics
from bids_app.reports.document import write_report
from bids_app.reports.methods import methods_html, participant_methods
from bids_app.reports.page import Guard
from bids_app.reports.source import Source
from bids_app.reports.timing import timing_figure


def write_participant_report(output_dir: Path, participant: str) -> Path:
    """Write ``sub-<participant>.html``, from ``output_dir`` alone."""
    name, results = f"sub-{participant}", find_results(output_dir, participant)
    if not results:
        raise MissingInputError(
            f"{output_dir} holds no results of {name} to report. Run the participant level first."
        )
    return write_report(output_dir / f"{name}.html", "participant", name, results, _describe)


def _describe(guard: Guard, source: Source) -> dict[str, Any]:
    result, timing = source.result, source.record.timing
    drawn = [(maps.run, maps) for maps in result.maps if maps.method == "bayesian"]
    noise = guard.attempt("the noise maps", diagnostics.noise_figures, guard, source)
    return {
        "noise": noise or [guard.note()],
        "contrasts": [_contrast(guard, source, s) for s in activation.by_subject(result.maps)],
        "runs": guard.figure("the designs", diagnostics.run_figures, guard, source),
        "timing": timing and guard.figure("the timing", timing_figure, timing, source.units),
        "residuals": guard.figure("the residuals", diagnostics.residual_figure, source),
        "fields": guard.figure("the fields' ranges and variances", _fields, source),
        "convergence": guard.figure("the convergence", diagnostics.convergence_table, drawn),
        "methods": guard.figure("the methods", methods_html, participant_methods, source.record),
        "concerns": guard.attempt("its own checks", checks.participant_concerns, result) or [],
    }


def _contrast(guard: Guard, source: Source, sets: list[MapSet]) -> dict[str, Any]:
    """With a classical fit, each of its pictures stands beside the Bayesian one."""
    sets = sorted(sets, key=lambda maps: maps.method != "bayesian")
    effects, actives = zip(*(activation.map_figures(guard, source, s) for s in sets), strict=True)
    return {
        "heading": activation.heading(sets[0]),
        "definition": activation.definition(sets[0]),
        "figures": [*effects, *actives],
        "tables": activation.map_tables(guard, source, sets[0]),
    }


def _fields(source: Source) -> Markup:
    fits = [("", name, own.model) for name, own in source.record.structures.items()]
    return diagnostics.field_table(source, fits)
