"""The settled design: all that is fitted, once the series have been looked at.

The command and ``fit_glm`` both call ``settle_design``. Its result is the only design that the
fits, design.tsv, the record and the report read.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from bids_app.design.conditions import checked
from bids_app.design.latency import Timing, check_timing
from bids_app.design.records import RunDesign
from bids_app.errors import DataError
from bids_app.glm.checks import usable_vertices
from bids_app.glm.unsteady import unsteady_volumes
from bids_app.glm.wild import wild_volumes
from bids_app.wording import counted, numbered

_SAMPLE = 12_000  # locations, over all structures


@dataclass(frozen=True)
class SettleSettings:
    """What the series may change in a draft design."""

    scale: bool = True  # whether the series will be brought to percent of their mean
    intercept: bool = True
    find_unsteady: bool = True
    find_wild: bool = True
    hrf_shift: float | str = 0.0  # as the option has it; a number is in the draft already


@dataclass(frozen=True, eq=False)
class Sample:
    """Some locations of one structure."""

    series: Sequence[np.ndarray | None]  # by run, T x N; None where a run lacks the structure
    points: np.ndarray  # N x 3, in mm


@dataclass(frozen=True, eq=False)
class SettledDesign:
    """Each run's regressors and volumes as they are fitted, and how they came to be so."""

    runs: tuple[RunDesign, ...]
    peaks: dict[str, float]  # what each field's raw regressor was divided by
    unsteady: list[list[int]]  # by run: the first volumes that the series showed to be so
    wild: list[list[int]]  # by run
    timing: Timing | None = None  # None without events, or without locations that all runs have
    warnings: list[str] = field(default_factory=list)

    @property
    def shift(self) -> float:
        """Seconds by which the response is later than the response function."""
        return self.runs[0].shift


def sampled_locations(masks: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each structure's mask, the locations that are enough to settle a design on."""
    step = 1 + sum(int(mask.sum()) for mask in masks) // _SAMPLE
    return [np.flatnonzero(mask)[::step] for mask in masks]


def settle_design(
    samples: Sequence[Sample],
    drafts: Sequence[RunDesign],
    names: Sequence[str],
    peaks: dict[str, float],
    settings: SettleSettings,
) -> SettledDesign:
    """Leave out unsteady and wild volumes, choose the shift, and make the regressors for both.

    Parameters
    ----------
    samples
        The series of each structure, in the data's units.
    drafts
        Each run's events, confounds and censored volumes, as ``draft_run`` gives them.
    names
        What messages call each run.
    peaks
        Each field's scale, from ``condition_peaks``. Empty for regressors that the user made.
    """
    runs, unsteady, wild, warnings = [], [], [], []
    for number, (draft, name) in enumerate(zip(drafts, names, strict=True)):
        parts = [own for sample in samples if (own := sample.series[number]) is not None]
        first, others = _volumes_to_leave_out(parts, draft, name, settings)
        runs.append(draft.without([*first, *others]))
        unsteady.append(first)
        wild.append(others)
        warnings += _volume_warnings(first, others, name)

    timing, (series, points) = None, _shared_series(samples, runs, settings.scale)
    if len(points) and any(run.responses for run in runs):
        timing, doubts = check_timing(series, points, runs, settings.hrf_shift)
        warnings += doubts
    runs = [run.at_shift(timing.applied if timing else run.shift) for run in runs]
    warnings += _sampling_changes(drafts, runs, names)
    return SettledDesign(tuple(runs), peaks, unsteady, wild, timing, warnings)


def _volumes_to_leave_out(
    parts: Sequence[np.ndarray], run: RunDesign, name: str, settings: SettleSettings
) -> tuple[list[int], list[int]]:
    """A run's unsteady first volumes, and its wild ones, from each structure's series."""
    regressors, found = checked(run, name, settings.intercept), set[int]()
    # Each structure is judged alone, since a fault may reach only one of them.
    for bold in parts if settings.find_wild else ():
        found.update(wild_volumes(bold, regressors).tolist())
    wild = sorted(found)
    if not settings.find_unsteady:
        return [], wild
    usable = [_usable(bold, run.without(wild), settings.scale) for bold in parts]
    bold, mask = np.hstack(parts), np.concatenate(usable)
    if not mask.any():
        return [], wild
    # A wild volume at the very start shows the ones before it to be unsteady, so it stays in.
    position = np.cumsum(run.keep) - 1
    later = [
        volume
        for before, volume in enumerate(wild)
        if position[volume] > before + 1 or not np.isfinite(bold[volume, mask]).all()
    ]
    regressors = checked(run.without(later), name, settings.intercept)
    unsteady = unsteady_volumes(bold, mask, regressors, run.tr).tolist()
    return unsteady, [volume for volume in wild if volume not in unsteady]


def _volume_warnings(unsteady: list[int], wild: list[int], name: str) -> list[str]:
    warnings = []
    if unsteady:
        first = f"{unsteady[-1] + 1} volumes are" if unsteady[-1] else "volume is"
        warnings.append(
            f"In {name}, the first {first} far noisier than the rest, and left out as unsteady. "
            "To choose for yourself, give --dummy-scans."
        )
    if wild:
        warnings.append(
            f"In {name}, {counted(len(wild), 'volume is', 'volumes are')} missing or far from the "
            f"rest of the run, and left out as wild: {numbered(wild, 'volume')}, counting from 0. "
            "Look at the series there. To fit them all the same, give --keep-wild-volumes."
        )
    return warnings


def _usable(bold: np.ndarray, run: RunDesign, scale: bool) -> np.ndarray:
    """Its usable locations; none if its fit will refuse it."""
    with suppress(DataError):
        if bold.size:
            return usable_vertices(bold, scale=scale, keep=run.keep)
    return np.zeros(bold.shape[1], bool)


def _shared_series(
    samples: Sequence[Sample], runs: Sequence[RunDesign], scale: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """By run, the series at the locations that are usable in all; and where those lie."""
    parts, points = [], [np.empty((0, 3))]
    for sample in samples:
        pairs = [
            (bold, run) for bold, run in zip(sample.series, runs, strict=True) if bold is not None
        ]
        if len(pairs) == len(runs):
            usable = np.all([_usable(bold, run, scale) for bold, run in pairs], axis=0)
            parts.append([_in_units(bold[:, usable], run.keep, scale) for bold, run in pairs])
            points.append(sample.points[usable])
    return list(map(np.hstack, zip(*parts, strict=True))), np.vstack(points)


def _in_units(bold: np.ndarray, keep: np.ndarray, scale: bool) -> np.ndarray:
    """In percent of the mean if ``scale``, and zero in the volumes that are left out."""
    bold = np.where(keep[:, None], bold.astype(np.float64), 0)
    return 100 * bold / bold[keep].mean(axis=0) if scale else bold


def _sampling_changes(
    drafts: Sequence[RunDesign], runs: Sequence[RunDesign], names: Sequence[str]
) -> list[str]:
    """Warn of each condition that a run has gained or lost, and refuse one that none has left."""
    cause = f"With the volumes that are left and a shift of {runs[0].shift:g} s"
    warnings = []
    for condition in runs[0].fields:
        before, after = ([run.fields[condition].any() for run in own] for own in (drafts, runs))
        if any(before) and not any(after):
            raise DataError(
                f"{cause}, no run samples the response to {condition!r}. Take its events out, or "
                "give that shift and --dummy-scans or --keep-wild-volumes yourself."
            )
        for name, had, has in zip(names, before, after, strict=True):
            if had and not has:
                warnings.append(
                    f"{cause}, {name} barely samples the response to {condition!r}, so it counts "
                    "as absent from that run."
                )
            elif has and not had:
                warnings.append(f"{cause}, {name} does sample {condition!r}, and estimates it too.")
    return warnings
