"""One node of a BIDS Stats Model."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from fractions import Fraction
from typing import Any

from bids_app.design.contrasts import merge_contrasts, weighted_sum
from bids_app.design.instructions import (
    ACROSS_ROWS,
    Instruction,
    checked_list,
    checked_names,
    checked_object,
    read_instructions,
    refuse,
    response_arguments,
)
from bids_app.errors import suggestion
from bids_app.glm.contrasts import Contrast

INTERCEPT = "1"
LEVELS = ("run", "session", "subject", "dataset")
_NODE_KEYS = ("Level", "Name", "GroupBy", "Transformations", "Model", "Contrasts", "DummyContrasts")
_MODEL_KEYS = ("Type", "X", "Formula", "HRF", "Options", "Software")
_OPTIONS = (
    "HighPassFilterCutoffHz",
    "LowPassFilterCutoffHz",
    "ReplaceVariables",
    "Mask",
    "Aggregate",
)
_DUMMY_LISTS = ("Contrasts", "Conditions", "ConditionList")  # the last two are from drafts
ENTITIES = frozenset({"subject", "session", "task", "run", "acquisition", "direction", "space"})
# A Dataset node may also be grouped by columns of participants.tsv.
_GROUPS = {
    "run": ENTITIES,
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
    each_test: str = "t"
    warnings: tuple[str, ...] = ()
    derived: tuple[Contrast, ...] = ()  # what it makes of earlier contrasts, as weights on fields
    known: tuple[Contrast, ...] = ()  # those, and the ones that were derived on the way to it
    follows_comparison: bool = False  # whether a node on the way to it compares runs
    takes_sessions: bool = False  # whether its inputs are sessions, and not runs

    @property
    def compares_runs(self) -> bool:
        """Whether it does more with a participant's runs or sessions than take their mean."""
        are_means = all((c.rows, c.test) == (({INTERCEPT: 1},), "t") for c in self.contrasts)
        is_mean = self.x == (INTERCEPT,) and are_means and self.each_test == "t"
        return self.level in ("session", "subject") and not is_mean

    def spans(self, entity: str) -> bool:
        """Whether it takes runs that differ in ``entity`` together, so that the result changes.

        A Run node does so only for a step such as Demean, and not if it is grouped by run.
        """
        if self.level != "run":
            return entity not in self.group_by
        has_pooling = any(step.name in ACROSS_ROWS for step in self.instructions)
        return has_pooling and not self.group_by & {"run", entity}

    @property
    def gives(self) -> frozenset[str] | None:
        """The contrasts that it passes on; None for all, or if only the data can tell."""
        taken = self.takes.get("contrast")
        if not self.compares_runs:
            return taken
        if taken is None or self.each:
            return None
        return frozenset(f"{name}_{c.name}" for name in taken for c in self.contrasts)

    def is_contrast(self, column: str) -> bool:
        return is_among(column, self.each)

    @property
    def split_by(self) -> list[str]:
        """The columns of participants.tsv whose every level is fitted by itself."""
        return sorted(self.group_by - ENTITIES - {"contrast"})


def is_among(name: str, patterns: Collection[str]) -> bool:
    return name in patterns or any(fnmatchcase(name, pattern) for pattern in patterns)


def read_node(raw: object, source: str) -> Node:
    given = checked_object(raw, _NODE_KEYS, f"{source}, Nodes")
    level, name = str(given.get("Level")).casefold(), str(given.get("Name", given.get("Level")))
    where = f"{source}, node {name!r}"
    if level not in LEVELS:
        raise refuse(where, f"Level must be Run, Session, Subject or Dataset; got {level!r}.")
    group_by = frozenset(checked_names(given.get("GroupBy", []), f"{where}, GroupBy"))
    _check_groups(group_by, level, where)
    model = checked_object(given.get("Model", {}), _MODEL_KEYS, f"{where}, Model")
    _check_model(model, level, where)
    x = checked_names(model.get("X", []), f"{where}, X")
    x = tuple(INTERCEPT if column == "intercept" else column for column in x)
    if level != "dataset" and "Formula" in model:
        x = _sum_of_names(model.pop("Formula"), where)
    if not x and "Formula" not in model:
        raise refuse(where, "its Model needs X, the list of regressors.")
    instructions = read_instructions(given.get("Transformations", {}), where)
    if "HRF" in model:
        step = _convolution(model["HRF"], f"{where}, HRF")
        instructions += (step,)
        both = [n for n in (*x, *step.inputs) if is_among(n, x) and is_among(n, step.inputs)]
        x += tuple(f"{name}_{kind}" for name in dict.fromkeys(both) for kind in step.derivatives)
    contrasts, each, each_test = _contrasts(given, _columns(x, level, model), where)
    options = checked_object(model.get("Options", {}), _OPTIONS, f"{where}, Options")
    node = Node(
        level=level,
        name=name,
        group_by=group_by,
        instructions=instructions,
        x=x,
        formula=model.get("Formula"),
        high_pass=_high_pass(options, level, f"{where}, Options"),
        contrasts=contrasts,
        each=each,
        each_test=each_test,
        warnings=_without(options, where),
    )
    if level != "run" and any(step.name == "Convolve" for step in instructions):
        raise refuse(where, "only a Run node can convolve.")
    return node


def _columns(x: tuple[str, ...], level: str, model: dict[str, Any]) -> tuple[str, ...]:
    """Patterns of the names that a contrast may use. Levels are not known until the data are."""
    if "Formula" in model or (level != "run" and {"session", "task", "contrast"} & set(x)):
        return ("*",)
    if level in ("session", "subject"):
        return (*x, *(f"{name}.*" for name in x if name.isidentifier()))
    return x


def _sum_of_names(formula: str, where: str) -> tuple[str, ...]:
    """The X that a Formula such as ``1 + gain + loss`` stands for."""
    terms = [term.strip() for term in formula.strip().removeprefix("~").split("+")]
    if not all(re.fullmatch(r"[\w.]+|`[^`]+`", term) for term in terms):
        raise refuse(
            where,
            "below the Dataset level, surfbayes takes a Formula only if it is a sum of names. Make "
            "the other terms with Transformations, and list them in X.",
        )
    names = [term.strip("`") for term in terms if term not in ("0", INTERCEPT)]
    return tuple(names if "0" in terms else [INTERCEPT, *names])


def _check_groups(group_by: frozenset[str], level: str, where: str) -> None:
    known = group_by & ENTITIES if level == "dataset" else group_by
    if unknown := sorted(known - _GROUPS[level]):
        raise refuse(where, f"a {level.capitalize()} node cannot have {unknown[0]!r} in GroupBy.")
    if level in ("session", "subject") and "subject" not in group_by:
        raise refuse(
            where,
            "it would pool participants, which only a Dataset node can do here. If each "
            "is meant to be taken alone, add 'subject' to its GroupBy.",
        )


def _check_model(model: dict[str, Any], level: str, where: str) -> None:
    types = ("glm", "meta") if level in ("session", "subject") else ("glm",)
    kind = str(model.get("Type", "glm")).casefold()
    if (level, kind) == ("dataset", "meta"):
        raise refuse(
            where,
            "surfbayes cannot honour a Type of meta across participants. Its group models are "
            "chosen with --group-model, for a node of Type glm.",
        )
    if kind not in types:
        raise refuse(where, f"Type must be {' or '.join(types)}; got {model['Type']!r}.")
    if not isinstance(model.get("Formula", ""), str):
        raise refuse(where, "a Formula must be text.")
    # The other entries of Software are, by the standard, addressed to other programs.
    software = model.get("Software", {})
    if not isinstance(software, dict) or any(
        k.casefold() == "surfbayes" and v for k, v in software.items()
    ):
        raise refuse(where, "surfbayes takes its own settings as options, not under Software.")


def _without(options: dict[str, Any], where: str) -> tuple[str, ...]:
    """Warnings of the Options that a fit can do without. The others are refused."""
    warnings = []
    if options.get("ReplaceVariables"):
        raise refuse(
            where, "surfbayes cannot honour ReplaceVariables: all vertices have one design."
        )
    if options.get("Aggregate", "none") != "none":
        raise refuse(where, "surfbayes cannot honour Aggregate: it fits vertices, not regions.")
    if mask := options.get("Mask"):
        query = checked_object(mask, mask if isinstance(mask, dict) else (), f"{where}, Mask")
        labels = {key: checked_names(query.get(key, []), where) for key in query.keys() - {"space"}}
        if labels not in ({"desc": ("brain",), "suffix": ("mask",)}, {"suffix": ("mask",)}):
            raise refuse(
                where,
                "surfbayes cannot honour this Mask. It fits all grey matter, so it takes only the "
                "brain mask.",
            )
    if cutoff := options.get("LowPassFilterCutoffHz"):
        warnings.append(
            f"{where}: the low-pass filter of {cutoff} Hz is not applied. The noise model needs "
            "the high frequencies, and whitening would undo the filter."
        )
    return tuple(warnings)


def _high_pass(options: dict[str, Any], level: str, where: str) -> float | None:
    key = "HighPassFilterCutoffHz"
    if (cutoff := options.get(key)) is None:
        return None
    if level != "run":
        raise refuse(where, f"surfbayes cannot honour {key!r} here: only a Run node has series.")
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


def _test(given: dict[str, Any], default: str, where: str) -> str:
    # Type is the name that drafts of the standard gave to Test.
    test = str(given.get("Test", given.get("Type", default)))
    if test.casefold() not in ("t", "f", "pass"):
        raise refuse(where, f"Test must be t, F or pass; got {test!r}.")
    return "F" if test.casefold() == "f" else "t"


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
    names = checked_names(given.get("ConditionList", []), where)
    names = tuple(INTERCEPT if name == "intercept" else name for name in names)
    listed = checked_list(given.get("Weights", []), where)
    matrix = listed if listed and isinstance(listed[0], list) else [listed]
    test = _test(given, "F" if len(matrix) > 1 else "t", where)
    if test == "t" and len(matrix) > 1:
        raise refuse(
            where, f"it has {len(matrix)} rows of Weights, but only an F test takes several."
        )
    values = [[_weight(item, where) for item in checked_list(row, where)] for row in matrix]
    fits = all(len(set(names)) == len(names) == len(row) for row in values)
    if "Name" not in given or not any(map(any, values)) or not fits:
        raise refuse(where, "it needs a Name, and one weight for each name in its ConditionList.")
    rows = [{n: w for n, w in zip(names, row, strict=True) if w} for row in values if any(row)]
    return weighted_sum(str(given["Name"]), rows, test)


def _contrasts(
    node: dict[str, Any], x: tuple[str, ...], where: str
) -> tuple[tuple[Contrast, ...], tuple[str, ...], str]:
    """The listed contrasts, the patterns of columns that are each one too, and their test."""
    listed = checked_list(node.get("Contrasts", []), f"{where}, Contrasts")
    contrasts = [_contrast(raw, f"{where}, contrast") for raw in listed]
    each, test = [] if contrasts else ["*"], "t"
    if "DummyContrasts" in node:
        at = f"{where}, DummyContrasts"
        dummy = checked_object(node["DummyContrasts"], ("Test", "Type", *_DUMMY_LISTS), at)
        test = _test(dummy, "t", at)
        names = [name for key in _DUMMY_LISTS for name in checked_names(dummy.get(key, []), at)]
        each = [name for name in names or ["*"] if "*" in name or "?" in name]
        for name in (name for name in names if name not in each):
            column = INTERCEPT if name == "intercept" else name
            contrasts.append(
                Contrast("intercept" if column == INTERCEPT else name, name, ({column: 1.0},), test)
            )
    for contrast in contrasts:
        for name in contrast.fields:
            if not is_among(name, x):
                raise refuse(
                    where,
                    f"the contrast {contrast.name!r} names {name!r}, which is not in X. "
                    + suggestion(name, x),
                )
    return merge_contrasts(contrasts), tuple(each), test
