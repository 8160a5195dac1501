"""The paper's joint model: the participants share hyperparameters, and their maps are averaged."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.fft import dct

from bids_app.glm.contrasts import Contrast
from bids_app.group.contrasts import GroupContrast, in_batches
from bids_app.group.fixed_effects import add_in_turn, weighted_sums
from bids_app.group.study import Study
from bids_app.inference.estimate import Estimate
from bids_app.inference.nulls import RegionTest
from bids_app.inference.posterior import Posterior
from bids_app.settings import ModelSettings
from bids_app.spatial.draws import Draws, draw, hyperparameter_values
from bids_app.spatial.hyperprior import Gaussian, hyperprior, pairs
from bids_app.spatial.lanes import WIDTH
from bids_app.spatial.model import hyperparameter_table
from bids_app.spatial.prior import Domain

# Each of the sum's draws holds at least this many participants', which evens out their sizes.
_OVERLAP = 2
_FEWEST_VARIED = 16  # participants who are solved at every value of the hyperparameters


def pooled_hyperparameters(study: Study) -> Gaussian:
    """The product of the participants' posteriors, with the hyperprior counted once a field."""
    dimension = study.structure.dimension
    prior = hyperprior(study.hyperprior, len(study.fields), study.unit, dimension)
    precision, score = prior.precision.copy(), _score(prior)
    for participant, summaries in zip(study.participants, study.summaries, strict=True):
        for session, fit in zip(participant.sessions, summaries, strict=True):
            rows = [study.fields.index(name) for name in fit.fields]
            rescaling = np.outer(np.log(study.rescaling(session, fit.fields)), [0, 1])
            own_prior = hyperprior(study.hyperprior, len(rows), fit.unit, dimension)
            for sign, factor in ((1, fit.theta), (-1, own_prior)):
                precision[pairs(np.array(rows))] += sign * factor.precision
                score[rows] += sign * _score(Gaussian(factor.mean + rescaling, factor.precision))
    return Gaussian(np.linalg.solve(precision, score.ravel()).reshape(-1, 2), precision)


def _score(gaussian: Gaussian) -> np.ndarray:
    """The precision times the mean, which adds when Gaussians are multiplied."""
    return (gaussian.precision @ gaussian.mean.ravel()).reshape(-1, 2)


class JointModel:
    """Estimates any contrast. With ``keep``, later calls reuse the draws of earlier ones."""

    def __init__(self, study: Study, settings: ModelSettings, *, keep: bool = False) -> None:
        self._study, self._settings, self._keep = study, settings, keep
        self._posteriors: dict[tuple[Any, ...], list[Posterior]] = {}

    def estimates(self, contrasts: Sequence[GroupContrast]) -> Iterator[Estimate]:
        # Contrasts of the same participants share their draws, so they come together.
        order = [group.participants for group in contrasts]
        for batch in in_batches(sorted(contrasts, key=lambda one: order.index(one.participants))):
            sums = cache(partial(weighted_sums, self._study, batch, self._settings.seed))
            for group in batch:
                own = [c.contrast for c in contrasts if self._is_own(c, group.participants)]
                posteriors = dict(zip(group.t_terms, self._posteriors_of(group, own), strict=True))
                for term in group.terms:
                    effect, summary = None, dict[str, Any](group.summary())
                    if term in posteriors:
                        effect = posteriors[term].combine(self._weights(group.contrast, own))
                        summary |= self._summary() | posteriors[term].summary()
                    test = partial(self._test, sums, group, term)
                    yield Estimate(group.contrast, "joint", effect, summary, term, test)
                    del effect  # it holds the draws
                del posteriors  # before the next are made

    def _test(self, sums: Any, group: GroupContrast, term: str | None) -> RegionTest:
        study = self._study
        return sums()[group, term].test(study.structure, study.mask, group.is_f_test(term))

    def _is_own(self, group: GroupContrast, participants: tuple[int, ...]) -> bool:
        """Whether it is a t contrast of these participants, with weights of their own."""
        if group.participants != participants or group.contrast.test != "t":
            return False
        sessions = (one for n in participants for one in self._study.participants[n].sessions)
        return any(session.own(group.contrast) != group.contrast for session in sessions)

    def _weights(self, contrast: Contrast, own: list[Contrast]) -> np.ndarray:
        """On the study's fields, and then on those that the ``own`` contrasts make."""
        fields = self._study.fields
        if contrast in own:
            return np.eye(len(fields) + len(own))[len(fields) + own.index(contrast)]
        return np.pad(contrast.matrix(fields)[0], (0, len(own)))

    def _posteriors_of(self, group: GroupContrast, own: list[Contrast]) -> list[Posterior]:
        if not group.t_terms:
            return []
        weights = np.array(list(group.t_terms.values()))
        key = group.participants, weights.tobytes(), *(contrast.name for contrast in own)
        if key not in self._posteriors:
            if not self._keep:
                self._posteriors.clear()
            self._posteriors[key] = joint_posteriors(
                self._study, group.participants, weights, self._settings, own
            )
        return self._posteriors[key]

    def _summary(self) -> dict[str, Any]:
        study = self._study
        theta, dimension = pooled_hyperparameters(study), study.structure.dimension
        converged = all(fit.converged for sessions in study.summaries for fit in sessions)
        return {
            "Hyperparameters": hyperparameter_table(theta, study.fields, dimension).to_dict(
                "index"
            ),
            "Convergence": {"Converged": converged},
            "Prior": "stationary",
        }


def joint_posteriors(
    study: Study,
    participants: Sequence[int],
    weights: np.ndarray,
    settings: ModelSettings,
    contrasts: Sequence[Contrast] = (),
) -> list[Posterior]:
    """The posterior of each weighted sum of these participants; ``weights`` is sums x participants.

    Each of ``contrasts``, whose weights are each session's own, is summed as one more field.

    Each is solved again at the shared hyperparameters, and added. A large group needs few draws of
    each: those are dealt in turn to the sum's draws, enlarged to keep their variance. An orthogonal
    transform then spreads everybody over all the draws. It leaves their covariance as it is, so the
    Monte Carlo error is that of drawing everybody in full.

    A large group's hyperparameters are nearly certain, and a change in them moves everybody's map
    alike. So one participant in each stretch of the list is solved at all their values, and shifts
    for the whole stretch. The others are solved at the mode, starting from the mean of those
    before them. What that loose solve leaves is as often too high as too low, and averages out.
    """
    theta = pooled_hyperparameters(study)
    values, total = hyperparameter_values(theta, settings), -(-settings.draws // 2)
    stretch = max(len(participants) // _FEWEST_VARIED, 1)
    # One lane is kept for the mean.
    counts = [count - (count < total) for count in _pairs_of_draws(weights, total, WIDTH)]
    counts[::stretch] = _pairs_of_draws(weights, total, max(values.shape[1], WIDTH))[::stretch]
    shared = np.array([set(participants) <= set(study.having([name])) for name in study.fields])
    names = [name for name, kept in zip(study.fields, shared, strict=True) if kept]
    sums: list[Draws] = []
    domain, start = None, 0
    solved, seen = np.zeros((len(study.fields), study.structure.size)), np.zeros(len(study.fields))
    for place, (number, count) in enumerate(zip(participants, counts, strict=True)):
        is_varied, shares = place % stretch == 0, weights[:, place]
        own_values = values if is_varied else theta.mean[:, None]
        shifted = weights[:, place : place + stretch].sum(axis=1) * is_varied
        for session, fit in study.fits(number):
            # On a template all have one mesh, whose elements and ordering then serve all.
            if domain is None or not np.array_equal(domain.structure.points, fit.structure.points):
                domain = Domain(fit.structure)
            present = np.flatnonzero(fit.present)
            own = [fit.fields[k] for k in present]
            rows = [study.fields.index(name) for name in own]
            rescaling = study.rescaling(session, own)
            offsets = np.outer(np.log(rescaling), [0, 1])
            so_far = solved[rows] / (seen[rows].clip(1) * rescaling)[:, None]
            draws = draw(
                domain,
                fit.observations(present, robust=settings.uncertainty == "robust"),
                theta.mean[rows] - offsets,
                own_values[rows] - offsets[:, None],
                replace(settings, draws=2 * count),
                few=count < total,
                guess=None if is_varied else so_far,
            )
            solved[rows] += rescaling[:, None] * draws.mean
            seen[rows] += 1
            sums = sums or [_zeros(draws, len(names) + len(contrasts), total) for _ in shares]
            scale = study.session_scale(session, own)
            parts = [(target, name, 1.0) for target, name in enumerate(names)]
            for target, contrast in enumerate(contrasts, len(names)):
                parts += [(target, *part) for part in session.own(contrast).weights.items()]
            for summed, share, shift in zip(sums, shares, shifted, strict=True):
                for target, name, weight in parts:
                    source = own.index(name)
                    size = float(weight * scale[source])
                    _add(summed, target, draws, source, float(share) * size, start)
                    if shift:
                        summed.shifts[target] += float(shift) * size * draws.shifts[source]
            del draws  # before the next are made
        start = (start + count) % total
    if min(counts) < total:
        for field in (field for summed in sums for field in summed.spreads):
            field[:] = dct(field, type=4, norm="ortho")
    fields = (*study.fields, *(contrast.name for contrast in contrasts))
    is_drawn = np.pad(shared, (0, len(contrasts)), constant_values=True)
    return [Posterior(fields, is_drawn, study.mask, summed) for summed in sums]


def _pairs_of_draws(weights: np.ndarray, total: int, step: int) -> list[int]:
    """Each participant's, in proportion to their part of a sum's variance, and in whole steps."""
    parts = np.max(weights**2 / np.sum(weights**2, axis=1, keepdims=True), axis=0)
    steps = np.maximum(np.ceil(_OVERLAP * total * parts / step), 1)
    return np.minimum(steps * step, total).astype(int).tolist()


def _zeros(like: Draws, fields: int, total: int) -> Draws:
    size = like.mean.shape[1]
    shifts = np.zeros((fields, size, like.shifts.shape[2]), np.float32)
    spreads = np.zeros((fields, size, total), np.float32)
    return Draws(np.zeros((fields, size)), shifts, spreads, total, 0)


def _add(summed: Draws, target: int, draws: Draws, source: int, weight: float, start: int) -> None:
    summed.mean[target] += weight * draws.mean[source]
    enlarged = weight * (summed.pairs / draws.pairs) ** 0.5
    add_in_turn(summed.spreads[target], enlarged * draws.spreads[source, :, : draws.pairs], start)
    summed.iterations = max(summed.iterations, draws.iterations)
    summed.tolerance = max(summed.tolerance, draws.tolerance)
