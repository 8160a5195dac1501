"""When a run's volumes were taken, from its sidecars and its header."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bids_app.errors import DataError
from bids_app.formats.text import read_json
from bids_app.inputs.analysis import Run

_SHORTEST_TR, _LONGEST_TR = 0.02, 30.0
_SLOW_TR = 1.0  # above it, half a volume is a lag that a response function notices
_SAME_TR = 2e-3  # relative; headers hold single precision, and sidecars are often rounded


@dataclass(frozen=True)
class Metadata:
    """Sidecars merged by inheritance: each key's value, and the file that it came from."""

    entries: dict[str, tuple[Any, Path]] = field(default_factory=dict)

    @classmethod
    def from_files(cls, paths: Iterable[Path]) -> "Metadata":
        pairs = ((path, pair) for path in paths for pair in read_json(path).items())
        return cls({key: (value, path) for path, (key, value) in pairs if value is not None})

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def source(self, key: str) -> Path:
        return self.entries[key][1]

    def is_true(self, key: str) -> bool:
        return key in self and str(self.entries[key][0]).casefold() in ("true", "1")

    def numbers(self, key: str) -> list[float]:
        value, path = self.entries[key]
        try:
            numbers = [float(str(item)) for item in (value if isinstance(value, list) else [value])]
        except ValueError:
            numbers = []
        if not numbers or not all(map(math.isfinite, numbers)):
            raise DataError(f"{path} gives {key} as {value!r}. Give it as a number of seconds.")
        return numbers


def check_tr(tr: float, source: Path) -> float:
    if not _SHORTEST_TR <= tr <= _LONGEST_TR:
        unit = ", which may be in milliseconds" if tr > _LONGEST_TR else ""
        raise DataError(
            f"{source} gives a repetition time of {tr:g}{unit}. It must be from {_SHORTEST_TR:g} "
            f"to {_LONGEST_TR:g} seconds: set RepetitionTime, in seconds, in the series' sidecar."
        )
    return tr


def _stated_tr(metadata: Metadata) -> tuple[float, Path] | None:
    if "RepetitionTime" in metadata:
        source = metadata.source("RepetitionTime")
        return check_tr(metadata.numbers("RepetitionTime")[0], source), source
    if "VolumeTiming" not in metadata:
        return None
    source, steps = metadata.source("VolumeTiming"), np.diff(metadata.numbers("VolumeTiming"))
    if not len(steps) or np.ptp(steps) > _SAME_TR * abs(steps.mean()):
        raise DataError(
            f"{source} has volumes at uneven times (VolumeTiming), which the noise model cannot "
            "describe. Leave this run out."
        )
    return check_tr(float(steps.mean()), source), source


def repetition_time(
    own: Metadata, raw: Metadata, header_tr: float | None, series: Path, warnings: list[str]
) -> float:
    """From the series' sidecar, else the raw sidecar, else the header."""
    stated, in_raw = _stated_tr(own), _stated_tr(raw)
    if stated and in_raw and not math.isclose(stated[0], in_raw[0], rel_tol=_SAME_TR):
        raise DataError(
            f"{stated[1]} gives a repetition time of {stated[0]:g} s, but {in_raw[1]} gives "
            f"{in_raw[0]:g} s. Correct the one that is wrong."
        )
    if not (first := stated or in_raw):
        if header_tr is None:
            raise DataError(
                f"{series} has no repetition time in a sidecar or in its header. Set "
                "RepetitionTime, in seconds, in its sidecar."
            )
        tr = round(check_tr(header_tr, series), 6)
        warnings.append(
            f"No sidecar gives {series.name} a repetition time; its header's {tr:g} s is used."
        )
        return tr
    tr, source = first
    # Many tools write 1 when they do not know, or milliseconds with no unit.
    harmless = (tr, 1000 * tr, 1.0)
    if header_tr and not any(math.isclose(header_tr, h, rel_tol=_SAME_TR) for h in harmless):
        clash = f"{source} gives a repetition time of {tr:g} s, but {series} has {header_tr:g}"
        if not stated:
            raise DataError(f"{clash}. Set the right RepetitionTime in the series' own sidecar.")
        warnings.append(f"{clash} in its header. The sidecar's is used.")
    return tr


def start_time(
    own: Metadata, raw: Metadata, tr: float, *, unrecorded_correction: bool, warnings: list[str]
) -> float:
    """The time that the first volume stands for, after any slice-timing correction.

    ``unrecorded_correction``: the pipeline corrected whenever it could, and did not say so.
    """
    timed = next((m for m in (own, raw) if "VolumeTiming" in m), None)
    first_volume = timed.numbers("VolumeTiming")[0] if timed else 0.0
    if "StartTime" in own:
        start = own.numbers("StartTime")[0]
        if not 0 <= start <= tr:
            raise DataError(
                f"{own.source('StartTime')} gives a StartTime of {start:g}, which is not within "
                f"the first volume (0 to {tr:g} s). Give it in seconds."
            )
        return first_volume + start
    presumed = unrecorded_correction and "SliceTiming" in raw and "SliceTimingCorrected" not in own
    if not (presumed or own.is_true("SliceTimingCorrected")):
        return first_volume
    slices = raw.numbers("SliceTiming") if "SliceTiming" in raw else [0, tr]
    if not 0 <= min(slices) <= max(slices) <= tr:
        raise DataError(
            f"{raw.source('SliceTiming')} has a SliceTiming outside 0 to {tr:g} s. Give it in "
            "seconds."
        )
    start = round((min(slices) + max(slices)) / 2, 3)
    warnings.append(
        f"The series are taken to be slice-time corrected to the middle slice ({start:g} s), as "
        "their sidecars give no StartTime. If that is wrong, set StartTime there."
    )
    return first_volume + start


def uncorrected_note(runs: Iterable[Run]) -> list[str]:
    """Without slice-timing correction, the average slice is half a volume later than modelled."""
    return [
        f"Each volume is modelled at the time when it began. If slice timing was not corrected, "
        f"the average slice is {tr / 2:g} s later; to model that, set StartTime to {tr / 2:g} in "
        "the series' sidecars."
        for tr in sorted({run.tr for run in runs if not run.start_time and run.tr > _SLOW_TR})
    ]
