"""Adding noise components to an analysis's runs, and what that did."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import msgspec
import numpy as np
import pandas as pd

from bids_app.design.conditions import checked
from bids_app.design.records import RunDesign
from bids_app.design.samples import SharedSample
from bids_app.errors import DataError
from bids_app.glm import components as noise
from bids_app.glm.checks import Regressors
from bids_app.wording import counted, listed

_MOST_FALL = 0.1  # of the peaks' height


class Peak(msgspec.Struct, rename="pascal"):
    """A condition's strongest response, by least squares on smoothed series."""

    place: list[float]  # in mm
    before: float
    after: float  # with the components


class Denoising(msgspec.Struct, rename="pascal"):
    """The noise components of an analysis."""

    components: int  # in each run
    numbers: list[int]  # those that held-out runs chose among; empty for a number that was given
    errors: list[float]  # for each of those, the effects' squared error over that with none
    quiet_share: float  # of the locations
    peaks: dict[str, Peak]  # by condition, for those with a plain response


@dataclass(frozen=True, eq=False)
class Denoised:
    runs: list[RunDesign]
    summary: Denoising
    quiet: (
        np.ndarray
    )  # N x 4: a sampled location's x, y and z, and the share of runs it is quiet in
    warnings: list[str]


def check_denoise(
    rule: int | str, runs: Sequence[RunDesign], names: Sequence[str], intercept: bool = True
) -> list[Regressors]:
    """Refuse a ``rule`` (--denoise) that these runs cannot honour. Gives their regressors."""
    regressors = [checked(run, name, intercept) for run, name in zip(runs, names, strict=True)]
    if rule == "auto" and np.sum([own.present for own in regressors], axis=0).max() < 2:
        raise DataError(
            f"--denoise auto chooses on held-out runs, but no condition of {names[0]} occurs in a "
            "second run. Give a number of components, such as --denoise 5."
        )
    for own, name in zip(regressors, names, strict=True):
        if rule != "auto" and int(rule) > (most := _most(own)):
            raise DataError(
                f"{name} has {own.dof} degrees of freedom, which allow at most "
                f"{counted(most, 'noise component')}. Give --denoise {most} or less."
            )
    return regressors


def _most(regressors: Regressors) -> int:
    return int(noise.MOST_SHARE * regressors.dof)


def denoise(
    sample: SharedSample,
    runs: Sequence[RunDesign],
    names: Sequence[str],
    rule: int | str,
    scale: bool,
    intercept: bool,
) -> Denoised:
    """The runs with ``rule`` components each as nuisance terms; for auto, as many as help."""
    regressors = check_denoise(rule, runs, names, intercept)
    smoothed = list(map(noise.CleanRun.of, sample.smoothed(runs, noise.FWHM, scale), regressors))
    quiet = noise.quiet_locations(smoothed)
    most = min(*map(_most, regressors), int(quiet.sum(axis=1).min()))
    numbers = [number for number in noise.NUMBERS if number <= most] if rule == "auto" else []
    count = max(numbers) if numbers else int(rule)
    if count > most:
        raise DataError(f"Only {most} locations of {names[0]} are quiet. Give fewer components.")
    pairs = zip(smoothed, quiet, strict=True)
    courses = [noise.principal_components(run, own, max(count, 1)) for run, own in pairs]
    errors = np.empty(0)
    if numbers:
        plain = list(map(noise.CleanRun.of, sample.series, regressors))
        errors = noise.held_out_errors(plain, courses, numbers)
        count = noise.choose_number(numbers, errors)
    peaks = {
        str(runs[0].fields.columns[field]): Peak(sample.points[at].round(1).tolist(), *heights)
        for field, (at, *heights) in noise.peak_heights(smoothed, courses, count).items()
    }
    return Denoised(
        runs=[_with(run, own[:, :count]) for run, own in zip(runs, courses, strict=True)],
        summary=Denoising(count, numbers, errors.round(4).tolist(), float(quiet.mean()), peaks),
        quiet=np.column_stack([sample.points, quiet.mean(axis=0)]).astype(np.float32),
        warnings=_fallen(peaks),
    )


def _with(run: RunDesign, courses: np.ndarray) -> RunDesign:
    values = np.zeros((len(run.keep), courses.shape[1]))
    values[run.keep] = courses
    names = [f"noise_component_{number:02d}" for number in range(1, courses.shape[1] + 1)]
    columns = pd.DataFrame(values, run.nuisance.index, names)
    return replace(run, nuisance=pd.concat([run.nuisance, columns], axis=1))


def _fallen(peaks: dict[str, Peak]) -> list[str]:
    falls = {name: 1 - peak.after / peak.before for name, peak in peaks.items()}
    fallen = [f"{name!r} by {fall:.0%}" for name, fall in falls.items() if fall > _MOST_FALL]
    if not fallen:
        return []
    return [
        f"With the noise components, the strongest response falls for {listed(fallen)}. A "
        "widespread response is partly taken for noise, so these effects may be too small. "
        "Compare them with a fit without --denoise."
    ]
