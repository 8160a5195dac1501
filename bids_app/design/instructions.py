"""A Stats Model's transformations, checked before any of them is applied."""

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bids_app.errors import UsageError, suggestion
from bids_app.glm.regressors import DERIVATIVES

_NUMBER, _NAMES = (int, float), (str, list)
_ATTRIBUTES = ("amplitude", "value", "onset", "duration")
# What each transformation takes besides Input and Output: a type, or the values allowed.
_ARGUMENTS: dict[str, dict[str, Any]] = {
    "And": {},
    "Assign": {"Target": str, "InputAttr": _ATTRIBUTES, "TargetAttr": _ATTRIBUTES},
    "Convolve": {"Model": str, "Derivative": bool, "Dispersion": bool, "FirDelays": list},
    "Copy": {},
    "Delete": {},
    "Demean": {},
    "DropNA": {},
    "Factor": {
        "Constraint": ("none", "drop_one", "mean_zero"),
        "RefLevel": (str, int, float),
        "Sep": str,
    },
    "Filter": {"Query": str, "By": _NAMES},
    "Lag": {"Shift": _NUMBER, "Order": int, "Mode": str, "Constant": _NUMBER, "Difference": bool},
    "Not": {},
    "Or": {},
    "Orthogonalize": {"Other": _NAMES},
    "Product": {},
    "Rename": {},
    "Replace": {"Replace": dict, "Attribute": _ATTRIBUTES},
    "Resample": {"SamplingRate": (int, float, str)},
    "Scale": {"Demean": bool, "Rescale": bool, "ReplaceNa": ("off", "before", "after")},
    "Select": {},
    "Split": {"By": _NAMES},
    "Sum": {"Weights": list},
    "Threshold": {"Threshold": _NUMBER, "Binarize": bool, "Above": bool, "Signed": bool},
    "ToDense": {"SamplingRate": (int, float, str)},
}
# These give each row a value that depends on the other rows.
ACROSS_ROWS = ("Demean", "Lag", "Orthogonalize", "Scale")
COMBINING = ("And", "Or", "Product", "Sum")
_REQUIRED = {
    "Assign": "Target",
    "Filter": "Query",
    "Orthogonalize": "Other",
    "Replace": "Replace",
    "Split": "By",
} | dict.fromkeys((*COMBINING, "Copy", "Rename"), "Output")
# Every transformation takes these.
_COMMON: dict[str, Any] = {
    "Groupby": _NAMES,
    "OutputPrefix": str,
    "OutputSuffix": str,
    "Dense": bool,
}
# As in pybids, a list gives these one value for each input.
_FOR_EACH_INPUT = (
    "Assign",
    "Factor",
    "Filter",
    "Lag",
    "Replace",
    "Resample",
    "Scale",
    "Threshold",
    "ToDense",
)
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda values, allowed: values.isin(allowed),
    ast.NotIn: lambda values, allowed: ~values.isin(allowed),
}
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    list: "a list in square brackets",
    dict: "an object in braces",
}
_LONGEST_QUERY = 2000


@dataclass(frozen=True)
class Instruction:
    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    arguments: dict[str, Any]

    @property
    def derivatives(self) -> list[str]:
        """The kinds that a Convolve step asks for."""
        return [kind for kind in DERIVATIVES if self.arguments.get(kind.capitalize())]


def refuse(where: str, problem: str) -> UsageError:
    return UsageError(f"{where}: {problem}")


def checked_object(raw: object, keys: Collection[str], where: str) -> dict[str, Any]:
    """A JSON object that has no key but these, without its nulls and its Description."""
    if not isinstance(raw, dict):
        raise refuse(where, f"expected an object in braces; got {raw!r}.")
    given = {key: value for key, value in raw.items() if value is not None and key != "Description"}
    for key in given:
        if key not in keys:
            choices = suggestion(key, keys) if keys else "Remove it."
            raise refuse(where, f"surfbayes cannot honour {key!r}. {choices}")
    return given


def checked_list(raw: object, where: str) -> list[Any]:
    if not isinstance(raw, list):
        raise refuse(where, f"expected a list in square brackets; got {raw!r}.")
    return raw


def checked_names(raw: object, where: str) -> tuple[str, ...]:
    """One name or a list of them. The intercept, 1, is given as "1"."""
    items = raw if isinstance(raw, list) else [raw]
    if not all(isinstance(item, str) or item == 1 for item in items):
        raise refuse(where, f"expected names in quotes; got {raw!r}.")
    return tuple(item if isinstance(item, str) else "1" for item in items)


def _fits(value: object, expected: Any) -> bool:
    if isinstance(expected, tuple) and isinstance(expected[0], str):
        return value in expected
    if isinstance(value, float) and not math.isfinite(value):
        return False
    return isinstance(value, expected) and isinstance(value, bool) == (expected is bool)


def _unquoted(value: object, expected: Any) -> Any:
    """A flag or a number that was typed in quotes, as published models have "True"."""
    if isinstance(value, str) and expected is bool:
        return {"true": True, "false": False}.get(value.strip().casefold(), value)
    if isinstance(value, str) and expected in (int, _NUMBER):
        with suppress(ValueError):
            number = float(value)
            return int(number) if number.is_integer() else number
    return value


def _wanted(expected: Any) -> str:
    """What an argument takes, in words."""
    kinds = expected if isinstance(expected, tuple) else (expected,)
    if isinstance(kinds[0], str):
        return f"one of {', '.join(kinds)}"
    return " or ".join(_KINDS[kind] for kind in kinds if not (kind is int and float in kinds))


def response_arguments(model: str) -> dict[str, Any]:
    """Convolve's arguments for a name such as spm, or spm + derivative + dispersion."""
    name, *rest = (part.strip().casefold() for part in model.split("+"))
    if not set(rest) <= set(DERIVATIVES):
        return {"Model": model}
    return {"Model": name} | {kind.capitalize(): True for kind in rest}


def _spelled(raw: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """pybids takes TargetAttr and target_attr alike."""
    known = {key.casefold(): key for key in keys}
    return {known.get(key.replace("_", "").casefold(), key): value for key, value in raw.items()}


def _instructions(raw: object, where: str) -> list[Instruction]:
    """One step, or one for each input if each has arguments of its own."""
    typed = str(_spelled(raw, ["Name"]).get("Name")) if isinstance(raw, dict) else ""
    names = {known.casefold(): known for known in _ARGUMENTS}
    name = names.get(typed.casefold().removesuffix("_"))
    if name is None or not isinstance(raw, dict):
        cause = (
            "pybids cannot run it either." if typed == "Group" else suggestion(typed, _ARGUMENTS)
        )
        raise refuse(where, f"surfbayes cannot honour {typed!r}. {cause}")
    where, allowed = f"{where} ({name})", _ARGUMENTS[name] | _COMMON
    keys = ["Name", "Input", "Output", *allowed]
    given = checked_object(_spelled(raw, keys), keys, where)
    is_named = given.get("OutputPrefix") or given.get("OutputSuffix")
    for key in ("Input", _REQUIRED.get(name, "Input")):
        if not given.get(key) and not (key == "Output" and is_named and name not in COMBINING):
            raise refuse(where, f"it needs {key}.")
    inputs, outputs = (checked_names(given.get(key, []), where) for key in ("Input", "Output"))
    if name in COMBINING and len(outputs) != 1:
        raise refuse(where, "it takes one Output.")
    arguments = {key: value for key, value in given.items() if key in allowed}
    listed = [
        key
        for key, value in arguments.items()
        if name in _FOR_EACH_INPUT and isinstance(value, list) and allowed[key] is not _NAMES
    ]
    if not listed:
        return [Instruction(name, inputs, outputs, _checked(name, arguments, where))]
    for key in (*listed, *(["Output"] if outputs else [])):
        if len(outputs if key == "Output" else arguments[key]) != len(inputs):
            raise refuse(where, f"{key} must have one value for each Input.")
    own = [arguments | {key: arguments[key][i] for key in listed} for i in range(len(inputs))]
    return [
        Instruction(name, inputs[i : i + 1], outputs[i : i + 1], _checked(name, one, where))
        for i, one in enumerate(own)
    ]


def _checked(name: str, given: dict[str, Any], where: str) -> dict[str, Any]:
    allowed = _ARGUMENTS[name] | _COMMON
    arguments: dict[str, Any] = {}
    for key, typed in given.items():
        if typed is None:
            continue
        value = _unquoted(typed, allowed[key])
        is_flag = allowed[key] is bool and value in (0, 1)
        if not (is_flag or _fits(value, allowed[key])):
            raise refuse(where, f"{key} cannot be {value!r}. Write {_wanted(allowed[key])}.")
        arguments[key] = checked_names(value, where) if allowed[key] is _NAMES else value
    if name == "Convolve" and "Model" in arguments:
        arguments |= response_arguments(arguments["Model"])
    if name == "Filter":
        parse_query(arguments.get("Query", ""), where, arguments.get("By", ()))
    return arguments


def read_instructions(raw: object, where: str) -> tuple[Instruction, ...]:
    where = f"{where}, Transformations"
    # Drafts of the standard gave the list alone.
    raw = {"Instructions": raw} if isinstance(raw, list) else raw
    given = checked_object(raw, ("Transformer", "Instructions"), where)
    if given.get("Transformer", "pybids-transforms-v1") != "pybids-transforms-v1":
        raise refuse(where, "the only Transformer that is known is pybids-transforms-v1.")
    items = checked_list(given.get("Instructions", []), where)
    steps = (_instructions(item, f"{where}, step {i + 1}") for i, item in enumerate(items))
    return tuple(step for own in steps for step in own)


Lookup = Callable[[str], pd.Series]


def parse_query(query: str, where: str, by: Collection[str] = ()) -> Callable[[Lookup], pd.Series]:
    """A Filter's comparisons, as a function of the variables. pandas would run it as code.

    The names in ``by`` need no backticks, whatever their characters.
    """
    problem = refuse(
        where,
        f"the Query {query!r} must compare variables with numbers or quoted text, joined by "
        "and, or and not, such as \"gain > 10 and trial_type == 'go'\".",
    )
    # As in pandas, & and | bind less tightly than a comparison, and backticks quote a name.
    quoted: dict[str, str] = {}

    def rewrite(token: re.Match[str]) -> str:
        if token[0].startswith("`") or token[0] in by:
            quoted[f"_quoted_{len(quoted)}"] = token[0].strip("`")
            return list(quoted)[-1]
        return {"&": " and ", "|": " or ", "~": " not "}.get(token[0], token[0])

    try:
        if len(query) > _LONGEST_QUERY or "\\" in query:
            raise problem
        names = [rf"(?<!\w){re.escape(name)}(?![\w.])" for name in sorted(by, key=len)[::-1]]
        text = re.sub("|".join([r"""'[^']*'|"[^"]*"|`[^`]*`|&|\||~""", *names]), rewrite, query)
        return _condition(ast.parse(text.strip(), mode="eval").body, quoted)
    except (SyntaxError, ValueError, TypeError, KeyError, RecursionError, MemoryError) as error:
        raise problem from error


def _condition(node: ast.expr, quoted: Mapping[str, str]) -> Callable[[Lookup], pd.Series]:
    if isinstance(node, ast.BoolOp):
        parts = [_condition(part, quoted) for part in node.values]
        join = operator.and_ if isinstance(node.op, ast.And) else operator.or_
        return lambda lookup: reduce(join, (part(lookup) for part in parts))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        inner = _condition(node.operand, quoted)
        return lambda lookup: ~inner(lookup)
    if not isinstance(node, ast.Compare):
        raise ValueError("not a comparison")
    sides = [_operand(side, quoted) for side in (node.left, *node.comparators)]
    tests = list(zip((_COMPARISONS[type(op)] for op in node.ops), sides, sides[1:], strict=False))
    return lambda lookup: reduce(
        operator.and_, (_compare(test, left(lookup), right(lookup)) for test, left, right in tests)
    )


def _is_text(side: Any) -> bool:
    values = side.dropna() if isinstance(side, pd.Series) else side
    return any(isinstance(v, str) for v in (values if pd.api.types.is_list_like(side) else [side]))


def _compare(test: Callable[[Any, Any], Any], left: Any, right: Any) -> pd.Series:
    empty = any(isinstance(side, pd.Series) and side.isna().all() for side in (left, right))
    if not empty and _is_text(left) != _is_text(right):
        raise TypeError("the Query compares text with a number")
    if isinstance(right, list) and test in (operator.eq, operator.ne):
        test = _COMPARISONS[ast.In if test is operator.eq else ast.NotIn]  # as in pandas
    result = test(left, right)
    if not isinstance(result, pd.Series):
        raise TypeError("the Query has a comparison with no variable in it")
    return result


def _operand(node: ast.expr, quoted: Mapping[str, str]) -> Callable[[Lookup], Any]:
    path = node
    while isinstance(path, ast.Attribute):
        path = path.value
    if isinstance(path, ast.Name):
        # trial_type.go is one name here, not an attribute.
        name = ast.unparse(node)
        return lambda lookup: lookup(quoted.get(name, name))
    if isinstance(node, ast.BinOp):
        combine = _ARITHMETIC[type(node.op)]
        left, right = _operand(node.left, quoted), _operand(node.right, quoted)
        # As numbers, so that text cannot be repeated into a huge string.
        return lambda lookup: combine(np.float64(1) * left(lookup), np.float64(1) * right(lookup))
    value = ast.literal_eval(node)
    return lambda _: value
