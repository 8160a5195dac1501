"""When a run's volumes were taken, from its sidecars and its header."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bids_app.errors import DataError
from bids_app.formats.text import read_json

_SHORTEST_TR, _LONGEST_TR = 0.02, 30.0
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
    own: Metadata,
    raw: Metadata,
    tr: float,
    *,
    unrecorded_correction: bool,
    notes: list[str],
    warnings: list[str],
) -> float:
    """The time that the first volume stands for: StartTime, else the middle of its acquisition.

    ``unrecorded_correction``: the pipeline corrected slice timing whenever it could, and did not
    say so.
    """
    both = Metadata(raw.entries | own.entries)
    first_volume = both.numbers("VolumeTiming")[0] if "VolumeTiming" in both else 0.0
    if "StartTime" in own:
        start = own.numbers("StartTime")[0]
        if not 0 <= start <= tr:
            raise DataError(
                f"{own.source('StartTime')} gives a StartTime of {start:g}, which is not within "
                f"the first volume (0 to {tr:g} s). Give it in seconds."
            )
        return first_volume + start
    presumed = unrecorded_correction and "SliceTiming" in raw and "SliceTimingCorrected" not in own
    is_corrected = presumed or own.is_true("SliceTimingCorrected")
    try:
        start = _middle(both, tr)
    except DataError as error:
        if is_corrected:
            raise
        start = tr / 2
        warnings.append(f"{error} Until then, half the repetition time is taken as the middle.")
    if is_corrected:
        warnings.append(
            f"The series are taken to be slice-time corrected to the middle slice ({start:g} s), "
            "as their sidecars give no StartTime. If that is wrong, set StartTime there."
        )
    else:
        notes.append(
            f"The sidecars give no StartTime, so each volume is modelled at the middle of its "
            f"acquisition, {start:g} s after it began."
        )
    return first_volume + start


def _middle(metadata: Metadata, tr: float) -> float:
    """Seconds from the start of a volume to the middle of its acquisition."""
    for key in ("SliceTiming", "DelayTime", "FrameAcquisitionDuration", "AcquisitionDuration"):
        # Beside RepetitionTime, converters write the whole scan's length as AcquisitionDuration.
        if key not in metadata or (key.endswith("Duration") and "VolumeTiming" not in metadata):
            continue
        times = metadata.numbers(key)
        if not 0 <= min(times) <= max(times) <= tr:
            raise DataError(
                f"{metadata.source(key)} has a {key} outside 0 to {tr:g} s. Give it in seconds."
            )
        if key == "SliceTiming":
            return round((min(times) + max(times)) / 2, 3)
        return (tr - times[0] if key == "DelayTime" else times[0]) / 2
    return tr / 2
