"""The methods that the studies on real noise compare, each giving maps of the same form."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from benchmarks.comparison import FWHM
from bids_app.inference.estimate import Estimate
from bids_app.inference.posterior import draw_posterior
from bids_app.inference.t_tests import t_test
from bids_app.inference.unsmoothed import Unsmoothed
from bids_app.settings import DEFAULT_FWER, ActivationSettings

DIRECTIONS = ("positive", "negative", "both")
DEFAULT, STATIONARY, UNCORRECTED = "default", "stationary", "stationary, fwer 1"
CLASSICAL, REGIONS = "smoothed, vertices", "smoothed, regions"


@dataclass(frozen=True)
class Maps:
    """One contrast by one method, at the fitted locations."""

    mean: np.ndarray
    sd: np.ndarray
    margin: np.ndarray  # half of the 95% interval
    active: dict  # by direction, at threshold 0

    def covers(self, truth):
        return np.abs(self.mean - truth) <= self.margin


def compare(recording, contrasts, seed=0, structures=1, priors=("adaptive", "stationary")):
    """For each row of weights, the maps by method. The family-wise error is always 0.05."""
    fit, classical = recording.bayesian(seed), recording.classical(seed=seed)
    posteriors = {p: draw_posterior(fit.under(replace(fit.settings, prior=p))) for p in priors}
    unsmoothed, by_six, mask = Unsmoothed.of(fit), Unsmoothed.of(fit, FWHM), fit.mask
    for weights in contrasts:
        test, maps = unsmoothed.t_test(weights), {}
        for prior, posterior in posteriors.items():
            estimate = Estimate(None, "", posterior.combine(weights), {}, None, lambda t=test: t)
            name = DEFAULT if prior == "adaptive" else STATIONARY
            maps[name] = _maps(estimate, mask, structures, 1.96)
            if prior == "stationary":
                maps[UNCORRECTED] = _maps(estimate, mask, structures, 1.96, fwer=1)
        smoothed = t_test(classical, weights)
        estimate, multiple = Estimate(None, "", smoothed, {}), stdtrit(smoothed.dof, 0.975)
        maps[CLASSICAL] = _maps(estimate, mask, 1, multiple, alpha=DEFAULT_FWER / structures)
        test = by_six.t_test(weights)
        passing = {own: passes(test, own, structures)[mask] for own in DIRECTIONS}
        maps[REGIONS] = replace(maps[CLASSICAL], active=passing)
        yield maps


def passes(test, direction, structures=1):
    """The regions that pass. Every active location touches one."""
    signs = ActivationSettings(direction=direction).signs
    return np.any([test.p(sign, structures * len(signs)) <= DEFAULT_FWER for sign in signs], axis=0)


def _maps(estimate, mask, structures, multiple, **options):
    active = {}
    for direction in DIRECTIONS:
        settings = ActivationSettings((0.0,), direction=direction, **options)
        active[direction] = (estimate.maps(settings, structures)[0]["active"] == 1).any(0)[mask]
    mean, sd = estimate.effect.mean[mask], estimate.effect.sd[mask]
    return Maps(mean, sd, multiple * sd, active)
