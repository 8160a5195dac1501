"""Write boutiques/descriptor.json from the command's parser: python scripts/write_descriptor.py"""

import argparse
import json
from pathlib import Path
from typing import Any

from bids_app import errors
from bids_app.cli.main import LEVEL_ALIASES
from bids_app.cli.parser import LEVELS, build_parser
from bids_app.cli.values import absolute_path, atlas_name_or_path

ROOT = Path(__file__).resolve().parents[1]
DESCRIPTOR = ROOT / "boutiques" / "descriptor.json"

# The first five are fixed by the BIDS execution draft; the others by release 0.1.
_IDS = {
    "bids_dir": "InputDataset",
    "output_dir": "OutputLocation",
    "level": "AnalysisLevel",
    "help": "Help",
    "version": "ToolVersion",
    "participant_label": "Participants",
    "session_label": "Sessions",
    "task_label": "Tasks",
    "run_label": "Runs",
}
# The ids that the draft reserves for filters. Each is a second input for the same option.
_RESERVED = {
    "participant_label": "SubjectLabel",
    "session_label": "SessionLabel",
    "task_label": "TaskLabel",
    "run_label": "RunIndex",
}
# To Boutiques a File exists before the run, and these folders need not.
_MADE = ("output_dir", "work_dir")


def _kind(action: argparse.Action) -> dict[str, Any]:
    if action.nargs == 0:
        return {"type": "Flag"}
    if action.type in (absolute_path, atlas_name_or_path) and action.dest not in _MADE:
        return {"type": "File"}
    if action.dest in ("hrf_shift", "denoise"):  # a number, or a word such as "auto"
        return {"type": "String"}
    try:
        example = action.type("1") if callable(action.type) else None
    except argparse.ArgumentTypeError:
        example = None
    if isinstance(example, int | float):
        return {"type": "Number", "integer": isinstance(example, int)}
    return {"type": "String"}


def _spelling(action: argparse.Action) -> dict[str, Any]:
    """How it is typed. A value is joined to its flag, so that it cannot pass for another flag."""
    if not action.option_strings:
        return {"list": True, "max-list-entries": 1} if action.dest == "bids_dir" else {}
    flag = next(flag for flag in action.option_strings if flag.startswith("--"))
    spelling: dict[str, Any] = {"optional": True, "command-line-flag": flag}
    if isinstance(action.nargs, int):
        counts = {"list": True, "min-list-entries": action.nargs, "max-list-entries": action.nargs}
        return spelling | (counts if action.nargs else {})
    if isinstance(action, argparse._AppendAction):
        spelling |= {"list": True, "min-list-entries": 1, "list-separator": f" {flag}="}
    return spelling | {"command-line-flag-separator": "="}


def _input(action: argparse.Action) -> dict[str, Any]:
    choices = (*LEVELS, *LEVEL_ALIASES) if action.dest == "level" else action.choices
    return {
        "id": _IDS.get(action.dest, action.dest.title().replace("_", "")),
        "name": action.dest.replace("_", " "),
        "description": action.help,
        "value-key": f"[{action.dest.upper()}]",
        **_kind(action),
        **_spelling(action),
        **({"value-choices": list(choices)} if choices else {}),
    }


def _inputs(action: argparse.Action) -> list[dict[str, Any]]:
    own = _input(action)
    if not (reserved := _RESERVED.get(action.dest)):
        return [own]
    older = {
        "name": f"{own['name']} (older id)",
        "description": f"the same as {reserved}; labels given under both are all taken",
    }
    return [own | {"id": reserved, "value-key": f"[{reserved.upper()}]"}, own | older]


def describe() -> dict[str, Any]:
    parser, version = build_parser(), (ROOT / "version").read_text().strip()
    actions = sorted(parser._actions, key=lambda action: not action.required)
    inputs = [one for action in actions for one in _inputs(action)]
    failures = (errors.SurfbayesError, *errors.SurfbayesError.__subclasses__())
    codes = {kind.exit_code: kind.__doc__ for kind in failures} | {1: "Any other failure."}
    return {
        "name": parser.prog,
        "description": parser.description,
        "author": "The surfbayes developers",
        "tool-version": version,
        "schema-version": "0.5",
        "container-image": {"type": "docker", "image": f"bids/surfbayes:{version}"},
        "command-line": " ".join([parser.prog, *(one["value-key"] for one in inputs)]),
        "inputs": inputs,
        "output-files": [
            {
                "id": "Results",
                "name": "maps and reports",
                "path-template": "[OUTPUT_DIR]",
                "optional": True,  # --help, --version and --dry-run write nothing
            }
        ],
        "error-codes": [{"code": code, "description": codes[code]} for code in sorted(codes)],
        "tags": {"application-type": ["bids"], "domain": ["neuroinformatics", "fmri"]},
        "custom": {"BIDSApplicationVersion": "2.0"},
    }


if __name__ == "__main__":
    DESCRIPTOR.write_text(json.dumps(describe(), indent=2) + "\n")
