"""The graph that reads an analysis's volumes."""

from nipype.pipeline.engine import Workflow

from bids_app.derivatives.names import structure_label
from bids_app.inputs.analysis import Analysis
from bids_app.workflows import memory
from bids_app.workflows.interfaces.volumes import Ribbon, SampleVolume
from bids_app.workflows.nodes import Source, gather, identifier, ports, step_node


def init_volumes_wf(analysis: Analysis) -> Workflow:
    """Read each run that is a NIfTI series once, for all the structures that are taken from it.

    Inputs
    ------
    surface_files
        The meshes, spheres, masks and labels that the analysis rests on.

    Outputs
    -------
    series_files
        For each of the analysis's ``volume_runs``, every structure's series.
    ribbon_files
        For each hemisphere that is sampled from the volumes, its weights.
    """
    workflow, volumes = Workflow("volumes_wf"), analysis.volume_runs
    inputnode = ports("inputnode", "surface_files")
    outputnode = ports("outputnode", "series_files", "ribbon_files")
    shared = {"analysis": analysis, "bold_files": list(map(str, volumes.values()))}
    ribbons: list[Source] = []
    for hemi in filter(analysis.is_from_volume, analysis.hemispheres):
        step = Ribbon(structure=hemi, about=structure_label(hemi), **shared)
        node = step_node(step, identifier("ribbon", hemi), memory.RIBBON_GB)
        workflow.connect(inputnode, "surface_files", node, "surface_files")
        ribbons.append((node, "ribbon_file"))
    ribbon_files = gather(workflow, "ribbon_files", ribbons)
    series: list[Source] = []
    for number, path in volumes.items():
        label = analysis.runs[number].label
        step = SampleVolume(bold_file=str(path), about=label, **shared)
        node = step_node(step, identifier("sample_volume", label), memory.volume_gb(path))
        workflow.connect(inputnode, "surface_files", node, "surface_files")
        workflow.connect(ribbon_files, "out", node, "ribbon_files")
        series.append((node, "series_file"))
    workflow.connect(ribbon_files, "out", outputnode, "ribbon_files")
    workflow.connect(gather(workflow, "series_files", series), "out", outputnode, "series_files")
    return workflow
