"""The settled design: all that is fitted, once the series have been looked at.

The command and ``fit_glm`` both call ``settle_design``. Its result is the only design that the
fits, design.tsv, the record and the report read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bids_app.design.conditions import checked
from bids_app.design.denoise import Denoising, denoise
from bids_app.design.latency import Timing, check_timing
from bids_app.design.records import RunDesign
from bids_app.design.samples import StructureSeries, shared_sample, take_samples, usable
from bids_app.errors import DataError
from bids_app.glm.unsteady import unsteady_volumes
from bids_app.glm.wild import wild_volumes
from bids_app.threads import each
from bids_app.wording import counted, numbered


@dataclass(frozen=True)
class SettleSettings:
    """What the series may change in a draft design."""

    scale: bool = True  # whether the series will be brought to percent of their mean
    intercept: bool = True
    find_unsteady: bool = True
    find_wild: bool = True
    hrf_shift: float | str = 0.0  # as the option has it; a number is in the draft already
    denoise: int | str = 0  # the number of noise components, or auto


@dataclass(frozen=True, eq=False)
class SettledDesign:
    """Each run's regressors and volumes as they are fitted, and how they came to be so."""

    runs: tuple[RunDesign, ...]
    peaks: dict[str, float]  # what each field's raw regressor was divided by
    unsteady: list[list[int]]  # by run: the first volumes that the series showed to be so
    wild: list[list[int]]  # by run
    timing: Timing | None = None  # None without events, or without locations that all runs have
    warnings: list[str] = field(default_factory=list)
    denoising: Denoising | None = None
    quiet: np.ndarray | None = None  # where its components come from, as in ``Denoised``

    @property
    def shift(self) -> float:
        """Seconds by which the response is later than the response function."""
        return self.runs[0].shift


def settle_design(
    structures: Sequence[StructureSeries],
    drafts: Sequence[RunDesign],
    names: Sequence[str],
    peaks: dict[str, float],
    settings: SettleSettings,
) -> SettledDesign:
    """Leave out unsteady and wild volumes, choose the shift, and add any noise components.

    Parameters
    ----------
    structures
        The series of each structure, in the data's units.
    drafts
        Each run's events, confounds and censored volumes, as ``draft_run`` gives them.
    names
        What messages call each run.
    peaks
        Each field's scale, from ``condition_peaks``. Empty for regressors that the user made.
    """
    samples = list(take_samples(structures))
    runs, unsteady, wild, warnings = [], [], [], []
    for number, (draft, name) in enumerate(zip(drafts, names, strict=True)):
        parts = [own for sample in samples if (own := sample.series[number]) is not None]
        first, others = _volumes_to_leave_out(parts, draft, name, settings)
        runs.append(draft.without([*first, *others]))
        unsteady.append(first)
        wild.append(others)
        warnings += _volume_warnings(first, others, name)

    timing, shared = None, shared_sample(samples, runs, settings.scale)
    if shared.parts and any(run.responses for run in runs):
        timing, doubts = check_timing(shared, runs, settings.hrf_shift, settings.scale)
        warnings += doubts
    if not shared.parts and (settings.denoise or isinstance(settings.hrf_shift, str)):
        warnings.append("No location is usable in all runs, so none gives a shift or components.")
    runs = [run.at_shift(timing.applied if timing else run.shift) for run in runs]
    warnings += _sampling_changes(drafts, runs, names)
    design = SettledDesign(tuple(runs), peaks, unsteady, wild, timing, warnings)
    if not (settings.denoise and shared.parts):
        return design
    found = denoise(shared, runs, names, settings.denoise, settings.scale, settings.intercept)
    warnings += found.warnings
    return replace(design, runs=tuple(found.runs), denoising=found.summary, quiet=found.quiet)


def _volumes_to_leave_out(
    parts: Sequence[np.ndarray], run: RunDesign, name: str, settings: SettleSettings
) -> tuple[list[int], list[int]]:
    """A run's unsteady first volumes, and its wild ones, from each structure's series."""
    regressors, found = checked(run, name, settings.intercept), set[int]()
    # Each structure is judged alone, since a fault may reach only one of them.
    if settings.find_wild:
        locations = sum(bold.shape[1] for bold in parts)
        for own in each(lambda bold: wild_volumes(bold, regressors), parts, locations):
            found.update(own.tolist())
    wild = sorted(found)
    if not settings.find_unsteady:
        return [], wild
    mask = np.concatenate([usable(bold, run.without(wild), settings.scale) for bold in parts])
    bold = np.hstack(parts)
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
