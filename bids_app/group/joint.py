"""The paper's joint model: the participants share hyperparameters, and their maps are averaged."""

from collections.abc import Sequence

import numpy as np

from bids_app.group.study import Study
from bids_app.inference.posterior import Posterior
from bids_app.settings import ModelSettings
from bids_app.spatial.draws import Draws, draw, hyperparameter_values
from bids_app.spatial.hyperprior import Gaussian, hyperprior, pairs
from bids_app.spatial.prior import Domain


def pooled_hyperparameters(study: Study) -> Gaussian:
    """The product of the participants' posteriors, with the hyperprior counted once a field."""
    dimension = study.structure.dimension
    prior = hyperprior(study.hyperprior, len(study.fields), study.unit, dimension)
    precision, pull = prior.precision.copy(), _pull(prior)
    for member, entries in zip(study.members, study.entries, strict=True):
        for session, entry in zip(member.sessions, entries, strict=True):
            rows = [study.fields.index(name) for name in entry.fields]
            rescaling = np.outer(np.log(study.factors(session, entry.fields)), [0, 1])
            own_prior = hyperprior(study.hyperprior, len(rows), entry.unit, dimension)
            for sign, factor in ((1, entry.theta), (-1, own_prior)):
                precision[pairs(np.array(rows))] += sign * factor.precision
                pull[rows] += sign * _pull(Gaussian(factor.mean + rescaling, factor.precision))
    return Gaussian(np.linalg.solve(precision, pull.ravel()).reshape(-1, 2), precision)


def _pull(gaussian: Gaussian) -> np.ndarray:
    return (gaussian.precision @ gaussian.mean.ravel()).reshape(-1, 2)


def joint_posteriors(
    study: Study, members: Sequence[int], weights: np.ndarray, settings: ModelSettings
) -> list[Posterior]:
    """The posterior of each weighted sum of these members; ``weights`` is sums x members.

    Each member is solved again at the shared values, one value a column for all, and added.
    """
    theta = pooled_hyperparameters(study)
    values = hyperparameter_values(theta, settings)
    shared = np.array([set(members) <= set(study.having([name])) for name in study.fields])
    names = [name for name, kept in zip(study.fields, shared, strict=True) if kept]
    sums: list[Draws] = []
    for number, shares in zip(members, weights.T, strict=True):
        for session, fit in study.fits(number):
            present = np.flatnonzero(fit.present)
            own = [fit.fields[k] for k in present]
            rows, factors = [study.fields.index(name) for name in own], study.factors(session, own)
            rescaling = np.outer(np.log(factors), [0, 1])
            draws = draw(
                Domain(fit.structure),
                fit.observations(present, robust=settings.uncertainty == "robust"),
                theta.mean[rows] - rescaling,
                values[rows] - rescaling[:, None],
                settings,
            )
            sums = sums or [draws.zeros(len(names)) for _ in shares]
            for total, share in zip(sums, shares * session.weight, strict=True):
                for target, source in enumerate(map(own.index, names)):
                    total.add(target, draws, source, share * factors[source])
            del draws  # before the next are made
    return [Posterior(study.fields, shared, study.mask, total) for total in sums]
