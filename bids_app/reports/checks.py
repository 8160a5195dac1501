"""Warnings that follow from the diagnostics. The limits are rules of thumb, and change no map."""

from collections.abc import Iterator

import numpy as np

from bids_app.derivatives.record import ParticipantRecord, Record
from bids_app.derivatives.results import Result, RunTable
from bids_app.reports.charts import correlations
from bids_app.reports.page import STRUCTURES, number

MOST_MEAN_MOTION = 0.5  # mm
MOST_CENSORED = 0.2
MOST_CORRELATION = 0.9
MOST_AUTOCORRELATION = 0.1
MOST_NEIGHBOUR_CORRELATION = 0.2  # for --uncertainty independent
FEWEST_DRAWS_IN_TAIL = 5


def run_name(label: str) -> str:
    return label or "the run"


def mean_motion(run: RunTable) -> float | None:
    moved = run.displacement
    return None if moved is None or np.isnan(moved).all() else float(np.nanmean(moved))


def white_band(record: ParticipantRecord) -> tuple[float, float]:
    """Where the residual autocorrelations of a sound fit lie.

    Taking p smooth regressors out of T volumes of white noise leaves about -p/T at short lags.
    """
    bias = max(
        (len(record.fields) + len(run.nuisance) + 1) / (run.volumes - len(run.censored))
        for run in record.runs
    )
    return -MOST_AUTOCORRELATION - bias, MOST_AUTOCORRELATION


def participant_concerns(result: Result) -> list[str]:
    concerns = [concern for run in result.runs() for concern in _run_concerns(run)]
    return [*concerns, *_noise_concerns(result.record), *draw_concerns(result.record)]


def _run_concerns(run: RunTable) -> Iterator[str]:
    name, motion = run_name(run.label), mean_motion(run)
    if motion is not None and motion > MOST_MEAN_MOTION:
        yield (
            f"The head moved much in {name}: {number(motion, 2)} mm a volume on average. "
            "Motion that follows the task can pass for activation."
        )
    censored = 1 - run.keep.mean()
    if censored > MOST_CENSORED:
        yield f"{censored:.0%} of the volumes of {name} were left out of the fit."
    matrix = correlations(run.design[run.keep])
    sizes = np.abs(np.triu(matrix.to_numpy(), 1))
    if sizes.size and sizes.max() > MOST_CORRELATION:
        one, other = divmod(int(sizes.argmax()), len(sizes))
        yield (
            f"In {name}, {matrix.index[one]} and {matrix.index[other]} correlate at "
            f"{number(matrix.iloc[one, other], 2)}, so the data can hardly tell them apart."
        )


def _noise_concerns(record: ParticipantRecord) -> Iterator[str]:
    runs = [(name, run) for name, own in record.structures.items() for run in own.runs]
    low, high = white_band(record)
    for name, run in runs:
        if outside := [r for r in run.residual_autocorrelation if not low <= r <= high]:
            largest = max(outside, key=abs)
            yield (
                f"The residuals of {run_name(run.label)} in the {STRUCTURES[name].lower()} "
                f"are not white (autocorrelation {number(largest, 2)}), so the "
                "intervals may have the wrong width. A higher --ar-order may help."
            )
    shared = max(run.neighbour_correlation for _, run in runs)
    if record.settings.uncertainty == "independent" and shared > MOST_NEIGHBOUR_CORRELATION:
        yield (
            f"The noise of neighbours correlates at {number(shared, 2)}, but was taken "
            "to be independent. The intervals are too narrow and the active regions too large. "
            "Use --uncertainty robust."
        )


def draw_concerns(record: Record) -> list[str]:
    settings = record.settings
    tail = settings.alpha / (2 if settings.direction == "both" else 1)
    needed = int(np.ceil(FEWEST_DRAWS_IN_TAIL / tail - 1e-6))
    if settings.draws >= needed:
        return []
    return [
        f"{settings.draws:,} draws are few for an alpha of {settings.alpha:g}, so the edges "
        f"of the active regions depend on the seed. Use --draws {needed} or more."
    ]
