"""The classical group model: weighted least squares on the participants' classical estimates."""

import logging
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtr

from bids_app.errors import DataError, SurfbayesError, UsageError
from bids_app.glm.classical import ClassicalFit
from bids_app.glm.classical_null import generator
from bids_app.glm.contrasts import Contrast
from bids_app.glm.evidence import spread
from bids_app.group.study import Participant, Session
from bids_app.inference.estimate import Estimate
from bids_app.inference.t_tests import TTest, t_test

# Each takes, at random, one stored permutation and a sign from every participant.
_PERMUTATIONS = 500
_CHUNK_VERTICES = 512
_log = logging.getLogger(__name__)


def fewest_classical(design_columns: int) -> int:
    return design_columns + 2


def fit_classical_group(
    members: Sequence[Participant[ClassicalFit]],
    contrasts: Sequence[Contrast],
    design: pd.DataFrame | None,
    terms: Mapping[str | None, np.ndarray] | None,
    *,
    peaks: Mapping[str, float],
    seed: int,
) -> Iterator[Estimate]:
    """Test each term of ``design`` (a row a member; None is the mean) for each contrast.

    Only one member is in memory at a time. Effects are for regressors divided by ``peaks``.
    """
    matrix = np.ones((len(members), 1)) if design is None else design.to_numpy(float)
    if len(matrix) != len(members):
        raise UsageError(f"The design has {len(matrix)} rows for {len(members)} participants.")
    if problem := _problem(matrix):
        raise DataError(f"The classical group model cannot be fitted: {problem}.")
    # Single precision suffices for the permutations once the columns are orthonormal.
    rows, triangle = np.linalg.qr(matrix)
    for contrast in contrasts:
        sums, used = _gather(members, rows, contrast.weights, peaks, seed)
        left_out = [member.name for member in members if member.name not in used]
        if left_out:
            _log.warning(
                "The classical model of %r leaves out %s, for lack of one of its conditions.",
                contrast.name,
                ", ".join(left_out),
            )
        if problem := _problem(matrix[[member.name in used for member in members]]):
            _log.warning("The classical model of %r is skipped: %s.", contrast.name, problem)
            continue
        assert sums is not None
        for term, vector in ({None: np.ones(1)} if terms is None else terms).items():
            effect = sums.test(np.linalg.solve(triangle.T, vector))
            summary = {
                "Participants": used,
                "LeftOut": left_out,
                "SmoothingFWHM": sums.fwhm,
                "Permutations": _PERMUTATIONS,
                "Vertices": int(sums.mask.sum()),
            }
            yield Estimate(contrast, "classical", effect, summary, term)


def _problem(matrix: np.ndarray) -> str | None:
    count, columns = matrix.shape
    if count < fewest_classical(columns):
        return f"it needs {fewest_classical(columns)} participants, and has {count}"
    if np.linalg.matrix_rank(matrix) < columns:
        return "the columns of the group design cannot be told apart in these participants"
    return None


class _Sums:
    """The normal equations at each vertex, for the real estimates and for the permuted ones."""

    def __init__(self, first: ClassicalFit, columns: int) -> None:
        size = len(first.mask)
        self.fwhm, self.scaled, self.mask = first.fwhm, first.scaled, np.ones(size, bool)
        self.dof = -columns
        self.gram = np.zeros((size, columns, columns))
        self.moments, self.squares = np.zeros((size, columns)), np.zeros(size)
        self.null_moments = np.zeros((columns, _PERMUTATIONS, size), np.float32)
        self.null_squares = np.zeros((_PERMUTATIONS, size), np.float32)

    def check(self, fit: ClassicalFit) -> None:
        for what, own, others in (
            ("number of vertices", len(fit.mask), len(self.mask)),
            ("smoothing (--classical-fwhm)", fit.fwhm, self.fwhm),
            ("scaling to percent change", fit.scaled, self.scaled),
        ):
            if own != others:
                raise DataError(
                    f"The classical fit's {what} is {own}, but the first participant's is "
                    f"{others}. Run the participant level with the same options for all."
                )

    def add(self, row: np.ndarray, mean: np.ndarray, sd: np.ndarray, scores: np.ndarray) -> None:
        """Add a member, with its permuted estimates in units of ``sd``."""
        fitted = np.isfinite(mean)
        self.mask &= fitted
        self.dof += 1
        weighted = np.where(fitted, 1 / sd, 0)[:, None] * row
        score = np.where(fitted, mean / sd, 0)
        self.gram += weighted[:, :, None] * weighted[:, None, :]
        self.moments += weighted * score[:, None]
        self.squares += score**2
        self.null_squares += scores**2
        for moments, column in zip(self.null_moments, weighted.T, strict=True):
            moments += scores * column.astype(np.float32)

    def test(self, term: np.ndarray) -> TTest:
        vertices = np.flatnonzero(self.mask)
        if not len(vertices):
            raise DataError("No vertex was fitted in every participant. Check their masks.")
        # In coordinates where the Gram matrix is the identity, a fit is a projection.
        whiten = np.linalg.inv(np.linalg.cholesky(self.gram[vertices]))
        direction = whiten @ term
        length = np.linalg.norm(direction, axis=1)
        unit = direction / length[:, None]

        def fit(part: slice, moments: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, ...]:
            coordinates = whiten[part] @ moments
            # Participants that agree exactly would leave no residual at all.
            residual = np.maximum(squares - np.sum(coordinates**2, axis=1), 1e-12 * squares + 1e-30)
            return np.einsum("vi,vin->vn", unit[part], coordinates), np.sqrt(residual / self.dof)

        peaks = np.full((2, _PERMUTATIONS), -np.inf)
        for start in range(0, len(vertices), _CHUNK_VERTICES):
            part = slice(start, start + _CHUNK_VERTICES)
            moments = self.null_moments[:, :, vertices[part]].transpose(2, 0, 1)
            t = np.divide(*fit(part, moments, self.null_squares[:, vertices[part]].T))
            peaks = np.maximum(peaks, [t.max(axis=0), -t.min(axis=0)])
        real = fit(slice(None), self.moments[vertices, :, None], self.squares[vertices, None])
        mean, sd = (np.where(self.mask, spread(length * x[:, 0], self.mask), np.nan) for x in real)
        return TTest(mean, sd, float(self.dof), stdtr(self.dof, -peaks.ravel()))


def _gather(
    members: Sequence[Participant[ClassicalFit]],
    rows: np.ndarray,
    weights: Mapping[str, float],
    peaks: Mapping[str, float],
    seed: int,
) -> tuple[_Sums | None, list[str]]:
    """One pass over the members: the sums for a contrast, and who is in them."""
    sums, used = None, []
    for member, row in zip(members, rows, strict=True):
        name, sessions = member.name, member.sessions
        try:
            fits = [session.load() for session in sessions]
            sums = sums or _Sums(fits[0], len(row))
            for fit in fits:
                sums.check(fit)
        except SurfbayesError as error:
            raise type(error)(f"{name}: {error}") from error
        if not all(_has(fit, weights) for fit in fits):
            continue
        effects = [
            t_test(fit, _on_common_scale(fit, session, weights, peaks))
            for fit, session in zip(fits, sessions, strict=True)
        ]
        sd = np.sqrt(np.sum([effect.sd**2 for effect in effects], axis=0))
        rng = generator(seed, f"group {name}")
        scores = sum(
            _drawn(fit.permuted * np.nan_to_num(effect.sd / sd).astype(np.float32), rng)
            for fit, effect in zip(fits, effects, strict=True)
        )
        sums.add(row, np.sum([effect.mean for effect in effects], axis=0), sd, np.asarray(scores))
        used.append(name)
    return sums, used


def _has(fit: ClassicalFit, weights: Mapping[str, float]) -> bool:
    present = dict(zip(fit.fields, fit.present, strict=True))
    return all(present.get(name, False) for name, weight in weights.items() if weight)


def _on_common_scale(
    fit: ClassicalFit,
    session: Session[ClassicalFit],
    weights: Mapping[str, float],
    peaks: Mapping[str, float],
) -> np.ndarray:
    vector = np.array([session.weight * weights.get(name, 0.0) for name in fit.fields])
    for index, name in enumerate(fit.fields):
        if vector[index] and name in peaks and name in session.peaks:
            vector[index] *= peaks[name] / session.peaks[name]
    return vector


def _drawn(permuted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    both_signs = np.concatenate([permuted, -permuted])
    return both_signs[rng.integers(len(both_signs), size=_PERMUTATIONS)]
