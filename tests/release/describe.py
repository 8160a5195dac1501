"""What a program can depend on, as plain data that can be compared between releases."""

import inspect
import json

from bids_app.cli.parser import build_parser


def flags():
    """Each spelling of each option, with what it takes."""
    return {
        flag: {"dest": action.dest, "nargs": action.nargs, "choices": list(action.choices or ())}
        for action in build_parser()._actions
        for flag in action.option_strings
    }


def members(value):
    """Each public attribute of an object, with its parameters if it can be called."""
    found = ((name, getattr(value, name)) for name in dir(value) if not name.startswith("_"))
    return {name: parameters(member) if callable(member) else None for name, member in found}


def parameters(function):
    """Each parameter's name, kind and default, in order."""
    return [
        [name, one.kind.name, "required" if one.default is one.empty else repr(one.default)]
        for name, one in inspect.signature(function).parameters.items()
    ]


def outputs(folder):
    """Each file's name, with its keys if it is JSON and its columns if it is a table."""
    found = {}
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder).as_posix()
        if path.is_file() and not name.startswith(("logs/", "work/")):
            found[name] = []
            if path.suffix == ".json":
                found[name] = sorted(set(_keys(json.loads(path.read_text()))))
            elif path.suffix == ".tsv":
                found[name] = path.read_text().splitlines()[0].split("\t")
    return found


def _keys(content, prefix=""):
    if isinstance(content, list):
        for item in content:
            yield from _keys(item, prefix)
    elif isinstance(content, dict):
        for key, value in content.items():
            yield prefix + key
            if key not in ("Sources", "Contents"):  # their keys are paths and digests
                yield from _keys(value, f"{prefix}{key}/")
