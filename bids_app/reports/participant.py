"""A participant's report."""

from pathlib import Path
from typing import Any

from markupsafe import Markup

from bids_app.derivatives.record import MapSet
from bids_app.derivatives.results import find_results
from bids_app.errors import MissingInputError
from bids_app.reports import activation, checks, diagnostics
from bids_app.reports.definitions import definition, heading
from bids_app.reports.document import ContrastPart, Model, write_report
from bids_app.reports.methods import methods_html, participant_methods
from bids_app.reports.methods_inference import atlas_sentences
from bids_app.reports.page import Guard
from bids_app.reports.source import Source
from bids_app.reports.summary import summary_lines
from bids_app.reports.timing import timing_figure


def write_participant_report(output_dir: Path, participant: str) -> Path:
    """Write ``sub-<participant>.html``, from ``output_dir`` alone."""
    name, results = f"sub-{participant}", find_results(output_dir, participant)
    if not results:
        raise MissingInputError(
            f"{output_dir} holds no results of {name} to report. Run the participant level first."
        )
    path, has_group = output_dir / f"{name}.html", (output_dir / "group.html").exists()
    return write_report(path, "participant", name, results, _describe, has_group=has_group)


def _describe(guard: Guard, source: Source) -> dict[str, Any]:
    result, timing = source.result, source.record.timing
    is_fitted = source.record.settings.hrf_shift == "fit"
    drawn = [(maps.run, maps) for maps in result.maps if maps.method == "bayesian"]
    noise = guard.attempt("the noise maps", diagnostics.noise_figures, guard, source)
    return {
        "noise": noise or [guard.note()],
        "contrasts": [_contrast(guard, source, s) for s in activation.by_subject(result.maps)],
        "runs": guard.figure("the designs", diagnostics.run_figures, guard, source),
        "timing": timing
        and guard.figure("the timing", timing_figure, timing, source.units, is_fitted),
        "residuals": guard.figure("the residuals", diagnostics.residual_figure, source),
        "fields": guard.figure("the fields' ranges and variances", _fields, source),
        "convergence": guard.figure("the convergence", diagnostics.convergence_table, drawn),
        "methods": guard.figure(
            "the methods",
            lambda: methods_html(participant_methods(source.record, atlas_sentences(source))),
        ),
        "concerns": guard.attempt("its own checks", checks.participant_concerns, result) or [],
    }


def _contrast(guard: Guard, source: Source, sets: list[MapSet]) -> ContrastPart:
    """With a classical fit, each of its pictures stands beside the Bayesian one."""
    first, *_ = sets = sorted(sets, key=lambda maps: maps.method != "bayesian")
    figures = [activation.map_figures(guard, source, maps) for maps in sets]
    model = Model(
        maps=first,
        title="",
        meaning="",
        figures=list(zip(*figures, strict=True)) if len(sets) > 1 else figures,
        tables=activation.map_tables(guard, source, first),
        lines=summary_lines(guard, source, first),
    )
    leads = activation.leads(first, source.result.maps)
    return ContrastPart(heading(first), definition(source.record, first), leads, [model])


def _fields(source: Source) -> Markup:
    fits = [("", name, own.model) for name, own in source.record.structures.items()]
    return diagnostics.field_table(source, fits)
