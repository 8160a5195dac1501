"""When a run's volumes were taken, from its sidecars and its header."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from bids_app.errors import DataError
from bids_app.formats.text import read_json

_SHORTEST_TR, _LONGEST_TR = 0.02, 30.0
_SAME_TR = 2e-3  # relative; headers hold single precision, and sidecars are often rounded
_SAME_TIME = 0.02  # seconds
_DURATIONS = ("FrameAcquisitionDuration", "AcquisitionDuration")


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

    def number(self, key: str) -> float:
        value, path = self.entries[key]
        if len(set(numbers := self.numbers(key))) > 1:
            raise DataError(f"{path} gives {key} as {value!r}. Give it as one number of seconds.")
        return numbers[0]

    def contradiction(self, key: str, other: str, problem: str) -> DataError:
        """The error for two keys that cannot both be right."""
        first, second = self.source(key), self.source(other)
        where = "" if first == second else f" in {first}"
        return DataError(
            f"{key}{where} and {other} in {second} contradict each other: {problem}. Correct or "
            "remove the one that is wrong."
        )


def check_alike(sidecars: Iterable[Path]) -> None:
    """Refuse sidecars of one run that differ in its timing, if none has the better claim."""
    stated = [Metadata.from_files([path]) for path in sidecars]
    for key in ("RepetitionTime", "StartTime"):
        for one, other in pairwise(own for own in stated if key in own):
            first, second = one.number(key), other.number(key)
            if not math.isclose(first, second, rel_tol=_SAME_TR, abs_tol=1e-3):
                raise DataError(
                    f"{one.source(key)} gives a {key} of {first:g} s, but {other.source(key)} "
                    f"gives {second:g} s for the same run. Correct the one that is wrong."
                )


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
        tr = check_tr(metadata.number("RepetitionTime"), source)
        steps = np.diff(metadata.numbers("VolumeTiming") if "VolumeTiming" in metadata else [])
        if (others := steps[np.abs(steps - tr) > _SAME_TR * tr]).size:
            problem = f"volumes are {tr:g} s apart by one, and {others[0]:g} s by the other"
            raise metadata.contradiction("RepetitionTime", "VolumeTiming", problem)
        return tr, source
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
        start = own.number("StartTime")
        if not 0 <= start <= tr:
            raise DataError(
                f"{own.source('StartTime')} gives a StartTime of {start:g}, which is not within "
                f"the first volume (0 to {tr:g} s). Give it in seconds."
            )
        _check_corrected(own, both, start, tr)
        return first_volume + start
    _check_acquisition(both, tr)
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


def _check_corrected(own: Metadata, both: Metadata, start: float, tr: float) -> None:
    """Refuse a reference slice in a series that is said to have none.

    A StartTime of 0, or one for a whole task, is the user's choice of the time to model.
    """
    is_uncorrected = "SliceTimingCorrected" in own and not own.is_true("SliceTimingCorrected")
    is_choice = start == 0 or not own.source("StartTime").name.startswith("sub-")
    if is_uncorrected and not is_choice and abs(start - _middle(both, tr)) > _SAME_TIME:
        problem = f"one has all slices brought to {start:g} s, and the other has them left alone"
        raise own.contradiction("StartTime", "SliceTimingCorrected", problem)


def _acquisition_keys(metadata: Metadata) -> list[str]:
    """The keys that say when in a volume's time its slices were taken, the most exact first."""
    # Beside RepetitionTime, converters write the whole scan's length as AcquisitionDuration.
    durations = _DURATIONS if "VolumeTiming" in metadata else ()
    return [key for key in ("SliceTiming", "DelayTime", *durations) if key in metadata]


def _check_acquisition(metadata: Metadata, tr: float) -> None:
    """Refuse keys that disagree on when a volume's acquisition ends."""
    ends = {}
    for key in _acquisition_keys(metadata):
        with suppress(DataError):  # _middle reports a value that is wrong by itself
            if 0 <= (latest := max(metadata.numbers(key))) <= tr:
                ends[key] = tr - latest if key == "DelayTime" else latest
    for (key, end), (other, other_end) in combinations(ends.items(), 2):
        # The last slice begins some time before the end.
        excess = end - other_end if key == "SliceTiming" else abs(end - other_end)
        if excess > _SAME_TIME:
            problem = f"a volume is acquired until {end:g} s by one, {other_end:g} s by the other"
            raise metadata.contradiction(key, other, problem)


def _middle(metadata: Metadata, tr: float) -> float:
    """Seconds from the start of a volume to the middle of its acquisition."""
    for key in _acquisition_keys(metadata):
        times = metadata.numbers(key)
        if not 0 <= min(times) <= max(times) <= tr:
            raise DataError(
                f"{metadata.source(key)} has a {key} outside 0 to {tr:g} s. Give it in seconds."
            )
        if key == "SliceTiming":
            return round((min(times) + max(times)) / 2, 3)
        return (tr - times[0] if key == "DelayTime" else times[0]) / 2
    return tr / 2
