"""The one nipype interface: a thin shell around a typed function that writes files.

nipype's own cache is not used, since it cannot be shared by jobs that run at once, and it knows
nothing of the results in OUTPUT_DIR. Instead a step leaves a receipt beside its files, in a folder
named by the fingerprint of all that they depend on.
"""

import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, SimpleInterface, TraitedSpec, traits
from nipype.interfaces.io import add_traits
from nipype.pipeline.engine import Node, Workflow
from threadpoolctl import threadpool_limits

from bids_app.formats.atomic import write_bytes
from bids_app.formats.text import json_bytes
from bids_app.workflows.failures import encode


@dataclass(frozen=True)
class Receipt:
    """What a step made. Its warnings include those of the steps before it."""

    files: dict[str, int] = field(default_factory=dict)  # path and size
    facts: dict[str, Any] = field(default_factory=dict)  # small, and fit for JSON
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, *paths: Path, **facts: Any) -> "Receipt":
        return cls({str(path): path.stat().st_size for path in paths}, facts)

    @property
    def paths(self) -> list[Path]:
        return [Path(name) for name in self.files]


@dataclass(frozen=True)
class Step:
    """A call of ``function(*arguments, upstream)``, with the receipts of the steps before it."""

    name: str  # for people, such as "fit, hemi-L"; unique in its graph
    function: Callable[..., Receipt]
    arguments: tuple[Any, ...]
    mem_gb: float
    receipt: Path | None = None  # where the receipt is kept; None for a step that always runs
    about: str = ""  # what its warnings concern, such as "hemi-L"

    def __deepcopy__(self, memo: dict) -> "Step":
        return self  # nipype copies every node several times

    def __repr__(self) -> str:
        return f"Step({self.name!r})"


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.messages: list[tuple[int, str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        if not record.name.startswith("nipype"):
            ours = record.name.startswith("bids_app")
            self.messages.append((record.levelno if ours else logging.DEBUG, record.getMessage()))

    def warnings(self, about: str = "") -> list[str]:
        texts = (text for level, text in self.messages if level >= logging.WARNING)
        return unique(f"{about}: {text}" if about else text for text in texts)


@contextmanager
def collected_log(*, silence: bool = False) -> Iterator[_Collector]:
    """Gather what is logged in the block. With ``silence``, no other handler sees it."""
    root, collector = logging.getLogger(), _Collector()
    logging.getLogger("bids_app").setLevel(logging.DEBUG)
    others = root.handlers
    root.handlers = [collector] if silence else [*others, collector]
    try:
        yield collector
    finally:
        root.handlers = others


def unique(texts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(texts))


def inherited_warnings(upstream: Iterable[Receipt]) -> list[str]:
    return unique(text for receipt in upstream for text in receipt.warnings)


def kept_receipt(path: Path | None) -> Receipt | None:
    """The receipt of a finished step, if its files are still as it left them."""
    if path is None:
        return None
    try:
        receipt = Receipt(**json.loads(path.read_text(encoding="utf-8")))
        intact = all(Path(name).stat().st_size == size for name, size in receipt.files.items())
    except (OSError, ValueError, TypeError):
        return None
    return receipt if intact else None


def run_step(step: Step, upstream: Sequence[Receipt]) -> tuple[Receipt, list[tuple[int, str]]]:
    """The step's receipt, and what it logged for the main process to show."""
    if receipt := kept_receipt(step.receipt):
        return receipt, [(logging.DEBUG, "finished by an earlier job")]
    with collected_log(silence=True) as log, threadpool_limits(1):
        receipt = step.function(*step.arguments, upstream)
    warnings = [*inherited_warnings(upstream), *receipt.warnings, *log.warnings(step.about)]
    receipt = replace(receipt, warnings=unique(warnings))
    if step.receipt:
        write_bytes(step.receipt, json_bytes(asdict(receipt)))
    return receipt, log.messages


class _StepInputs(DynamicTraitedSpec):
    step = traits.Any(mandatory=True, nohash=True)


class _StepOutputs(TraitedSpec):
    receipt = traits.Any()
    messages = traits.Any()


class StepInterface(SimpleInterface):
    """Runs a Step. The inputs after0, after1, ... take the receipts that it waits for."""

    input_spec = _StepInputs
    output_spec = _StepOutputs

    def __init__(self, step: Step, waits_for: int) -> None:
        super().__init__(step=step)
        self.ports = [f"after{index}" for index in range(waits_for)]
        add_traits(self.inputs, self.ports)

    def _run_interface(self, runtime: Any) -> Any:
        try:
            upstream = [getattr(self.inputs, port) for port in self.ports]
            receipt, messages = run_step(self.inputs.step, upstream)
        except Exception as cause:
            raise RuntimeError(encode(cause)) from cause
        self._results.update(receipt=receipt, messages=messages)
        return runtime


class Graph:
    """The steps behind one set of results, which succeed or fail together."""

    def __init__(self, name: str, on_success: Callable[[], None] = lambda: None) -> None:
        self.name, self.on_success = name, on_success
        self.workflow = Workflow(_identifier(name))
        self.nodes: list[Node] = []

    def add(self, step: Step, after: Sequence[Node] = ()) -> Node:
        interface = StepInterface(step, len(after))
        node = Node(interface, _identifier(step.name), mem_gb=step.mem_gb, n_procs=1)
        node.owner, node.title = self.name, step.name
        node.depth = 1 + max((source.depth for source in after), default=0)
        self.workflow.add_nodes([node])
        for source, port in zip(after, interface.ports, strict=True):
            self.workflow.connect(source, "receipt", node, port)
        self.nodes.append(node)
        return node


def _identifier(name: str) -> str:
    return re.sub(r"[^0-9a-zA-Z-]+", "_", name.replace("+", "-plus-"))
