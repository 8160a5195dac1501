"""The ``surfbayes-brainlife`` command: run the job that config.json in this folder describes."""

import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from bids_app.cli import main as surfbayes
from bids_app.cli.arguments import make_request
from bids_app.cli.brainlife_tree import INPUT_KEYS, rebuild_tree
from bids_app.cli.parser import Parser, build_parser
from bids_app.errors import SurfbayesError, UsageError, suggestion
from bids_app.formats.atomic import write_bytes
from bids_app.formats.text import json_bytes, read_json

_TREE, _OUTPUT = Path("rebuilt-bids"), Path("output")
_REPORT, _PRODUCT = Path("report", "html", "index.html"), Path("product.json")
_WORK = "--work-dir=work"  # outside the output, which brainlife archives whole
_SECTIONS = ("design", "model", "activation", "regions of interest")
# brainlife keeps product.json in its database, and asks for no more than a few kB.
_MOST_MESSAGES, _LONGEST_MESSAGE = 8, 500

_Message = tuple[str, str]  # brainlife's type, and the text


class _Problems(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[_Message] = []

    def emit(self, record: logging.LogRecord) -> None:
        kind = "error" if record.levelno >= logging.ERROR else "warning"
        self.messages.append((kind, record.getMessage()))


def options_of(config: Mapping[str, Any]) -> Iterator[str]:
    """The parameters as arguments. Each value is joined to its flag, so it cannot pass for one."""
    actions = {
        action.dest: action
        for group in build_parser()._action_groups
        for action in group._group_actions
        if group.title in _SECTIONS or action.dest == "pool_sessions"
    }
    for key, value in config.items():
        if key.startswith("_") or key in INPUT_KEYS:
            continue
        if key not in actions:
            known = suggestion(key, [*INPUT_KEYS, *actions])
            raise UsageError(f"config.json has {key!r}, which is no input or parameter. {known}")
        if value is None or value == "":
            continue
        flag = actions[key].option_strings[0]
        if actions[key].nargs == 0:
            if not isinstance(value, bool):
                raise UsageError(f"{key} in config.json must be true or false; got {value!r}.")
            yield from [flag] * value
            continue
        if not isinstance(value, list):  # a web form gives a list as one text
            text = str(value)
            value = text.split() if actions[key].nargs == "+" else text.splitlines()
        yield from (f"{flag}={item}" for item in value if str(item).strip())


def _run(problems: _Problems) -> int:
    config = read_json(Path("config.json"), exact_text=True)
    words = [str(_TREE), str(_OUTPUT), "participant", _WORK, *options_of(config)]
    make_request(build_parser().parse_args(words), "")  # so that a wrong value reaches the product
    label = rebuild_tree(config, _TREE)
    if code := surfbayes.main(words):
        return code
    if (report := _OUTPUT / f"sub-{label}.html").exists():
        write_bytes(_REPORT, report.read_bytes())
    problems.messages[:0] = _summary(label)
    return 0


def _summary(label: str) -> Iterator[_Message]:
    from bids_app.derivatives.results import find_results

    for result in find_results(_OUTPUT, label):
        contrasts = dict.fromkeys(maps.contrast for maps in result.maps)
        yield "success", f"{result.names.prefix}: maps of {', '.join(contrasts)}."


def _write_product(messages: Sequence[_Message]) -> None:
    shown = sorted(dict.fromkeys(messages), key=lambda message: message[0] == "warning")
    if (hidden := len(shown) - _MOST_MESSAGES) > 0:
        shown[_MOST_MESSAGES:] = [("info", f"{hidden} more messages are in {_OUTPUT}/logs.")]
    entries = [{"type": kind, "msg": _as_text(text)} for kind, text in shown]
    write_bytes(_PRODUCT, json_bytes({"brainlife": entries}))


def _as_text(message: str) -> str:
    """Short, and unable to open a tag in the page that shows it."""
    cut = message if len(message) <= _LONGEST_MESSAGE else f"{message[:_LONGEST_MESSAGE]}..."
    return cut.replace("<", "\N{FULLWIDTH LESS-THAN SIGN}")


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(prog="surfbayes-brainlife", description="Run the job in ./config.json.")
    problems, package = _Problems(), logging.getLogger("bids_app")
    package.addHandler(problems)
    try:
        parser.parse_args(argv)
        for earlier in (_PRODUCT, _REPORT):
            earlier.unlink(missing_ok=True)
        try:
            return _run(problems)
        except SurfbayesError as error:
            problems.messages.append(("error", str(error)))
            raise
        finally:
            _write_product(problems.messages)
    except SurfbayesError as error:
        print(f"Error: {error}", file=sys.stderr)
        return error.exit_code
    finally:
        package.removeHandler(problems)
