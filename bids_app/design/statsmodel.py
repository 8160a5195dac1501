"""Reading a BIDS Stats Model. Whatever it asks for is either honoured or refused."""

import hashlib
import json
import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any

from bids_app.design.contrasts import merge_contrasts
from bids_app.design.instructions import (
    Instruction,
    checked_list,
    checked_names,
    checked_object,
    read_instructions,
    refuse,
    response_arguments,
)
from bids_app.errors import DataError, UsageError, suggestion
from bids_app.formats.text import read_json
from bids_app.glm.contrasts import Contrast
from bids_app.inputs.discovery.selection import Query, parse_query
from bids_app.settings import HRFS

INTERCEPT = "1"
_LEVELS = ("run", "session", "subject", "dataset")
_NODE_KEYS = ("Level", "Name", "GroupBy", "Transformations", "Model", "Contrasts", "DummyContrasts")
_MODEL_KEYS = ("Type", "X", "Formula", "HRF", "Options", "Software")
_DUMMY_LISTS = ("Contrasts", "Conditions", "ConditionList")  # the last two are from drafts
_ENTITIES = frozenset({"subject", "session", "task", "run", "acquisition", "direction", "space"})
# A Dataset node may also be grouped by columns of participants.tsv.
_GROUPS = {
    "run": _ENTITIES,
    "session": {"subject", "contrast", "session", "task", "space"},
    "subject": {"subject", "contrast", "session", "task", "space"},
    "dataset": {"contrast", "session", "task", "space"},
}

Filter = dict[str, frozenset[str]]  # the contrasts, subjects or covariates' values that may pass


@dataclass(frozen=True)
class Node:
    level: str
    name: str
    group_by: frozenset[str]
    instructions: tuple[Instruction, ...]
    x: tuple[str, ...]
    formula: str | None
    high_pass: float | None  # seconds
    contrasts: tuple[Contrast, ...]
    each: tuple[str, ...]  # patterns: each column that matches one is a contrast too
    takes: Filter = field(default_factory=dict)  # of all the edges that lead to it

    def is_contrast(self, column: str) -> bool:
        return _is_among(column, self.each)

    @property
    def split_by(self) -> list[str]:
        """The columns of participants.tsv whose every level is fitted by itself."""
        return sorted(self.group_by - _ENTITIES - {"contrast"})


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

    def check_apart(self, entity: str, labels: Collection[str | None]) -> None:
        """Refuse to pool these tasks or sessions, which are always fitted apart."""
        pooling = [node for node in self.later if entity not in node.group_by]
        if pooling and len(labels) > 1:
            raise refuse(
                f"{self.path}, node {pooling[0].name!r}",
                f"it would pool the {entity}s {', '.join(sorted(map(str, labels)))}, which "
                f"surfbayes fits apart. Add {entity!r} to its GroupBy, or choose one with "
                f"--{entity}-label.",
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
    run, *later = _linked([_node(raw, where) for raw in raw_nodes], top.get("Edges"), where)
    for node in later:
        _check_inputs(node, run, f"{where}, node {node.name!r}")
    regressors = json.dumps([[vars(step) for step in run.instructions], run.x], sort_keys=True)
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
    ordered = sorted(nodes, key=lambda node: _LEVELS.index(node.level))
    linked = {node.name: node for node in ordered}
    if [node.level for node in nodes].count("run") != 1 or len(linked) < len(nodes):
        raise refuse(where, "the Nodes must have different names, and exactly one be a Run node.")
    where = f"{where}, Edges"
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
        if _LEVELS.index(source.level) >= _LEVELS.index(destination.level):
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
        earlier = linked[source.name].takes
        takes = earlier | {key: values & earlier.get(key, values) for key, values in own.items()}
        linked[node.name] = replace(node, takes=takes)
    return list(linked.values())


def _filter(raw: object, where: str) -> Filter:
    where = f"{where}, Filter"
    takes = {}
    for key, value in checked_object(raw, raw if isinstance(raw, dict) else (), where).items():
        if key in _ENTITIES - {"subject"}:
            raise refuse(where, f"it cannot select by {key}. Do that in the model's Input.")
        values = value if isinstance(value, list) else [value]
        prefix = "sub-" if key == "subject" else ""
        takes[key] = frozenset(str(item).removeprefix(prefix) for item in values)
    return takes


def _check_inputs(node: Node, run: Node, where: str) -> None:
    """A later node must get something, and must keep the Run node's contrasts apart."""
    if "subject" not in run.group_by:
        raise refuse(where, "the Run node before it needs 'subject' in its GroupBy.")
    if empty := [key for key, values in node.takes.items() if not values]:
        raise refuse(where, f"the Filters on the way to it let no {empty[0]} pass.")
    names, taken = [contrast.name for contrast in run.contrasts], node.takes.get("contrast")
    columns = [name for name in run.x if name != INTERCEPT] if run.each else []
    for name in sorted(taken or ()):
        if name not in names and not (_is_among(name, columns) and run.is_contrast(name)):
            raise refuse(
                where,
                f"a Filter on the way to it names {name!r}, which is no contrast of the Run node. "
                + suggestion(name, names + columns),
            )
    several = len(taken) > 1 if taken else run.each or len(names) > 1
    if "contrast" not in node.group_by and several:
        raise refuse(where, "it would pool different contrasts. Add 'contrast' to its GroupBy.")


def _is_among(name: str, patterns: Collection[str]) -> bool:
    return name in patterns or any(fnmatchcase(name, pattern) for pattern in patterns)


def _node(raw: object, source: str) -> Node:
    given = checked_object(raw, _NODE_KEYS, f"{source}, Nodes")
    level, name = str(given.get("Level")).casefold(), str(given.get("Name", given.get("Level")))
    where = f"{source}, node {name!r}"
    if level not in _LEVELS:
        raise refuse(where, f"Level must be Run, Session, Subject or Dataset; got {level!r}.")
    group_by = frozenset(checked_names(given.get("GroupBy", []), f"{where}, GroupBy"))
    _check_groups(group_by, level, where)
    model = checked_object(given.get("Model", {}), _MODEL_KEYS, f"{where}, Model")
    _check_model(model, level, where)
    x = checked_names(model.get("X", []), f"{where}, X")
    x = tuple(INTERCEPT if column == "intercept" else column for column in x)
    if not x and "Formula" not in model:
        raise refuse(where, "its Model needs X, the list of regressors.")
    instructions = read_instructions(given.get("Transformations", {}), where)
    if "HRF" in model:
        step = _convolution(model["HRF"], f"{where}, HRF")
        instructions += (step,)
        both = [n for n in (*x, *step.inputs) if _is_among(n, x) and _is_among(n, step.inputs)]
        x += tuple(f"{name}_{kind}" for name in dict.fromkeys(both) for kind in step.derivatives)
    contrasts, each = _contrasts(given, x if "Formula" not in model else ("*",), where)
    node = Node(
        level=level,
        name=name,
        group_by=group_by,
        instructions=instructions,
        x=x,
        formula=model.get("Formula"),
        high_pass=_high_pass(model.get("Options", {}), level, f"{where}, Options"),
        contrasts=contrasts,
        each=each,
    )
    if level != "run" and any(step.name == "Convolve" for step in instructions):
        raise refuse(where, "only a Run node can convolve.")
    is_mean = x == (INTERCEPT,) and all(c.weights == {INTERCEPT: 1} for c in contrasts)
    if level in ("session", "subject") and (instructions or not is_mean):
        raise refuse(
            where,
            "it can only combine runs, with X as [1]. Put contrasts between conditions in the Run "
            "node, and compare sessions with --paired.",
        )
    return node


def _check_groups(group_by: frozenset[str], level: str, where: str) -> None:
    known = group_by & _ENTITIES if level == "dataset" else group_by
    if unknown := sorted(known - _GROUPS[level]):
        raise refuse(where, f"a {level.capitalize()} node cannot have {unknown[0]!r} in GroupBy.")
    if level in ("session", "subject") and "subject" not in group_by:
        raise refuse(where, "it would pool participants. Add 'subject' to its GroupBy.")


def _check_model(model: dict[str, Any], level: str, where: str) -> None:
    types = ("glm", "meta") if level in ("session", "subject") else ("glm",)
    if str(model.get("Type", "glm")).casefold() not in types:
        raise refuse(where, f"Type must be {' or '.join(types)}; got {model['Type']!r}.")
    if "Formula" in model and (level != "dataset" or not isinstance(model["Formula"], str)):
        raise refuse(
            where, "only a Dataset node can have a Formula, as text. List regressors in X."
        )
    # The other entries of Software are, by the standard, addressed to other programs.
    software = model.get("Software", {})
    if not isinstance(software, dict) or any(
        k.casefold() == "surfbayes" and v for k, v in software.items()
    ):
        raise refuse(where, "surfbayes takes its own settings as options, not under Software.")


def _high_pass(raw: object, level: str, where: str) -> float | None:
    key = "HighPassFilterCutoffHz"
    cutoff = checked_object(raw, [key] if level == "run" else [], where).get(key)
    if cutoff is None:
        return None
    if isinstance(cutoff, bool) or not isinstance(cutoff, int | float) or not 0 < cutoff < 1:
        raise refuse(where, f"{key} must be a frequency in hertz, such as 0.008; got {cutoff!r}.")
    return 1 / cutoff


def _convolution(raw: object, where: str) -> Instruction:
    """Model.HRF, as a Convolve step that passes over what has been convolved in the same way."""
    given = checked_object({} if raw is None else raw, ("Variables", "Model", "Parameters"), where)
    if given.get("Parameters") or not given.get("Variables"):
        raise refuse(where, "it takes Variables and a Model, and no Parameters.")
    variables = checked_names(given["Variables"], where)
    arguments = response_arguments(str(given.get("Model", "spm")))
    return Instruction("Convolve", variables, (), arguments | {"Once": True})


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


def _check_test(given: dict[str, Any], where: str) -> None:
    # Type is the name that drafts of the standard gave to Test.
    if (test := given.get("Test", given.get("Type", "t"))) not in ("t", "pass"):
        raise refuse(
            where,
            f"a Test of {test!r} cannot be honoured, as each map is of one weighted sum. Remove "
            "it, or give each of its rows as a t contrast.",
        )


def _weight(raw: object, where: str) -> float:
    try:
        is_ratio = isinstance(raw, str) and "/" in raw
        weight = float(Fraction(str(raw).replace(" ", ""))) if is_ratio else float(str(raw))
    except (ValueError, ZeroDivisionError, OverflowError):
        weight = math.nan
    if not math.isfinite(weight):
        raise refuse(where, f'a weight must be a number or a fraction such as "1/3"; got {raw!r}.')
    return weight


def _contrast(raw: object, where: str) -> Contrast:
    given = checked_object(raw, ("Name", "ConditionList", "Weights", "Test", "Type"), where)
    where = f"{where}, {given.get('Name')!r}"
    _check_test(given, where)
    names = checked_names(given.get("ConditionList", []), where)
    listed = checked_list(given.get("Weights", []), where)
    is_one_row = len(listed) == 1 and isinstance(listed[0], list)
    values = [_weight(item, where) for item in (listed[0] if is_one_row else listed)]
    if "Name" not in given or not any(values) or not len(set(names)) == len(names) == len(values):
        raise refuse(where, "it needs a Name, and one weight for each name in its ConditionList.")
    weights = {
        INTERCEPT if n == "intercept" else n: w for n, w in zip(names, values, strict=True) if w
    }
    expression = " + ".join(f"{weight:.12g} * {name}" for name, weight in weights.items())
    return Contrast(str(given["Name"]), expression.replace("+ -", "- "), (weights,))


def _contrasts(
    node: dict[str, Any], x: tuple[str, ...], where: str
) -> tuple[tuple[Contrast, ...], tuple[str, ...]]:
    listed = checked_list(node.get("Contrasts", []), f"{where}, Contrasts")
    contrasts = [_contrast(raw, f"{where}, contrast") for raw in listed]
    each = [] if contrasts else ["*"]
    if "DummyContrasts" in node:
        at = f"{where}, DummyContrasts"
        dummy = checked_object(node["DummyContrasts"], ("Test", "Type", *_DUMMY_LISTS), at)
        _check_test(dummy, at)
        names = [name for key in _DUMMY_LISTS for name in checked_names(dummy.get(key, []), at)]
        each = [name for name in names or ["*"] if "*" in name or "?" in name]
        for name in (name for name in names if name not in each):
            column = INTERCEPT if name == "intercept" else name
            contrasts.append(
                Contrast("intercept" if column == INTERCEPT else name, name, ({column: 1.0},))
            )
    for contrast in contrasts:
        for name in contrast.weights:
            if not _is_among(name, x):
                raise refuse(
                    where,
                    f"the contrast {contrast.name!r} names {name!r}, which is not in X. "
                    + suggestion(name, x),
                )
    return merge_contrasts(contrasts), tuple(each)
