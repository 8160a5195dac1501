"""The graph of one analysis. Whatever OUTPUT_DIR already holds is left out of it."""

from collections.abc import Callable, Sequence
from typing import Any

from nipype.pipeline.engine import Node

from bids_app.workflows import memory
from bids_app.workflows.participant import fitting, mapping
from bids_app.workflows.participant.job import Job, Side
from bids_app.workflows.participant.writing import write_results
from bids_app.workflows.steps import Graph, Receipt, Step


def add_analysis(graph: Graph, job: Job) -> None:
    projections: dict[str, Node] = {}
    last = [node for side in job.sides for node in _Branch(graph, job, side, projections).build()]
    graph.add(Step("write", write_results, (job,), memory.WRITE_GB), last)


class _Branch:
    """The steps of one hemisphere."""

    def __init__(self, graph: Graph, job: Job, side: Side, projections: dict[str, Node]) -> None:
        self.graph, self.job, self.side, self.projections = graph, job, side, projections
        self.sizes = memory.Sizes.of(job.design, job.geometry, side.hemi, job.request.model.draws)
        self.surface = self._add(
            "surface", job.surface_key, fitting.prepare_surface, self.sizes.surface_gb, []
        )
        self._series: dict[int, Node] = {}

    def build(self) -> list[Node]:
        """Add the steps, and return those that the results wait for."""
        job, side = self.job, self.side
        fitted, tested = self._fits(), self._classical_fits()
        if side.common:
            return list(dict.fromkeys([*fitted, *tested]))
        last = [
            self._add(name, job.maps_key, function, gb, after, run, run=run)
            for name, function, gb, after, classical in (
                ("maps", mapping.make_maps, self.sizes.maps_gb, fitted, False),
                ("classical maps", mapping.make_classical_maps, self.sizes.fit_gb, tested, True),
            )
            for run in mapping.mapped_fits(job, side, classical=classical)
        ]
        return [*last, self._add("diagnostics", job.fit_key, mapping.diagnose, 0.6, fitted)]

    def _fits(self) -> list[Node]:
        job, (whole, *own) = self.job, self.job.fit_files(self.side)
        nodes = [self.surface]
        if not job.has([whole]):
            reduced = [self._reduce(index) for index in job.runs(self.side)]
            nodes = [self._add("fit", job.fit_key, fitting.fit, self.sizes.fit_gb, reduced)]
        if not job.has(own):
            gb = self.sizes.fit_gb * len(own)
            nodes = [self._add("fit of each run", job.fit_key, fitting.fit_each_run, gb, nodes)]
        return nodes

    def _reduce(self, index: int) -> Node:
        key, run = self.job.evidence_key, self.job.analysis.runs[index].label
        after = [self._on_surface(index)]
        return self._add("noise", key, fitting.reduce, self.sizes.run_gb, after, index, run=run)

    def _classical_fits(self) -> list[Node]:
        job = self.job
        if job.has(job.fit_files(self.side, classical=True)):
            return [self.surface]
        after = list(dict.fromkeys(map(self._on_surface, job.runs(self.side))))
        name = "classical fits" if job.own_fits(self.side) else "classical fit"
        gb = self.sizes.classical_gb
        return [self._add(name, job.classical_key, fitting.fit_classical, gb, after)]

    def _on_surface(self, index: int) -> Node:
        """The step after which a run's series can be read on the surface."""
        job = self.job
        if job.analysis.kind != "volume":
            return self.surface
        if index not in self._series:
            self._series[index] = self._add(
                "projection",
                job.surface_key,
                fitting.project_run,
                self.sizes.projection_gb,
                [self.surface, self._ribbon()],
                index,
                run=job.analysis.runs[index].label,
            )
        return self._series[index]

    def _ribbon(self) -> Node:
        job, hemi = self.job, self.side.hemi
        if hemi not in self.projections:
            self.projections[hemi] = self._add(
                "ribbon", job.surface_key, fitting.prepare_projection, memory.RIBBON_GB, []
            )
        return self.projections[hemi]

    def _add(
        self,
        what: str,
        key: str,
        function: Callable[..., Receipt],
        mem_gb: float,
        after: Sequence[Node],
        *arguments: Any,
        run: str = "",
    ) -> Node:
        about = ", ".join(filter(None, (run, self.side.name)))
        name = f"{what}, {about}"
        receipt = self.job.work / key / f"{name.replace(', ', '_').replace(' ', '-')}.json"
        step = Step(name, function, (self.job, self.side, *arguments), mem_gb, receipt, about)
        return self.graph.add(step, after)
