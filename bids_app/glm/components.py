"""Noise components: the leading time courses of the locations where the task explains nothing.

As further confounds, they take out noise that much of the brain shares. A response that is as
widespread is partly taken for noise, so held-out runs decide how many help, and may decide on none.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.special import chdtri

from bids_app.glm.checks import Regressors

FWHM = 6.0  # mm: the smoothing of the series that the components are taken from
NUMBERS = (0, 1, 2, 3, 5, 7, 10, 15, 20)  # of components, that held-out runs choose among
MOST_SHARE = 1 / 3  # of a run's degrees of freedom, that components may take
_QUIET_P = 0.05  # the task explains nothing where its test in the other runs has a larger p
# In a run's own series only a plain response counts. A stricter choice would pick the noise that
# happens not to look like the task, and leave in the estimates the noise that does.
_OWN_P = 1e-4
_PLAIN_T = 5.0
_FEWEST_QUIET = 0.1  # of the locations
_LEAST_GAIN, _NEAR_BEST = 0.05, 0.9  # of the held-out error; and of the best number's gain


@dataclass(frozen=True, eq=False)
class CleanRun:
    """A run's series and its fields, in the volumes used, less the nuisance terms."""

    series: np.ndarray  # T x N
    fields: np.ndarray  # T x K; zeros for one that the run lacks
    dof: int

    @classmethod
    def of(cls, bold: np.ndarray, regressors: Regressors) -> "CleanRun":
        basis, count = regressors.basis[regressors.keep], len(regressors.triangle)
        series, nuisance = bold[regressors.keep], basis[:, :-count]
        fields = np.zeros((len(basis), len(regressors.present)))
        fields[:, regressors.present] = basis[:, -count:] @ regressors.triangle
        return cls(series - nuisance @ (nuisance.T @ series), fields, regressors.dof)

    def normal_equations(self, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K x K and K x N, with these orthonormal time courses (T x n) as nuisance terms too."""
        fields = self.fields - components @ (components.T @ self.fields)
        return fields.T @ fields, fields.T @ self.series

    def task_squares(self) -> tuple[np.ndarray, int]:
        """At each location the fields' test statistic, about chi-squared; and its dof."""
        fields = self.fields[:, self.fields.any(axis=0)]
        residuals = self.series - fields @ np.linalg.lstsq(fields, self.series)[0]
        ar = np.mean(np.sum(residuals[1:] * residuals[:-1], axis=0) / _squares(residuals))
        series, fields = (own[1:] - ar * own[:-1] for own in (self.series, fields))
        explained = _squares(np.linalg.qr(fields)[0].T @ series)
        left = np.maximum(1 - explained / _squares(series), 1e-12)
        return -self.dof * np.log(left), fields.shape[1]


def _squares(columns: np.ndarray) -> np.ndarray:
    return np.maximum(np.sum(columns**2, axis=0), 1e-300)


def quiet_locations(runs: Sequence[CleanRun]) -> np.ndarray:
    """Runs x N: where each run's components come from. The other runs choose, if there are any."""
    squares, dofs = map(np.array, zip(*(run.task_squares() for run in runs), strict=True))
    loudness = squares / chdtri(dofs, _OWN_P)[:, None]
    if len(runs) > 1:
        others = (squares.sum(axis=0) - squares) / chdtri(dofs.sum() - dofs, _QUIET_P)[:, None]
        loudness = np.maximum(loudness, others)
    return loudness <= np.maximum(np.quantile(loudness, _FEWEST_QUIET, axis=1, keepdims=True), 1)


def principal_components(run: CleanRun, quiet: np.ndarray, count: int) -> np.ndarray:
    """T x ``count`` orthonormal time courses, the strongest first. Each location counts alike."""
    series = run.series[:, quiet] / np.sqrt(_squares(run.series[:, quiet]))
    last = len(series) - 1
    vectors = linalg.eigh(series @ series.T, subset_by_index=(last - count + 1, last))[1][:, ::-1]
    # An eigenvector's sign is arbitrary.
    return vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(count)])


def estimates(runs: Sequence[CleanRun], components: Sequence[np.ndarray], count: int) -> np.ndarray:
    """K x N least-squares effects of all the runs, with each one's first ``count`` components."""
    grams, products = _normal_equations(runs, components, count)
    return np.linalg.pinv(grams.sum(axis=0), hermitian=True) @ products.sum(axis=0)


def held_out_errors(
    runs: Sequence[CleanRun], components: Sequence[np.ndarray], numbers: Sequence[int]
) -> np.ndarray:
    """For each number of components, the squared error of the effects, over that with the first.

    Each run's own effects, which are never denoised, are predicted from the other runs. Without
    components, the prediction's part in the miss is 1 over the number of runs, and the rest is the
    held-out run's own noise, which is taken off. The response that the conditions share is often
    far larger than their differences, so the two are judged apart, and count as 1 and K - 1 of the
    K effects in a geometric mean.
    """
    plain, products = _normal_equations(runs, components, 0)
    own = np.linalg.pinv(plain, hermitian=True) @ products
    sizes = np.einsum("rkk->rk", plain)
    judged = (sizes > 0) & (np.sum(sizes > 0, axis=0) > 1)  # in the run, and in another
    # Fields may have unlike units, so each effect counts by the size of its regressor.
    weights = judged * np.sqrt(sizes.sum(axis=0) / np.maximum(np.sum(sizes > 0, axis=0), 1))
    noise, misses = sum(_squares(run.series) for run in runs), []
    for count in numbers:
        grams, products = _normal_equations(runs, components, count)
        inverses = np.linalg.pinv(grams.sum(axis=0) - grams, rcond=1e-9, hermitian=True)
        predicted = inverses @ (products.sum(axis=0) - products)
        misses.append(np.sum(_parts(own - predicted, weights) / noise, axis=1))
    shared, differences = np.maximum(1 + len(runs) * (np.array(misses) / misses[0] - 1), 0.05).T
    share = judged.any(axis=1).sum() / judged.sum() if judged.any() else 1
    return shared**share * differences ** (1 - share)


def _normal_equations(
    runs: Sequence[CleanRun], components: Sequence[np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Runs x K x K and runs x K x N, with each run's first ``count`` components."""
    pairs = zip(runs, components, strict=True)
    each = [run.normal_equations(courses[:, :count]) for run, courses in pairs]
    return np.array([gram for gram, _ in each]), np.array([product for _, product in each])


def _parts(effects: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """2 x N: the squares of runs x K x N effects that their mean accounts for, and the rest."""
    effects = effects * weights[..., None]
    counts = np.maximum(np.count_nonzero(weights, axis=1), 1)
    shared = np.sum(effects.sum(axis=1) ** 2 / counts[:, None], axis=0)
    return np.maximum([shared, np.sum(effects**2, axis=(0, 1)) - shared], 1e-100)


def choose_number(numbers: Sequence[int], errors: np.ndarray) -> int:
    """The fewest components that gain nearly as much as the best; none if that is too little."""
    gains = 1 - errors
    if gains.max() < _LEAST_GAIN:
        return 0
    return numbers[int(np.argmax(gains >= _NEAR_BEST * gains.max()))]


def peak_heights(
    runs: Sequence[CleanRun], components: Sequence[np.ndarray], count: int
) -> dict[int, tuple[int, float, float]]:
    """By field that has a plain response: its strongest location, and the effect without and with.

    Both estimates choose the location alike, so that chance favours neither.
    """
    before, after = (estimates(runs, components, number) for number in (0, count))
    gram = _normal_equations(runs, components, 0)[0].sum(axis=0)
    variance = sum(_squares(run.series) for run in runs) / sum(run.dof for run in runs)
    errors = np.sqrt(np.outer(np.diag(np.linalg.pinv(gram, hermitian=True)), variance))
    strength = np.abs(before + after) / 2 / np.maximum(errors, 1e-300)
    return {
        field: (int(place), float(before[field, place]), float(after[field, place]))
        for field, place in enumerate(strength.argmax(axis=1))
        if strength[field, place] > _PLAIN_T
    }
