"""The graphs that bring one structure's series to it, and fit them by each method."""

from nipype.pipeline.engine import Workflow

from bids_app.geometry.structure import SUBCORTEX
from bids_app.workflows import memory
from bids_app.workflows.interfaces.fitting import ClassicalFits, FitSpatialModel, RunGLM
from bids_app.workflows.interfaces.series import Resample, Surfaces
from bids_app.workflows.nodes import Source, gather, identifier, nth, ports, step_node
from bids_app.workflows.participant.arguments import (
    BayesianArguments,
    ClassicalArguments,
    FitArguments,
    FittedStructure,
    SeriesArguments,
)


def about(run: str, target: FittedStructure) -> str:
    return ", ".join(filter(None, (run, target.label)))


def init_series_wf(
    arguments: SeriesArguments, target: FittedStructure, sizes: memory.Sizes, *, with_series: bool
) -> Workflow:
    """Build a structure, and bring each run to it. Series that lie there pass straight through.

    Inputs
    ------
    bold_files
        A CIFTI, GIFTI or NIfTI series for each run that has the structure.
    sampled_files
        From ``init_volumes_wf``, if those are NIfTI series.
    surface_files
        The meshes, spheres and masks that the analysis rests on.

    Outputs
    -------
    structure_file
        What the model is fitted on, and what its maps are drawn on.
    series_files
        Time x location, for each run. Only ``with_series``.
    """
    workflow = Workflow(identifier(target.label, "series_wf"))
    inputnode = ports("inputnode", "bold_files", "sampled_files", "surface_files")
    outputnode = ports("outputnode", "structure_file", "series_files")
    step = Surfaces(
        analysis=arguments.analysis,
        structure=target.structure,
        settings=arguments.surface,
        common=target.common,
        about=target.label,
    )
    surfaces = step_node(step, "surfaces", memory.SURFACE_GB)
    workflow.connect([
        (inputnode, surfaces, [("bold_files", "bold_files"), ("surface_files", "surface_files")]),
        (surfaces, outputnode, [("structure_file", "structure_file")]),
    ])  # fmt: skip
    if not with_series:
        return workflow
    analysis, port = arguments.analysis, "bold_files"
    positions = list(range(len(arguments.runs(target))))
    if analysis.is_from_volume(target.structure):
        port = "sampled_files"
        positions = [list(analysis.volume_runs).index(run) for run in arguments.runs(target)]
    is_resampled = target.common or (arguments.surface.resample and target.structure != SUBCORTEX)
    series: list[Source] = []
    for position, run in zip(positions, arguments.labels(target), strict=True):
        source: Source = inputnode, (port, nth, position)
        if is_resampled:
            step = Resample(about=about(run, target))
            node = step_node(step, identifier("resample", run), sizes.run_gb)
            workflow.connect(surfaces, "structure_file", node, "structure_file")
            workflow.connect(*source, node, "series_file")
            source = node, "series_file"
        series.append(source)
    workflow.connect(gather(workflow, "series_files", series), "out", outputnode, "series_files")
    return workflow


def init_fit_wf(
    arguments: BayesianArguments, target: FittedStructure, sizes: memory.Sizes
) -> Workflow:
    """Reduce each run to its evidence, and fit the spatial model to all the runs.

    Inputs
    ------
    series_files
        Time x location, for each run that has the structure.
    design_file
        From ``SettleDesign``.
    structure_file
        From ``Surfaces``.

    Outputs
    -------
    fit_file
        A stored fit, which ``load_fit`` opens.
    """
    workflow, series = Workflow("fit_wf"), arguments.series
    inputnode = ports("inputnode", "series_files", "design_file", "structure_file")
    outputnode = ports("outputnode", "fit_file")
    evidence: list[Source] = []
    for position, number in enumerate(series.runs(target)):
        run = series.analysis.runs[number]
        step = RunGLM(
            run=number,
            settings=arguments.noise[number],
            source=str(run.series[target.structure]),
            about=about(run.label, target),
            **_ar_map(arguments, target),
        )
        run_glm = step_node(step, identifier("run_glm", run.label), sizes.run_gb)
        workflow.connect([
            (inputnode, run_glm, [
                (("series_files", nth, position), "series_file"),
                ("design_file", "design_file"),
                ("structure_file", "structure_file"),
            ]),
        ])  # fmt: skip
        evidence.append((run_glm, "evidence_file"))
    step = FitSpatialModel(
        settings=arguments.model,
        streams=series.streams(target),
        record=arguments.record,
        about=target.label,
    )
    spatial_fit = step_node(step, "spatial_fit", sizes.fit_gb)
    workflow.connect([
        (gather(workflow, "evidence_files", evidence), spatial_fit, [("out", "evidence_files")]),
        (inputnode, spatial_fit, [("structure_file", "structure_file")]),
        (spatial_fit, outputnode, [("fit_file", "fit_file")]),
    ])  # fmt: skip
    return workflow


def init_classical_wf(
    arguments: ClassicalArguments, target: FittedStructure, sizes: memory.Sizes, *, per_run: bool
) -> Workflow:
    """Fit the classical GLM to smoothed series. The inputs are those of ``init_fit_wf``.

    Outputs
    -------
    fit_files
        The stored fit of the runs combined, then with ``per_run`` that of each.
    """
    workflow, series = Workflow("classical_wf"), arguments.series
    inputnode = ports("inputnode", "series_files", "design_file", "structure_file")
    outputnode = ports("outputnode", "fit_files")
    step = ClassicalFits(
        settings=[arguments.noise[number] for number in series.runs(target)],
        runs=series.runs(target),
        fwhm=arguments.fwhm,
        seed=arguments.seed,
        per_run=per_run,
        streams=series.streams(target),
        record=arguments.record,
        about=target.label,
        **_ar_map(arguments, target),
    )
    classical_fits = step_node(step, "classical_fits", sizes.classical_gb)
    workflow.connect([
        (inputnode, classical_fits, [
            ("series_files", "series_files"),
            ("design_file", "design_file"),
            ("structure_file", "structure_file"),
        ]),
        (classical_fits, outputnode, [("fit_files", "fit_files")]),
    ])  # fmt: skip
    return workflow


def _ar_map(arguments: FitArguments, target: FittedStructure) -> dict[str, str]:
    path = arguments.ar_maps.get(target.structure)
    return {"ar_map_file": str(path)} if path else {}
