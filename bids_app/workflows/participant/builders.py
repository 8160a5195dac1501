"""The graph of one participant's analysis. Whatever OUTPUT_DIR already holds is left out of it."""

from collections.abc import Iterator
from pathlib import Path

from nipype.pipeline.engine import Node, Workflow

from bids_app.design.contrasts import on_common_scale
from bids_app.workflows import memory
from bids_app.workflows.interfaces.design import SettleDesign
from bids_app.workflows.interfaces.fitting import PerRunFits, SetDraws, StructureMaps
from bids_app.workflows.interfaces.inputs import BIDSInputs
from bids_app.workflows.interfaces.maps import atlas_port
from bids_app.workflows.interfaces.unfitted import nth_or_note
from bids_app.workflows.interfaces.volumes import CheckAlignment
from bids_app.workflows.interfaces.write_participant import KeepResults, WriteParticipant
from bids_app.workflows.nodes import (
    Source,
    feed,
    gather,
    gather_into,
    identifier,
    ports,
    step_node,
)
from bids_app.workflows.participant.arguments import FittedStructure
from bids_app.workflows.participant.fits import (
    about,
    init_classical_wf,
    init_fit_wf,
    init_series_wf,
)
from bids_app.workflows.participant.plan import ParticipantPlan
from bids_app.workflows.participant.volumes import init_volumes_wf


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
        _add_analysis(workflow, plan, write)
    workflow.connect([
        (inputnode, write, [("output_dir", "output_dir")]),
        (write, outputnode, [("record_file", "record_file"), ("map_files", "map_files")]),
    ])  # fmt: skip
    return workflow


def _add_analysis(workflow: Workflow, plan: ParticipantPlan, write: Node) -> None:
    bids_inputs = step_node(BIDSInputs(plan=plan), "bids_inputs")
    series_wfs, structure_wfs = {}, {}
    for target in plan.targets:
        sizes = memory.Sizes.of(plan.series, plan.record, target)
        series_wf = init_series_wf(plan.series, target, sizes, with_series=plan.needs_series)
        structure_wf = init_structure_wf(plan, target, sizes)
        workflow.connect([
            (bids_inputs, series_wf, [
                (f"{target.structure}_bold_files", "inputnode.bold_files"),
                ("surface_files", "inputnode.surface_files"),
            ]),
            (series_wf, structure_wf, [
                ("outputnode.structure_file", "inputnode.structure_file"),
                ("outputnode.series_files", "inputnode.series_files"),
            ]),
        ])  # fmt: skip
        series_wfs[target], structure_wfs[target] = series_wf, structure_wf

    if plan.needs_series:
        settle = step_node(SettleDesign(arguments=plan.series), "settle_design", sizes.run_gb)
        own = [series_wf for target, series_wf in series_wfs.items() if not target.common]
        gather_into(workflow, own, "series_files", settle, "series_files")
        gather_into(workflow, own, "structure_file", settle, "structure_files")
        workflow.connect(settle, "design_file", write, "design_file")
        for structure_wf in structure_wfs.values():
            workflow.connect(settle, "design_file", structure_wf, "inputnode.design_file")
        if plan.analysis.volume_runs:
            _add_volumes(workflow, plan, list(series_wfs.values()), write)
    else:
        write.inputs.design_file = str(plan.design_file)
        if plan.alignment_file:
            write.inputs.alignment_file = str(plan.alignment_file)
    gather_into(workflow, series_wfs.values(), "structure_file", write, "structure_files")
    gather_into(workflow, structure_wfs.values(), "fit_files", write, "fit_files")
    gather_into(workflow, structure_wfs.values(), "maps_files", write, "maps_files")


def _add_volumes(
    workflow: Workflow, plan: ParticipantPlan, series_wfs: list[Workflow], write: Node
) -> None:
    analysis = plan.series.analysis
    volumes_wf, paths = init_volumes_wf(analysis), analysis.volume_runs.values()
    step = CheckAlignment(analysis=analysis, bold_files=list(map(str, paths)))
    check = step_node(step, "check_alignment", max(map(memory.volume_gb, paths)))
    bids_inputs, settle = map(workflow.get_node, ("bids_inputs", "settle_design"))
    workflow.connect([
        (bids_inputs, volumes_wf, [("surface_files", "inputnode.surface_files")]),
        (bids_inputs, check, [("surface_files", "surface_files")]),
        (volumes_wf, check, [
            ("outputnode.series_files", "series_files"),
            ("outputnode.ribbon_files", "ribbon_files"),
        ]),
        (settle, check, [("design_file", "design_file")]),
        (check, write, [("alignment_file", "alignment_file")]),
    ])  # fmt: skip
    for own in series_wfs:
        workflow.connect(volumes_wf, "outputnode.series_files", own, "inputnode.sampled_files")


def init_structure_wf(
    plan: ParticipantPlan, target: FittedStructure, sizes: memory.Sizes
) -> Workflow:
    """One structure of an analysis, from its series to its fits and maps.

    Inputs
    ------
    structure_file, series_files
        From ``init_series_wf``. Stored fits need no series.
    design_file
        From ``SettleDesign``.

    Outputs
    -------
    fit_files
        The Bayesian fits, then any classical ones: each of the runs combined, then of single runs.
    maps_files
        The maps and tables of each fit that has some.
    """
    workflow = Workflow(identifier(target.label, "wf"))
    inputnode = ports("inputnode", "structure_file", "series_files", "design_file")
    outputnode = ports("outputnode", "fit_files", "maps_files")
    workflow.add_nodes([inputnode])
    fits = _add_fits(workflow, plan, target, sizes)
    maps: list[Source] = []
    for method, run, source in [] if target.common else _fits_to_map(plan, target, fits):
        step = StructureMaps(
            method=method,
            run=run,
            fit_fingerprint=plan.maps.fits[method],
            contrasts=[on_common_scale(own, plan.design.peaks) for own in plan.maps.contrasts],
            activation=plan.maps.activation,
            mask=plan.maps.mask,
            structures=len(plan.analysis.structures),
            about=about(run, target),
            **atlas_port(plan.maps.atlas, target.structure),
        )
        node = step_node(step, identifier(method, "maps", run), sizes.maps_gb(method))
        workflow.connect(inputnode, "structure_file", node, "structure_file")
        feed(workflow, source, node, "fit_file")
        maps.append((node, "maps_file"))
    every_fit = [source for own in fits.values() for source in own]
    for port, sources in (("fit_files", every_fit), ("maps_files", maps)):
        workflow.connect(gather(workflow, port, sources), "out", outputnode, port)
    return workflow


def _add_fits(
    workflow: Workflow, plan: ParticipantPlan, target: FittedStructure, sizes: memory.Sizes
) -> dict[str, list[Source | Path]]:
    """Add what makes the fits that are not stored, and return where each method's come from."""
    names = {method: list(plan.fits(target, method).values()) for method in plan.maps.fits}
    fits = {
        method: [_stored_fit(workflow, plan, name, sizes) for name in own]
        for method, own in names.items()
    }
    whole, *alone = names["bayesian"]
    fitting = []
    if whole not in plan.stored:
        fitting.append(init_fit_wf(plan.bayesian, target, sizes))
        fits["bayesian"][0] = fitting[-1], "outputnode.fit_file"
    if not plan.stored.issuperset(alone):
        node = step_node(PerRunFits(about=target.label), "per_run_fits", sizes.fit_gb * len(alone))
        feed(workflow, fits["bayesian"][0], node, "fit_file")
        fits["bayesian"][1:] = [(node, ("fit_files", nth_or_note, n)) for n in range(len(alone))]
    if plan.classical and not plan.stored.issuperset(names["classical"]):
        count = len(names["classical"])
        fitting.append(init_classical_wf(plan.classical, target, sizes, per_run=count > 1))
        port = "outputnode.fit_files"
        fits["classical"] = [(fitting[-1], (port, nth_or_note, n)) for n in range(count)]
    for fit_wf in fitting:
        for port in ("structure_file", "series_files", "design_file"):
            workflow.connect(workflow.get_node("inputnode"), port, fit_wf, f"inputnode.{port}")
    return fits


def _stored_fit(
    workflow: Workflow, plan: ParticipantPlan, name: str, sizes: memory.Sizes
) -> Source | Path:
    if name not in plan.other_draws:
        return plan.folder / name
    step = SetDraws(fit_file=str(plan.folder / name), draws=plan.maps.draws)
    node = step_node(step, identifier("set_draws", name), sizes.fit_gb)
    workflow.add_nodes([node])
    return node, "fit_file"


def _fits_to_map(
    plan: ParticipantPlan, target: FittedStructure, fits: dict[str, list[Source | Path]]
) -> Iterator[tuple[str, str, Source | Path]]:
    """The method, the run label and the source of each fit that gets maps."""
    labels = plan.series.labels(target)
    for method, (whole, *alone) in fits.items():
        sources = {"": whole} if plan.maps.combined else {}
        if plan.maps.per_run:
            sources |= zip(labels, alone or [whole], strict=True)
        yield from ((method, run, source) for run, source in sources.items())
