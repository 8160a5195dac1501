"""The graph of one participant's analysis. Whatever OUTPUT_DIR already holds is left out of it."""

from pathlib import Path

from nipype.pipeline.engine import Workflow

from bids_app.workflows import memory
from bids_app.workflows.interfaces.fitting import PerRunFits
from bids_app.workflows.interfaces.inputs import BIDSInputs
from bids_app.workflows.interfaces.maps import Maps
from bids_app.workflows.interfaces.series import Surfaces
from bids_app.workflows.interfaces.write_participant import KeepResults, WriteParticipant
from bids_app.workflows.nodes import Source, feed, gather, identifier, nth, ports, step_node
from bids_app.workflows.participant.arguments import Target
from bids_app.workflows.participant.fits import (
    about,
    init_classical_wf,
    init_fit_wf,
    init_series_wf,
)
from bids_app.workflows.participant.plan import ParticipantPlan


def init_participant_wf(plan: ParticipantPlan) -> Workflow:
    """One participant's runs of one task, from their files to the results in OUTPUT_DIR.

    Inputs
    ------
    output_dir
        The derivative dataset to write into. It is set to the plan's.

    Outputs
    -------
    record_file
        The analysis's record, which the group level and the report read.
    map_files
        Its CIFTI or GIFTI maps.
    """
    workflow = Workflow(identifier(*plan.record.names.file("wf").split("_")))
    inputnode = ports("inputnode", "output_dir")
    inputnode.inputs.output_dir = str(plan.request.output_dir)
    outputnode = ports("outputnode", "record_file", "map_files")
    if plan.is_current:
        write = step_node(KeepResults(plan=plan), "keep_results")
    else:
        write = step_node(WriteParticipant(plan=plan), "write", memory.WRITE_GB)
        bids_inputs = step_node(BIDSInputs(plan=plan), "bids_inputs")
        structures = [init_structure_wf(plan, target) for target in plan.targets]
        for target, structure_wf in zip(plan.targets, structures, strict=True):
            workflow.connect([
                (bids_inputs, structure_wf, [
                    (f"{target.structure}_bold_files", "inputnode.bold_files"),
                    ("surface_files", "inputnode.surface_files"),
                    ("design_files", "inputnode.design_files"),
                ]),
            ])  # fmt: skip
        for port, each in (
            ("structure_files", "structure_file"),
            ("fit_files", "fit_files"),
            ("maps_files", "maps_files"),
        ):
            merge = gather(workflow, port, [(own, f"outputnode.{each}") for own in structures])
            workflow.connect(merge, "out", write, port)
    workflow.connect([
        (inputnode, write, [("output_dir", "output_dir")]),
        (write, outputnode, [("record_file", "record_file"), ("map_files", "map_files")]),
    ])  # fmt: skip
    return workflow


def init_structure_wf(plan: ParticipantPlan, target: Target) -> Workflow:
    """One structure of an analysis, from its series to its fits and maps.

    Inputs
    ------
    bold_files
        The series of each run that has the structure.
    surface_files
        The meshes, spheres and masks that the analysis rests on.
    design_files
        The regressors of every run of the analysis.

    Outputs
    -------
    structure_file
        What the model is fitted on, and what its maps are drawn on.
    fit_files
        The Bayesian fits, then any classical ones: each of the runs combined, then of single runs.
    maps_files
        The maps and tables of each fit that has some.
    """
    workflow = Workflow(identifier(target.label, "wf"))
    sizes = memory.Sizes.of(plan.series, plan.record, target)
    inputnode = ports("inputnode", "bold_files", "surface_files", "design_files")
    outputnode = ports("outputnode", "structure_file", "fit_files", "maps_files")
    step = Surfaces(
        analysis=plan.series.analysis,
        structure=target.structure,
        settings=plan.series.surface,
        common=target.common,
        about=target.label,
    )
    surfaces = step_node(step, "surfaces", memory.SURFACE_GB)
    workflow.connect([
        (inputnode, surfaces, [("bold_files", "bold_files"), ("surface_files", "surface_files")]),
        (surfaces, outputnode, [("structure_file", "structure_file")]),
    ])  # fmt: skip
    fits = _add_fits(workflow, plan, target, sizes)

    maps: list[Source] = []
    for method, run, source in [] if target.common else _fits_to_map(plan, target, fits):
        step = Maps(
            method=method,
            run=run,
            fit_fingerprint=plan.maps.fits[method],
            contrasts=list(plan.maps.contrasts),
            activation=plan.maps.activation,
            about=about(run, target),
        )
        node = step_node(step, identifier(method, "maps", run), sizes.maps_gb(method))
        workflow.connect(surfaces, "structure_file", node, "structure_file")
        feed(workflow, source, node, "fit_file")
        maps.append((node, "maps_file"))
    every_fit = [source for own in fits.values() for source in own]
    for port, sources in (("fit_files", every_fit), ("maps_files", maps)):
        workflow.connect(gather(workflow, port, sources), "out", outputnode, port)
    return workflow


def _add_fits(
    workflow: Workflow, plan: ParticipantPlan, target: Target, sizes: memory.Sizes
) -> dict[str, list[Source | Path]]:
    """Add what makes the fits that are not stored, and return where each method's come from."""
    names = {method: list(plan.fits(target, method).values()) for method in plan.maps.fits}
    fits: dict[str, list[Source | Path]] = {
        method: [plan.folder / name for name in own] for method, own in names.items()
    }
    whole, *alone = names["bayesian"]
    fitting = []
    if whole not in plan.stored:
        fitting.append(init_fit_wf(plan.bayesian, target, sizes))
        fits["bayesian"][0] = fitting[-1], "outputnode.fit_file"
    if not plan.stored.issuperset(alone):
        node = step_node(PerRunFits(about=target.label), "per_run_fits", sizes.fit_gb * len(alone))
        feed(workflow, fits["bayesian"][0], node, "fit_file")
        fits["bayesian"][1:] = [(node, ("fit_files", nth, n)) for n in range(len(alone))]
    if plan.classical and not plan.stored.issuperset(names["classical"]):
        count = len(names["classical"])
        fitting.append(init_classical_wf(plan.classical, target, sizes, per_run=count > 1))
        fits["classical"] = [(fitting[-1], ("outputnode.fit_files", nth, n)) for n in range(count)]
    if fitting:
        _connect_series(workflow, init_series_wf(plan.series, target, sizes), fitting)
    return fits


def _connect_series(workflow: Workflow, series_wf: Workflow, fitting: list[Workflow]) -> None:
    inputnode, surfaces = workflow.get_node("inputnode"), workflow.get_node("surfaces")
    workflow.connect([
        (inputnode, series_wf, [
            ("bold_files", "inputnode.bold_files"),
            ("surface_files", "inputnode.surface_files"),
        ]),
        (surfaces, series_wf, [("structure_file", "inputnode.structure_file")]),
    ])  # fmt: skip
    for fit_wf in fitting:
        workflow.connect([
            (inputnode, fit_wf, [("design_files", "inputnode.design_files")]),
            (surfaces, fit_wf, [("structure_file", "inputnode.structure_file")]),
            (series_wf, fit_wf, [("outputnode.series_files", "inputnode.series_files")]),
        ])  # fmt: skip


def _fits_to_map(
    plan: ParticipantPlan, target: Target, fits: dict[str, list[Source | Path]]
) -> list[tuple[str, str, Source | Path]]:
    """The method, the run label and the source of each fit that gets maps."""
    runs = plan.series.labels(target) if plan.maps.per_run else [""]
    return [
        (method, run, source)
        for method, sources in fits.items()
        for run, source in zip(runs, sources[-len(runs) :], strict=True)
    ]
