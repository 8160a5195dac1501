"""The step that looks at a participant's series before they are fitted, and settles the designs."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from bids_app.derivatives.designs import save_design
from bids_app.derivatives.record import Checks, EventResponse, Timing, to_plain
from bids_app.derivatives.surfaces import read_geometry
from bids_app.design.records import RunDesign
from bids_app.errors import DataError
from bids_app.formats.atomic import write_bytes
from bids_app.formats.text import json_bytes
from bids_app.glm import timing
from bids_app.glm.checks import Regressors, check_design, usable_vertices
from bids_app.glm.unsteady import unsteady_volumes
from bids_app.workflows.interfaces.base import (
    Step,
    StepInputSpec,
    StepOutputSpec,
    file_port,
    files_port,
)
from bids_app.workflows.interfaces.series import read_series_file
from bids_app.workflows.participant.arguments import SeriesArguments, Target

logger = logging.getLogger(__name__)

_SAMPLE = 12_000  # locations, over all structures
_REGION_MM = 10.0
_LAGS = np.arange(-10.0, 31)  # seconds from an onset


class _CheckRunsInputSpec(StepInputSpec):
    series_files = files_port("each structure's series in turn, run by run")
    structure_files = files_port("one for each structure")
    arguments = traits.Instance(SeriesArguments, mandatory=True, desc="the designs and the choices")


class _CheckRunsOutputSpec(StepOutputSpec):
    design_files = files_port("each run's regressors, and the volumes to use")
    checks_file = file_port("what was found, for the record")


class CheckRuns(Step):
    """Leave out unsteady first volumes, and see whether the response comes when it should."""

    title = "checks"
    input_spec = _CheckRunsInputSpec
    output_spec = _CheckRunsOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        arguments: SeriesArguments = self.inputs.arguments
        runs, designs = arguments.analysis.runs, list(arguments.designs)
        series, points = self._sample()
        unsteady: list[list[int]] = [[] for _ in runs]
        for number, bold in series.items() if arguments.find_unsteady else ():
            designs[number], unsteady[number] = _steady(designs[number], bold, runs[number].tr)
            if unsteady[number]:
                logger.warning(
                    "The first %d volumes of %s are far noisier than the rest, and are left out as "
                    "unsteady. To choose for yourself, give --dummy-scans.",
                    unsteady[number][-1] + 1,
                    runs[number].label or "the run",
                )
        found = None
        if len(points):
            own = [(designs[number], bold) for number, bold in series.items()]
            found = _check_timing(own, points, arguments)
            if change := found.applied - designs[0].shift:
                designs = [design.shifted(change) for design in designs]
        paths = [folder / f"design{number}.npz" for number in range(len(runs))]
        for path, run, design in zip(paths, runs, designs, strict=True):
            save_design(path, design.fields, design.nuisance, design.keep, run.tr)
        checks = Checks(arguments.fingerprint, unsteady, found, self.warnings())
        write_bytes(folder / "checks.json", json_bytes(to_plain(checks)))
        return {"design_files": paths, "checks_file": folder / "checks.json"}

    def _sample(self) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """By run, the series at some locations that are usable in all; and where those lie.

        A structure that some run lacks is left aside. So is one that its fit will refuse.
        """
        arguments, files = self.inputs.arguments, iter(self.inputs.series_files)
        geometries = list(map(read_geometry, self.inputs.structure_files))
        step = 1 + sum(int(geometry.mask.sum()) for geometry in geometries) // _SAMPLE
        parts, points = [], [np.empty((0, 3))]
        for geometry in geometries:
            name, chosen = geometry.structure.name, np.flatnonzero(geometry.mask)[::step]
            paths = [next(files) for _ in arguments.runs(Target(name))]
            if len(paths) == len(arguments.designs):
                own = [read_series_file(path, name)[:, chosen] for path in paths]
                usable = _usable(own, arguments)
                parts.append([_in_units(bold[:, usable], arguments.scale) for bold in own])
                points.append(geometry.structure.points[chosen[usable]])
        series = dict(enumerate(map(np.hstack, zip(*parts, strict=True))))
        return (series if sum(map(len, points)) else {}), np.vstack(points)


def _usable(series: Sequence[np.ndarray], arguments: SeriesArguments) -> np.ndarray:
    pairs = zip(series, arguments.designs, strict=True)
    try:
        return np.all(
            [usable_vertices(bold, scale=arguments.scale, keep=own.keep) for bold, own in pairs],
            axis=0,
        )
    except DataError:
        return np.zeros(series[0].shape[1], bool)


def _in_units(bold: np.ndarray, scale: bool) -> np.ndarray:
    bold = np.nan_to_num(bold.astype(np.float64), posinf=0, neginf=0)  # in censored volumes
    return 100 * bold / bold.mean(axis=0) if scale else bold


def _regressors(design: RunDesign) -> Regressors:
    return check_design(design.fields, design.nuisance, keep=design.keep)


def _steady(design: RunDesign, bold: np.ndarray, tr: float) -> tuple[RunDesign, list[int]]:
    volumes = unsteady_volumes(bold, np.ones(bold.shape[1], bool), _regressors(design), tr).tolist()
    return design.without(volumes), volumes


def _check_timing(
    runs: Sequence[tuple[RunDesign, np.ndarray]], points: np.ndarray, arguments: SeriesArguments
) -> Timing:
    timed = [timing.TimedRun.of(bold, _regressors(own), own.fields_shifted) for own, bold in runs]
    curve, given = timing.timing_curve(timed), runs[0][0].shift
    best = given + curve.best
    applied = best if curve.is_clear and arguments.find_shift else given
    if curve.is_clear:
        logger.warning("%s", _timing_warning(curve, best, arguments.find_shift))
    near = np.linalg.norm(points[curve.locations] - points[curve.locations[0]], axis=1) < _REGION_MM
    designs = [design for design, _ in runs]
    return Timing(
        shifts=(given + timing.SHIFTS).tolist(),
        scores=curve.scores.round(5).tolist(),
        best=best,
        is_clear=curve.is_clear,
        applied=applied,
        place=points[curve.locations[0]].round(1).tolist(),
        lags=_LAGS.tolist(),
        responses=_responses(designs, timed, curve.locations[near], applied - given),
    )


def _timing_warning(curve: timing.TimingCurve, best: float, is_applied: bool) -> str:
    found = (
        f"The series fit clearly better with the response {abs(curve.best):g} s "
        f"{'later' if curve.best > 0 else 'earlier'} than the events have it"
    )
    causes = (
        "The usual causes are volumes that were cut from the start of the series, and onsets from "
        "another clock than the scanner's."
    )
    if is_applied:
        return f"{found}, and are fitted so (--hrf-shift auto). {causes}"
    return f"{found}. {causes} Mend the events, or give --hrf-shift {best:g} or --hrf-shift auto."


def _responses(
    designs: Sequence[RunDesign], runs: Sequence[timing.TimedRun], region: np.ndarray, shift: float
) -> dict[str, EventResponse]:
    """By condition, the region's mean series around the onsets, and the same of its fit."""
    sums: dict[str, np.ndarray] = {}
    for design, run in zip(designs, runs, strict=True):
        observed, fields = run.residuals[:, region].mean(axis=1), run.fields(shift)
        fitted, times = fields @ np.linalg.lstsq(fields, observed)[0], design.times[design.keep]
        for name, events in design.events.groupby("condition"):
            onsets = events["onset"].to_numpy(float)
            own = [
                timing.event_average(c[design.keep], times, onsets, _LAGS)
                for c in (observed, fitted)
            ]
            sums[str(name)] = sums.get(str(name), 0) + np.array(own)
    means = {
        name: own[:, 0] / np.where(own[:, 1] > 0, own[:, 1], np.nan) for name, own in sums.items()
    }
    return {name: EventResponse(*own.round(4).tolist()) for name, own in means.items()}
