"""The graph of one group analysis."""

from nipype.pipeline.engine import Node, Workflow

from bids_app.derivatives.group.earlier import is_current
from bids_app.derivatives.group.prevalence import Criteria, batches
from bids_app.derivatives.names import structure_label
from bids_app.workflows import memory
from bids_app.workflows.group.plan import GroupPlan
from bids_app.workflows.interfaces.base import Step
from bids_app.workflows.interfaces.group import GROUP_MODELS, GroupInputs, GroupStructure
from bids_app.workflows.interfaces.maps import atlas_port
from bids_app.workflows.interfaces.prevalence import CountActive, Prevalence
from bids_app.workflows.interfaces.write_group import KeepGroup, WriteGroup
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
    is_kept = is_current(plan.request.output_dir, record)
    if is_kept:
        write = step_node(KeepGroup(record=record), "keep")
    else:
        bids_dir, contrasts = str(plan.request.bids_dir), list(plan.contrasts.typed)
        step = WriteGroup(record=record, contrasts=contrasts, bids_dir=bids_dir)
        write = step_node(step, "write", memory.WRITE_GB)
    workflow.connect([
        (inputnode, write, [("record_files", "record_files"), ("output_dir", "output_dir")]),
        (write, outputnode, [("record_file", "record_file"), ("map_files", "map_files")]),
    ])  # fmt: skip
    if not is_kept:
        _add_structures(workflow, plan, inputnode, write)
    return workflow


def _add_structures(workflow: Workflow, plan: GroupPlan, inputnode: Node, write: Node) -> None:
    group_inputs = step_node(GroupInputs(record=plan.record), "group_inputs")
    workflow.connect(inputnode, "record_files", group_inputs, "record_files")
    structures = {name: init_group_structure_wf(plan, name) for name in plan.record.structures}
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


def init_group_structure_wf(plan: GroupPlan, structure: str) -> Workflow:
    """Every group model of one structure, and its prevalence.

    Inputs
    ------
    record_files, fit_files, classical_files, structure_files
        One for each fit of each row of the design, in turn.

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
    shared = {"rows": list(plan.rows), "about": label}
    mean = step_node(GroupStructure(**shared), "mean_structure", memory.SURFACE_GB)
    workflow.connect([
        (inputnode, mean, [("fit_files", "fit_files"), ("structure_files", "structure_files")]),
        (mean, outputnode, [("structure_file", "structure_file")]),
    ])  # fmt: skip

    def add(step: Step, name: str) -> Node:
        """A node that reads the participants' fits, on the group's structure."""
        mem_gb = memory.group_gb(name, record, structure, len(plan.design.terms))
        node, fits = step_node(step, name, mem_gb), "classical" if name == "classical" else "fit"
        workflow.connect([
            (inputnode, node, [(f"{fits}_files", "fit_files"), ("structure_files",) * 2]),
            (mean, node, [("structure_file", "structure_file")]),
        ])  # fmt: skip
        return node

    request, scaled = plan.request, list(plan.contrasts.scaled)
    maps: list[Source] = []
    for model in record.models:
        step = GROUP_MODELS[model](
            design=plan.design,
            contrasts=scaled,
            settings=request.model,
            activation=request.activation,
            structures=len(record.structures),
            mask=plan.mask,
            **atlas_port(plan.atlas, structure),
            **shared,
        )
        workflow.connect(mean, "study_file", node := add(step, model), "study_file")
        maps.append((node, "maps_file"))

    criteria = Criteria(
        plan.contrasts.typed, request.model, request.activation, len(record.structures), plan.mask
    )
    counts: list[Source] = []
    for number, batch in enumerate(batches(plan.rows, plan.members, criteria)):
        count = add(CountActive(batch=list(batch), criteria=criteria, **shared), f"count_{number}")
        workflow.connect(inputnode, "record_files", count, "record_files")
        counts.append((count, "counts_file"))
    prevalence = step_node(
        Prevalence(contrasts=scaled, structure=structure, **shared), "prevalence"
    )
    workflow.connect(gather(workflow, "counts_files", counts), "out", prevalence, "counts_files")
    maps.append((prevalence, "maps_file"))
    workflow.connect(gather(workflow, "maps_files", maps), "out", outputnode, "maps_files")
    return workflow
