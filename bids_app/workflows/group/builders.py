"""The graph of one group analysis."""

from nipype.pipeline.engine import Workflow

from bids_app.derivatives.names import structure_label
from bids_app.design.contrasts import on_common_scale
from bids_app.workflows import memory
from bids_app.workflows.group.plan import GroupPlan
from bids_app.workflows.interfaces.group import GROUP_MODELS, GroupStructure
from bids_app.workflows.interfaces.inputs import GroupInputs
from bids_app.workflows.interfaces.maps import atlas_ports
from bids_app.workflows.interfaces.prevalence import CountActive
from bids_app.workflows.interfaces.write_group import WriteGroup
from bids_app.workflows.nodes import Source, gather, gather_into, identifier, ports, step_node


def init_group_wf(plan: GroupPlan) -> Workflow:
    """One task's group models, from the participants' stored fits to the results in OUTPUT_DIR.

    Inputs
    ------
    record_files
        The participants' records, in the order of the plan's sources, to which it is set.
    output_dir
        The derivative dataset to write into. It is set to the plan's.

    Outputs
    -------
    record_file
        The group's record.
    map_files
        Its CIFTI or GIFTI maps.
    """
    workflow, record = Workflow(identifier(plan.name, "wf")), plan.record
    inputnode = ports("inputnode", "record_files", "output_dir")
    inputnode.inputs.trait_set(record_files=record.sources, output_dir=str(plan.request.output_dir))
    outputnode = ports("outputnode", "record_file", "map_files")
    step = GroupInputs(
        structures=list(record.structures),
        fingerprints=record.fingerprints.fits,
        classical="classical" in record.models,
    )
    group_inputs = step_node(step, "group_inputs")
    step = WriteGroup(
        record=record, contrasts=list(plan.contrasts), bids_dir=str(plan.request.bids_dir)
    )
    write = step_node(step, "write", memory.WRITE_GB)
    workflow.connect([
        (inputnode, group_inputs, [("record_files", "record_files")]),
        (inputnode, write, [("record_files", "record_files"), ("output_dir", "output_dir")]),
        (write, outputnode, [("record_file", "record_file"), ("map_files", "map_files")]),
    ])  # fmt: skip
    structures = {name: init_group_structure_wf(plan, name) for name in record.structures}
    for name, structure_wf in structures.items():
        workflow.connect([
            (inputnode, structure_wf, [("record_files", "inputnode.record_files")]),
            (group_inputs, structure_wf, [
                (f"{name}_fit_files", "inputnode.fit_files"),
                (f"{name}_classical_files", "inputnode.classical_files"),
                (f"{name}_structure_files", "inputnode.structure_files"),
            ]),
        ])  # fmt: skip
    gather_into(workflow, structures.values(), "structure_file", write, "structure_files")
    gather_into(workflow, structures.values(), "maps_files", write, "maps_files")
    return workflow


def init_group_structure_wf(plan: GroupPlan, structure: str) -> Workflow:
    """Every group model of one structure, and its prevalence.

    Inputs
    ------
    record_files, fit_files, classical_files, structure_files
        One for each participant and session, with each participant's together.

    Outputs
    -------
    structure_file
        The participants' mean shape, mask and AR coefficients.
    maps_files
        The maps and tables of each model, and the prevalence.
    """
    label, record = structure_label(structure), plan.record
    workflow = Workflow(identifier(label, "wf"))
    inputnode = ports(
        "inputnode", "record_files", "fit_files", "classical_files", "structure_files"
    )
    outputnode = ports("outputnode", "structure_file", "maps_files")
    members = {
        "participants": record.participants,
        "session_weights": [list(weights) for weights in plan.session_weights],
        "about": label,
    }
    mean = step_node(GroupStructure(**members), "mean_structure", memory.SURFACE_GB)
    workflow.connect([
        (inputnode, mean, [("fit_files", "fit_files"), ("structure_files", "structure_files")]),
        (mean, outputnode, [("structure_file", "structure_file")]),
    ])  # fmt: skip

    asked = members | {
        "structures": len(record.structures),
        **atlas_ports(plan.atlas, plan.request.atlas is not None, structure),
        "settings": plan.request.model,
        "activation": plan.request.activation,
    }
    scaled = [on_common_scale(contrast, record.regressor_peaks) for contrast in plan.contrasts]
    steps = [
        GROUP_MODELS[model](design=plan.design, contrasts=scaled, **asked)
        for model in record.models
    ]
    count = CountActive(contrasts=list(plan.contrasts), peaks=record.regressor_peaks, **asked)
    maps: list[Source] = []
    for step in (*steps, count):
        mem_gb = memory.group_gb(step.title, record, structure, len(plan.design.terms))
        node = step_node(step, step.title, mem_gb)
        fits = "classical_files" if step.title == "classical" else "fit_files"
        workflow.connect(inputnode, fits, node, "fit_files")
        workflow.connect(mean, "structure_file", node, "structure_file")
        maps.append((node, "maps_file"))
    workflow.connect(inputnode, "record_files", workflow.get_node("prevalence"), "record_files")
    workflow.connect(gather(workflow, "maps_files", maps), "out", outputnode, "maps_files")
    return workflow
