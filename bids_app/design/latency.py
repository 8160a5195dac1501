"""The timing check of an analysis: the shift to fit, a warning, and what the report draws."""

from collections.abc import Sequence

import msgspec
import numpy as np

from bids_app.design.records import RunDesign
from bids_app.design.samples import SharedSample
from bids_app.glm import timing
from bids_app.glm.checks import check_design
from bids_app.glm.evidence import reduce_run
from bids_app.inference.screening import least_region_p
from bids_app.settings import NoiseSettings

_REGION_MM = 10.0
# A chance region would tune the shift to itself, so this is well below the maps' own level.
_RESPONSE_P = 0.01
_LAGS = np.arange(-10.0, 31)  # seconds from an onset
_CAUSES = (
    "The usual causes are volumes that were cut from the start of the series, and onsets from "
    "another clock than the scanner's."
)


class EventResponse(msgspec.Struct, rename="pascal"):
    """A region's mean series at each lag from a condition's onsets, and the same of its fit."""

    observed: list[float | None]
    fitted: list[float | None]


class Timing(msgspec.Struct, rename="pascal"):
    """The timing check. Shifts are in seconds, by which the response is later than the model's."""

    shifts: list[float]
    scores: list[float]  # the mean R² of the best 1% of locations
    best: float
    is_clear: bool  # whether the best clearly fits better than the shift that was asked for
    applied: float  # in the fit
    place: list[float]  # of the strongest region, in mm
    lags: list[float]  # seconds from an onset
    responses: dict[str, EventResponse]  # by condition, in the strongest region


def check_timing(
    sample: SharedSample, runs: Sequence[RunDesign], rule: float | str, scale: bool
) -> tuple[Timing, list[str]]:
    """Score shifts of the runs' designs, and choose one if ``rule`` (--hrf-shift) asks for it."""
    points, warnings = sample.points, []
    timed = [
        timing.TimedRun.of(
            bold, check_design(run.fields, run.nuisance, keep=run.keep), run.fields_shifted
        )
        for bold, run in zip(sample.series, runs, strict=True)
    ]
    curve, given = timing.timing_curve(timed), runs[0].shift
    change, is_ambiguous = 0.0, curve.is_clear and curve.mirror is not None
    if rule == "auto" and curve.is_clear and not is_ambiguous:
        change = curve.best
    elif rule == "fit" and not is_ambiguous:
        if _responds(sample, runs, scale):
            change = curve.summit()
        else:
            warnings.append(
                "No region responds to the design as it stands, so no shift is fitted: noise alone "
                "would choose it."
            )
    if curve.is_clear:
        warnings.append(_warning(curve, given, is_applied=change != 0))
    near = np.linalg.norm(points[curve.locations] - points[curve.locations[0]], axis=1) < _REGION_MM
    found = Timing(
        shifts=(given + timing.SHIFTS).tolist(),
        scores=curve.scores.round(5).tolist(),
        best=given + curve.best,
        is_clear=curve.is_clear,
        applied=given + change,
        place=points[curve.locations[0]].round(1).tolist(),
        lags=_LAGS.tolist(),
        responses=_responses(runs, timed, curve.locations[near], change),
    )
    return found, warnings


def _responds(sample: SharedSample, runs: Sequence[RunDesign], scale: bool) -> bool:
    """Whether some region passes the test of all the fields together."""
    for source, _ in sample.parts:
        evidence = [
            reduce_run(
                read(),
                run.fields,
                source.structure,
                NoiseSettings(scale),
                nuisance=run.nuisance,
                mask=source.mask,
                keep=run.keep,
                tr=run.tr,
            )
            for read, run in zip(filter(None, source.runs), runs, strict=True)
        ]
        if least_region_p(evidence, source.structure, len(sample.parts)) <= _RESPONSE_P:
            return True
    return False


def _warning(curve: timing.TimingCurve, given: float, is_applied: bool) -> str:
    found = (
        f"The series fit clearly better with the response {abs(curve.best):g} s "
        f"{'later' if curve.best > 0 else 'earlier'} than the events have it"
    )
    if is_applied:
        return f"{found}, and are fitted so. {_CAUSES}"
    if curve.mirror is None:
        remedy = f"give --hrf-shift {given + curve.best:g} or --hrf-shift auto"
        return f"{found}. {_CAUSES} Mend the events, or {remedy}."
    return (
        f"{found}. As the design is regular, --hrf-shift {given + curve.best:g} and --hrf-shift "
        f"{given + curve.mirror:g} fit alike, with opposite signs, so neither is chosen. {_CAUSES} "
        "Mend the events, or give the right one."
    )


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
