"""Reading a BIDS Stats Model. Whatever it asks for is honoured, refused or warned of."""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from bids_app.design.contrasts import merge_contrasts, weighted_sum
from bids_app.design.instructions import (
    checked_list,
    checked_object,
    refuse,
)
from bids_app.design.nodes import ENTITIES, INTERCEPT, LEVELS, Filter, Node, is_among, read_node
from bids_app.errors import DataError, UsageError, suggestion
from bids_app.formats.text import read_json
from bids_app.glm.contrasts import Contrast
from bids_app.inputs.discovery.selection import Query, parse_query
from bids_app.settings import HRFS


@dataclass(frozen=True)
class StatsModel:
    path: Path
    input: Query
    run: Node
    later: tuple[Node, ...]
    hrf: str | None
    digest: str  # of the run node's regressors, which must be the same for a whole group

    @property
    def datasets(self) -> tuple[Node, ...]:
        return tuple(node for node in self.later if node.level == "dataset")

    @property
    def contrasts(self) -> tuple[Contrast, ...]:
        """The Run node's listed contrasts, and those that later nodes make of its contrasts."""
        return self.run.contrasts + tuple(c for node in self.later for c in node.derived)

    @property
    def pools_sessions(self) -> bool:
        """Whether a node combines or compares sessions, which must then be one analysis."""
        if self.later:
            return any(node.spans("session") for node in self.later)
        return self.run.spans("session")

    @property
    def joins_tasks(self) -> bool:
        """Whether a participant's tasks are combined or compared, and must be one analysis."""
        joins = (n.spans("task") and (n.level != "dataset" or n.derived) for n in self.later)
        needs_each = (n for n in self.later if n.level == "dataset" or n.compares_runs)
        return any(joins) and all(node.spans("task") for node in needs_each)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the model asks for that is not done."""
        return tuple(warning for node in (self.run, *self.later) for warning in node.warnings)

    def check_apart(self, entity: str, labels: Collection[str | None]) -> None:
        """Refuse to pool these tasks or sessions, which are being fitted apart."""
        pooling = [node for node in (self.run, *self.later) if node.spans(entity)]
        if pooling and len(labels) > 1:
            raise refuse(
                f"{self.path}, node {pooling[0].name!r}",
                f"it would pool the {entity}s {', '.join(sorted(map(str, labels)))}, which "
                f"are fitted apart. To analyse each by itself instead, add {entity!r} to its "
                f"GroupBy, or choose one with --{entity}-label. To fit them as one, have a Subject "
                f"node, and no {entity!r} in any later GroupBy.",
            )


def read_stats_model(path: Path) -> StatsModel:
    try:
        content = read_json(path, exact_text=True)
    except DataError as error:
        raise UsageError(str(error)) from error
    where = str(path)
    top = checked_object(content, ("Name", "BIDSModelVersion", "Input", "Nodes", "Edges"), where)
    if not str(top.get("BIDSModelVersion", "1.0.0")).startswith("1"):
        raise refuse(where, "only BIDSModelVersion 1 is known.")
    raw_nodes = checked_list(top.get("Nodes", []), f"{where}, Nodes")
    run, *later = _linked([read_node(raw, where) for raw in raw_nodes], top.get("Edges"), where)
    pooling = [sorted(run.group_by)] if run.spans("run") else []
    steps = [vars(step) for step in run.instructions]
    regressors = json.dumps([steps, run.x, *pooling], sort_keys=True)
    return StatsModel(
        path=path,
        input=parse_query(top.get("Input", {}), f"{where}, Input,"),
        run=run,
        later=tuple(later),
        hrf=_one_hrf(run, where),
        digest=hashlib.sha256(regressors.encode()).hexdigest()[:16],
    )


def _linked(nodes: list[Node], edges: object, where: str) -> list[Node]:
    """The nodes from the lowest level up, each with the filters on the way to it."""
    ordered = sorted(nodes, key=lambda node: LEVELS.index(node.level))
    linked = {node.name: node for node in ordered}
    if [node.level for node in nodes].count("run") != 1 or len(linked) < len(nodes):
        raise refuse(where, "the Nodes must have different names, and exactly one be a Run node.")
    path, where = where, f"{where}, Edges"
    chain = [{"Source": one.name, "Destination": other.name} for one, other in pairwise(nodes)]
    sources: dict[str, list[tuple[Node, Filter]]] = {name: [] for name in linked}
    for raw in checked_list(edges or chain, where):
        edge = checked_object(raw, ("Source", "Destination", "Filter"), where)
        ends = [str(edge.get(key)) for key in ("Source", "Destination")]
        if unknown := [name for name in ends if name not in linked]:
            raise refuse(
                where, f"no node is named {unknown[0]!r}. {suggestion(unknown[0], linked)}"
            )
        source, destination = (linked[name] for name in ends)
        if LEVELS.index(source.level) >= LEVELS.index(destination.level):
            raise refuse(
                where,
                f"{ends[0]!r} leads to {ends[1]!r}, which is not at a higher level. Without Edges, "
                "each node leads to the next: list Edges to give one node several successors.",
            )
        sources[destination.name].append((source, _filter(edge.get("Filter", {}), where)))
    for node in ordered[1:]:
        if len(sources[node.name]) != 1:
            raise refuse(where, f"exactly one edge must lead to {node.name!r}.")
        ((source, own),) = sources[node.name]
        at = f"{path}, node {node.name!r}"
        linked[node.name] = _fed(node, linked[source.name], own, ordered[0], at)
    return list(linked.values())


def _filter(raw: object, where: str) -> Filter:
    where = f"{where}, Filter"
    takes = {}
    for key, value in checked_object(raw, raw if isinstance(raw, dict) else (), where).items():
        if key in ENTITIES - {"subject"}:
            raise refuse(where, f"it cannot select by {key}. Do that in the model's Input.")
        values = value if isinstance(value, list) else [value]
        prefix = "sub-" if key == "subject" else ""
        takes[key] = frozenset(str(item).removeprefix(prefix) for item in values)
    return takes


def _fed(node: Node, source: Node, own: Filter, run: Node, where: str) -> Node:
    """A later node with what it gets from its source, through the edge's ``own`` filter."""
    if "subject" not in run.group_by:
        raise refuse(where, "the Run node before it needs 'subject' in its GroupBy.")
    earlier = {key: values for key, values in source.takes.items() if key != "contrast"}
    if (given := source.gives) is not None:
        earlier["contrast"] = given
    takes = earlier | {key: values & earlier.get(key, values) for key, values in own.items()}
    is_compared = source.compares_runs or source.follows_comparison
    offered = {c.name: c for c in (*run.contrasts, *source.known)}
    for name in sorted(own.get("contrast", ())):
        is_given = name in given if given is not None else is_compared or _find(name, offered, run)
        if not is_given:
            choices = given or [*offered, *(x for x in run.x if run.each and x != INTERCEPT)]
            raise refuse(
                where,
                f"a Filter on the way to it names {name!r}, which is no contrast that reaches it. "
                + suggestion(name, sorted(choices)),
            )
    if empty := [key for key, values in takes.items() if not values]:
        raise refuse(where, f"the Filters on the way to it let no {empty[0]} pass.")
    taken = takes.get("contrast")
    if taken is None and not (run.each or is_compared):
        taken = frozenset(c.name for c in run.contrasts if c.test == "t")
    node = replace(
        node,
        takes=takes,
        known=source.known,
        follows_comparison=is_compared,
        takes_sessions=source.level == "session",
    )
    if "contrast" not in node.group_by and not is_compared:
        names = {name.removeprefix("contrast.") for name in node.x}
        found = (_find(name, offered, run) and (not taken or name in taken) for name in names)
        if names and (node.x == ("contrast",) or all(found)):
            return _over_contrasts(node, offered, run, where)
    if "contrast" not in node.group_by and (taken is None or len(taken) > 1):
        raise refuse(
            where,
            "it would pool different contrasts as if they were repeats of one, which surfbayes "
            "cannot do. A node can take each by itself, with 'contrast' in its GroupBy, or weigh "
            "them, with nothing but their names in X.",
        )
    if node.compares_runs and is_compared:
        raise refuse(where, "surfbayes cannot compare what another node has compared already.")
    if node.compares_runs and taken is not None:
        return replace(node, takes=takes | {"contrast": taken})
    return node


def _find(name: str, listed: Mapping[str, Contrast], run: Node) -> Contrast | None:
    """A listed contrast, or the dummy contrast of one of the Run node's columns."""
    if name not in listed and name != INTERCEPT and is_among(name, run.x) and run.is_contrast(name):
        return Contrast(name, name, ({name: 1.0},), run.each_test)
    return listed.get(name)


def _over_contrasts(node: Node, listed: Mapping[str, Contrast], run: Node, where: str) -> Node:
    """A node whose X is its incoming contrasts: its own are sums of those, in each participant."""
    if node.formula or any(
        (s.name, s.inputs) != ("Factor", ("contrast",)) for s in node.instructions
    ):
        raise refuse(
            where,
            "a node that weighs contrasts can have no Formula, and no other step than a "
            "Factor of 'contrast'.",
        )
    derived = []
    for contrast in node.contrasts:
        rows = []
        for row in contrast.rows:
            total: dict[str, float] = {}
            for name, weight in row.items():
                part = _find(name.removeprefix("contrast."), listed, run)
                if part is None or part.test != "t":
                    raise refuse(where, f"{name!r} is no t contrast of the nodes before it.")
                for column, own in part.weights.items():
                    total[column] = total.get(column, 0) + weight * own
            rows.append({column: w for column, w in total.items() if abs(w) > 1e-12})
        if not any(rows):
            raise refuse(where, f"the contrast {contrast.name!r} is zero: its terms cancel.")
        derived.append(weighted_sum(contrast.name, [row for row in rows if row], contrast.test))
    if node.each and node.each_test == "F":
        raise refuse(where, "list the F contrasts of a node that weighs contrasts in Contrasts.")
    passed = [name.removeprefix("contrast.") for name in node.x if node.is_contrast(name)]
    takes = node.takes | {"contrast": frozenset([*passed, *(c.name for c in derived)])}
    if any(name == "contrast" or "*" in name or "?" in name for name in passed):
        del takes["contrast"]
    made = merge_contrasts(derived)
    # What is left to the node is the mean of each.
    return replace(
        node,
        group_by=node.group_by | {"contrast"},
        instructions=(),
        x=(INTERCEPT,),
        contrasts=(),
        each=("*",),
        takes=takes,
        derived=made,
        known=node.known + made,
    )


def _one_hrf(run: Node, where: str) -> str | None:
    steps = [step for step in run.instructions if step.name == "Convolve"]
    used = sorted({step.arguments.get("Model", "spm").casefold() for step in steps})
    if len(used) > 1 or not set(used) <= set(HRFS):
        raise refuse(
            where,
            f"the response function must be {' or '.join(HRFS)}, and the same for all regressors; "
            f"got {', '.join(used)}.",
        )
    return used[0] if used else None
