"""From events to each condition's scale and each run's regressors, and what is amiss in them.

The command and ``fit_glm`` both draft their designs here. Runs are given by a name for messages.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bids_app.design.records import RunDesign
from bids_app.design.responses import Response
from bids_app.errors import DataError
from bids_app.glm.checks import Regressors, check_design
from bids_app.glm.regressors import IMPULSE_SECONDS, event_peak

_MUCH_INFLATED = 25.0  # the other columns then explain 96% of a field's variance
_SEVERAL = 3.0  # times


def condition_peaks(
    events: Sequence[pd.DataFrame], hrf: str, *, sort: bool = True
) -> dict[str, float]:
    """What each condition's regressor is divided by: the peak of one event of median duration."""
    durations = pd.concat(events).groupby("condition", sort=sort)["duration"].median()
    return {str(name): event_peak(duration, hrf) for name, duration in durations.items()}


def review_durations(files: Sequence[str], events: Sequence[pd.DataFrame]) -> list[str]:
    """Refuse a condition that is an impulse in one file and lasts in one; warn of unlike lengths.

    An impulse is modelled as a very short event, so on its scale one of 1 s is 100 times as high.
    """
    by_condition: dict[str, list[tuple[str, pd.Series]]] = {}
    for file, table in zip(files, events, strict=True):
        for name, durations in table.groupby("condition")["duration"]:
            by_condition.setdefault(str(name), []).append((file, durations))
    warnings = []
    for name, own in by_condition.items():
        own.sort(key=lambda pair: pair[1].median())
        (first, shortest), (last, longest) = own[0], own[-1]
        lasting = [(file, times.max()) for file, times in own if times.max() > IMPULSE_SECONDS]
        if shortest.median() < IMPULSE_SECONDS and lasting:
            raise DataError(
                f"The events of {name!r} are impulses (a duration of 0 or n/a) in {first}, but "
                f"last up to {lasting[-1][1]:g} s in {lasting[-1][0]}. An impulse and an event "
                "that lasts have no common scale. Give all of them their durations, or all 0."
            )
        if longest.median() > _SEVERAL * max(shortest.median(), IMPULSE_SECONDS):
            warnings.append(
                f"The events of {name!r} last {shortest.median():g} s in {first}, but "
                f"{longest.median():g} s in {last}. They are taken to have one response per "
                "second. If they are the same events, give them the same durations."
            )
    return warnings


def draft_run(
    events: pd.DataFrame,
    times: np.ndarray,
    tr: float,
    keep: np.ndarray,
    peaks: Mapping[str, float],
    nuisance: pd.DataFrame,
    *,
    hrf: str,
    shift: float,
    derivatives: Mapping[str, Response] | None = None,
) -> RunDesign:
    """One run's design, with a field for each of ``peaks``.

    ``nuisance`` (T x P) has the confounds and drift. Any of them, or of ``derivatives``, whose name
    is among ``peaks`` is a field instead. ``shift`` is how many seconds late the response comes.
    """
    responses = {
        str(name): Response(own, hrf, peaks[name])
        for name, own in events.groupby("condition", sort=False)
    }
    others = pd.concat(
        [pd.DataFrame(0.0, nuisance.index, list(derivatives or ())), nuisance], axis=1
    )
    tested = [name for name in others if name in peaks and name not in responses]
    fields = others[tested].reindex(columns=list(peaks), fill_value=0.0)
    responses |= derivatives or {}
    empty = RunDesign(fields, others.drop(columns=tested), keep, times, tr, events, None, responses)
    return empty.at_shift(shift)


def checked(run: RunDesign, name: str, intercept: bool = True) -> Regressors:
    """``check_design``, with the run's name in an error."""
    try:
        return check_design(run.fields, run.nuisance, keep=run.keep, intercept=intercept)
    except DataError as error:
        raise DataError(f"{name}: {error}") from error


def review_runs(
    names: Sequence[str], runs: Sequence[RunDesign]
) -> tuple[tuple[str, ...], list[str]]:
    """Check each run's design. Gives the fields that some run can estimate, and warnings."""
    warnings = [
        f"The volumes that are used in {name} barely sample the response to {condition!r} (first "
        f"onset {response.events['onset'].min():g} s), so it counts as absent from that run."
        for name, run in zip(names, runs, strict=True)
        for condition, response in run.responses.items()
        if run.barely_samples(condition)
    ]
    checks = [checked(run, name) for run, name in zip(runs, names, strict=True)]
    present = pd.DataFrame([check.present for check in checks], names, runs[0].fields.columns)
    for condition, found in present.items():
        if not found.any():
            warnings.append(
                f"{condition!r} has no response in the volumes that are used, and is left out."
            )
        elif not found.all():
            lacking = ", ".join(found.index[~found])
            warnings.append(
                f"{condition!r} does not occur in {lacking}; the other runs estimate it."
            )
    for run, check, name in zip(runs, checks, names, strict=True):
        if inflated := _inflated(run, check):
            warnings.append(
                f"In {name}, the rest of the design nearly reproduces "
                f"{', '.join(map(repr, inflated))}, so those effects are poorly determined, though "
                "differences between them may not be. Rest or fixation should not be a condition."
            )
    return tuple(present.columns[present.any()]), warnings + _overlapping(runs)


def _inflated(run: RunDesign, check: Regressors) -> list[str]:
    """The fields that the other columns nearly reproduce."""
    fields = run.fields.loc[run.keep, check.present]
    variances = np.sum(np.linalg.inv(check.triangle) ** 2, axis=1)
    return list(fields.columns[variances * fields.var(ddof=0) * len(fields) > _MUCH_INFLATED])


def _overlapping(runs: Sequence[RunDesign]) -> list[str]:
    """A warning of the conditions whose responses pile up to several times one event's."""
    heights: dict[str, float] = {}
    for run in runs:
        for name, response in run.responses.items():
            if name in run.fields and not response.derivative:
                largest = response.events["amplitude"].abs().max()
                heights[name] = max(heights.get(name, 0), run.fields[name].abs().max() / largest)
    if not (piled := [name for name, height in heights.items() if height >= _SEVERAL]):
        return []
    height = max(heights.values())
    return [
        f"The events of {', '.join(map(repr, piled))} overlap, and their responses add up to "
        f"{height:.1f} times that of one. Effects and thresholds are per event, so an effect of "
        f"0.5 means a response of up to {0.5 * height:.1f}. Lower the thresholds, or model each "
        "block as one event."
    ]
