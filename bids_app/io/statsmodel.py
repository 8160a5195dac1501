"""Reading a BIDS Stats Model. Whatever it asks for is either honoured or refused."""

import hashlib
import json
import math
from dataclasses import dataclass
from fnmatch import fnmatchcase
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any

from bids_app.errors import DataError, UsageError, suggestion
from bids_app.io.contrasts import Contrast, merge_contrasts
from bids_app.io.instructions import (
    Instruction,
    checked_list,
    checked_names,
    checked_object,
    read_instructions,
    refuse,
)
from bids_app.io.selection import Query, parse_query
from bids_app.io.text import read_json
from bids_app.settings import HRFS

INTERCEPT = "1"
_LEVELS = ("run", "session", "subject", "dataset")
_NODE_KEYS = ("Level", "Name", "GroupBy", "Transformations", "Model", "Contrasts", "DummyContrasts")
_MODEL_KEYS = ("Type", "X", "Formula", "HRF", "Options", "Software")
# For each level, what it must be grouped by, and what it may also be grouped by.
_GROUPS = {
    "run": ({"subject"}, {"run", "session", "task", "acquisition", "direction"}),
    "session": ({"subject"}, {"contrast", "session", "task"}),
    "subject": ({"subject"}, {"contrast", "session", "task"}),
    "dataset": (set(), {"contrast", "session", "task"}),
}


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
    every_column: bool  # DummyContrasts without a list: each column is a contrast


@dataclass(frozen=True)
class StatsModel:
    path: Path
    input: Query
    run: Node
    later: tuple[Node, ...]
    hrf: str | None
    digest: str  # of the run node's regressors, which must be the same for a whole group

    @property
    def dataset(self) -> Node | None:
        return next((node for node in self.later if node.level == "dataset"), None)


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
    nodes = _chain([_node(raw, where) for raw in raw_nodes], top.get("Edges"), where)
    run = nodes[0]
    for node in nodes[1:]:
        if "contrast" not in node.group_by and (run.every_column or len(run.contrasts) > 1):
            problem = "it would pool different contrasts. Add 'contrast' to its GroupBy."
            raise refuse(f"{where}, node {node.name!r}", problem)
    regressors = json.dumps([[vars(step) for step in run.instructions], run.x], sort_keys=True)
    return StatsModel(
        path=path,
        input=parse_query(top.get("Input", {}), f"{where}, Input,"),
        run=run,
        later=tuple(nodes[1:]),
        hrf=_one_hrf(run, where),
        digest=hashlib.sha256(regressors.encode()).hexdigest()[:16],
    )


def _chain(nodes: list[Node], edges: object, where: str) -> list[Node]:
    """The nodes in order, if they form one chain up the levels."""
    ordered = sorted(nodes, key=lambda node: _LEVELS.index(node.level)) if edges else nodes
    levels = [_LEVELS.index(node.level) for node in ordered]
    if levels[:1] != [0] or any(low >= high for low, high in pairwise(levels)):
        raise refuse(
            where,
            "the Nodes must be one Run node, then at most one each of Session, Subject and "
            "Dataset. Give each further Dataset node a model file, and run the group level for it.",
        )
    if edges:
        where = f"{where}, Edges"
        given = [
            checked_object(e, ("Source", "Destination"), where) for e in checked_list(edges, where)
        ]
        links = sorted((str(edge.get("Source")), str(edge.get("Destination"))) for edge in given)
        if links != sorted(pairwise(node.name for node in ordered)):
            raise refuse(
                where, "each node must lead to the one at the next level, and to no other."
            )
    return ordered


def _node(raw: object, source: str) -> Node:
    given = checked_object(raw, _NODE_KEYS, f"{source}, Nodes")
    level, name = str(given.get("Level")).casefold(), str(given.get("Name", given.get("Level")))
    where = f"{source}, node {name!r}"
    if level not in _LEVELS:
        raise refuse(where, f"Level must be Run, Session, Subject or Dataset; got {level!r}.")
    needed, optional = _GROUPS[level]
    group_by = frozenset(checked_names(given.get("GroupBy", []), f"{where}, GroupBy"))
    if not needed <= group_by <= needed | optional:
        raise refuse(
            where,
            f"GroupBy must {'have subject, and may ' if needed else ''}have only "
            f"{', '.join(sorted(optional))}; got {sorted(group_by)}.",
        )
    model = checked_object(given.get("Model", {}), _MODEL_KEYS, f"{where}, Model")
    _check_model(model, level, where)
    x = checked_names(model.get("X", []), f"{where}, X")
    x = tuple(INTERCEPT if column == "intercept" else column for column in x)
    if not x and "Formula" not in model:
        raise refuse(where, "its Model needs X, the list of regressors.")
    instructions = read_instructions(given.get("Transformations", {}), where)
    if "HRF" in model:
        instructions += (_convolution(model["HRF"], f"{where}, HRF"),)
    contrasts, every_column = _contrasts(given, x if "Formula" not in model else ("*",), where)
    node = Node(
        level=level,
        name=name,
        group_by=group_by,
        instructions=instructions,
        x=x,
        formula=model.get("Formula"),
        high_pass=_high_pass(model.get("Options", {}), level, f"{where}, Options"),
        contrasts=contrasts,
        every_column=every_column,
    )
    if level != "run" and any(step.name == "Convolve" for step in instructions):
        raise refuse(where, "only a Run node can convolve.")
    is_mean = x == (INTERCEPT,) and all(c.weights == {INTERCEPT: 1} for c in contrasts)
    if level in ("session", "subject") and (instructions or not is_mean):
        raise refuse(
            where,
            "it can only combine runs, with X as [1]. Put contrasts between conditions in the Run "
            "node, and compare visits with --paired.",
        )
    return node


def _check_model(model: dict[str, Any], level: str, where: str) -> None:
    types = ("glm", "meta") if level in ("session", "subject") else ("glm",)
    if model.get("Type", "glm") not in types:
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
    """Model.HRF, as the transformation that does the same."""
    given = checked_object({} if raw is None else raw, ("Variables", "Model", "Parameters"), where)
    if given.get("Parameters") or not given.get("Variables"):
        raise refuse(where, "it takes Variables and a Model, and no Parameters.")
    variables = checked_names(given["Variables"], where)
    return Instruction("Convolve", variables, (), {"Model": str(given.get("Model", "spm"))})


def _one_hrf(run: Node, where: str) -> str | None:
    steps = [step for step in run.instructions if step.name == "Convolve"]
    used = sorted({step.arguments.get("Model", "spm").casefold() for step in steps})
    if len(used) > 1 or not set(used) <= set(HRFS):
        raise refuse(
            where,
            f"the response function must be {' or '.join(HRFS)}, and the same for all regressors; "
            f"got {', '.join(used)}. For derivatives, give Convolve Derivative or Dispersion.",
        )
    return used[0] if used else None


def _check_test(given: dict[str, Any], where: str) -> None:
    if given.get("Test", "t") not in ("t", "pass"):
        raise refuse(
            where,
            f"a Test of {given['Test']!r} cannot be honoured, as each map is of one weighted sum. "
            "Use t contrasts.",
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
    given = checked_object(raw, ("Name", "ConditionList", "Weights", "Test"), where)
    where = f"{where}, {given.get('Name')!r}"
    _check_test(given, where)
    names = checked_names(given.get("ConditionList", []), where)
    values = [_weight(item, where) for item in checked_list(given.get("Weights", []), where)]
    if "Name" not in given or not any(values) or not len(set(names)) == len(names) == len(values):
        raise refuse(where, "it needs a Name, and one weight for each name in its ConditionList.")
    weights = {
        INTERCEPT if n == "intercept" else n: w for n, w in zip(names, values, strict=True) if w
    }
    expression = " + ".join(f"{weight:.12g} * {name}" for name, weight in weights.items())
    return Contrast(str(given["Name"]), expression.replace("+ -", "- "), weights)


def _contrasts(
    node: dict[str, Any], x: tuple[str, ...], where: str
) -> tuple[tuple[Contrast, ...], bool]:
    listed = checked_list(node.get("Contrasts", []), f"{where}, Contrasts")
    contrasts = [_contrast(raw, f"{where}, contrast") for raw in listed]
    every_column = not contrasts
    if "DummyContrasts" in node:
        at = f"{where}, DummyContrasts"
        dummy = checked_object(node["DummyContrasts"], ("Test", "Contrasts", "Conditions"), at)
        _check_test(dummy, at)
        # Conditions is the name that drafts of the standard gave to the list.
        names = checked_names(dummy.get("Contrasts", []), at) + checked_names(
            dummy.get("Conditions", []), at
        )
        every_column = not names
        for name in names:
            column = INTERCEPT if name == "intercept" else name
            contrasts.append(
                Contrast("intercept" if column == INTERCEPT else name, name, {column: 1.0})
            )
    for contrast in contrasts:
        for name in contrast.weights:
            if name not in x and not any(fnmatchcase(name, pattern) for pattern in x):
                raise refuse(
                    where,
                    f"the contrast {contrast.name!r} names {name!r}, which is not in X. "
                    + suggestion(name, x),
                )
    return merge_contrasts(contrasts), every_column
