"""Runs each analysis's graph, and tells the user how each step went.

A graph is built only when those before it have nothing left to start, and is dropped when it ends.
So a job costs the same for each analysis, however many it has.
"""

import gc
import logging
import time
from collections import Counter
from collections.abc import Callable, Mapping
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node, Workflow
from nipype.pipeline.engine.utils import evaluate_connect_function, generate_expanded_graph

from bids_app.errors import StorageError
from bids_app.workflows.execution.plugins import choose_pool
from bids_app.workflows.execution.workspace import Workspace
from bids_app.workflows.failures import Failure, Outcome, noting_failure, reported
from bids_app.workflows.interfaces.base import Step
from bids_app.workflows.request import Execution

logger = logging.getLogger(__name__)

ShowProgress = Callable[[int, int, str], None]  # steps done, steps in all, what is running
Builders = Mapping[str, Callable[[], Workflow]]  # by the name of the analysis


class _Graph:
    """One analysis's steps. ``ready`` holds those that have all their inputs."""

    def __init__(self, name: str, workflow: Workflow, cache_dir: Path) -> None:
        self.name, self.failed = name, False
        self.ready: list[Node] = []
        self.shown: set[str] = set()
        self._nodes = generate_expanded_graph(workflow._create_flat_graph())
        self.steps = [node for node in self._nodes if isinstance(node.interface, Step)]
        for node in self.steps:
            node.inputs.cache_dir = str(cache_dir)
        self.order = TopologicalSorter(self._nodes.pred)
        self.order.prepare()
        self._advance()

    def finish(self, node: Node, outputs: dict[str, Any]) -> None:
        for _, target, connections in self._nodes.out_edges(node, data="connect"):
            for source, port in connections:
                if isinstance(source, tuple):  # a port, a function's source and its arguments
                    value = evaluate_connect_function(*source[1:], outputs[source[0]])
                    target.set_input(port, value)
                elif source in outputs:
                    target.set_input(port, outputs[source])
        self.order.done(node)
        self._advance()

    def _advance(self) -> None:
        for node in self.order.get_ready():
            if isinstance(node.interface, Step):
                self.ready.append(node)
            else:  # it only merges lists
                self.finish(node, node.interface.aggregate_outputs().get_traitsfree())


class Runner:
    """Runs graphs on this machine or through a batch system, in one work directory."""

    def __init__(self, execution: Execution, output_dir: Path, show: ShowProgress) -> None:
        self._pool, self._show = choose_pool(execution), show
        self._workspace = Workspace(execution, output_dir)

    def run(self, builders: Builders) -> list[Failure]:
        """Run each named graph as far as it will go, the first ones first."""
        if not builders:
            return []
        self._unbuilt, self._count = iter(builders.items()), len(builders)
        self._graphs: list[_Graph] = []
        self._running: dict[Node, tuple[_Graph, str, float]] = {}  # with its title and start time
        self._tally: Counter[str] = Counter()
        self._failures: list[Failure] = []
        gc.freeze()  # so that collections in a worker do not copy the memory it shares
        with self._workspace:
            try:
                while self._start_what_fits():
                    titles = (title for _, title, _ in self._running.values())
                    self._show(*self._progress(), "; ".join(titles))
                    self._end(*self._pool.wait())
            finally:
                self._pool.stop()
                self._show(0, 0, "")
        return self._failures

    def _start_what_fits(self) -> bool:
        """Returns whether anything is running."""
        while (graph := self._first_ready()) and self._pool.has_room(graph.ready[0]):
            node = graph.ready.pop(0)
            title = ", ".join(filter(None, (node.interface.title, node.inputs.about)))
            logger.debug("%s: %s started", graph.name, title)
            self._running[node] = graph, f"{graph.name}: {title}", time.monotonic()
            self._pool.start(node)
        return bool(self._running)

    def _first_ready(self) -> _Graph | None:
        self._graphs = [one for one in self._graphs if one.order.is_active() and not one.failed]
        for graph in self._graphs:
            if graph.ready:
                return graph
        for name, build in self._unbuilt:
            with noting_failure(name, self._failures):
                self._graphs.append(graph := _Graph(name, build(), self._workspace.claim(name)))
                self._tally.update(graphs=1, steps=len(graph.steps))
                return graph
        return None

    def _progress(self) -> tuple[int, int]:
        """The steps done, and those in all if the graphs to come are like those so far."""
        return self._tally["done"], self._tally["steps"] * self._count // self._tally["graphs"]

    def _end(self, node: Node, outcome: Outcome) -> None:
        graph, title, started = self._running.pop(node)
        if outcome.error:
            logger.debug("%s failed here:\n%s", title, outcome.traceback)
            if isinstance(outcome.error, StorageError):  # every other step would meet the full disk
                raise outcome.error
            self._failures.append(reported(graph.name, outcome.error))
            graph.failed = True
            return
        for level, text in outcome.outputs["messages"]:
            if level < logging.INFO or text not in graph.shown:
                logger.log(level, "%s: %s", title, text)
            graph.shown.add(text)
        self._tally["done"] += 1
        logger.info("[%d/%d] %s (%.1f s)", *self._progress(), title, time.monotonic() - started)
        failures = len(self._failures)
        with noting_failure(graph.name, self._failures):
            graph.finish(node, outcome.outputs)
        graph.failed |= len(self._failures) > failures
        if not graph.order.is_active():
            self._workspace.release(graph.name)
