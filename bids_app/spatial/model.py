"""A structure's fit: its runs' evidence, and the hyperparameters that they imply."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bids_app.errors import DataError
from bids_app.geometry.structure import Structure
from bids_app.glm.evidence import RunEvidence
from bids_app.settings import ModelSettings
from bids_app.spatial.adaptive import LocalScales, local_scales
from bids_app.spatial.hyperparameters import Convergence, find_mode
from bids_app.spatial.hyperprior import Gaussian, hyperprior, pairs
from bids_app.spatial.observations import Observation, residual_noise, total, white_noise
from bids_app.spatial.prior import Domain, Matern
from bids_app.wording import counted

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs that measure the same fields.

    ``streams`` has a name for each run. With the seed, it decides that run's random numbers.
    """

    runs: tuple[RunEvidence, ...]
    streams: tuple[str, ...]

    @property
    def fields(self) -> tuple[str, ...]:
        return self.runs[0].fields

    @cached_property
    def mask(self) -> np.ndarray:
        """The vertices that are usable in every run."""
        return np.all([run.mask for run in self.runs], axis=0)

    @cached_property
    def present(self) -> np.ndarray:
        """For each field, whether some run has its condition."""
        return np.any([np.einsum("vkk->k", run.precision) > 0 for run in self.runs], axis=0)

    @property
    def unit(self) -> float:
        """What plays the part of 1% signal change: without scaling, the size of the noise."""
        if self.runs[0].scaled:
            return 1.0
        return float(np.sqrt(np.median([run.variance[self.mask] for run in self.runs])))

    def observations(self, fields: np.ndarray, *, robust: bool = False) -> list[Observation]:
        """The runs' evidence within the mask, on the fields with these numbers."""
        inside, entries = self.mask[:, None], fields[:, None] * len(self.fields) + fields
        return [
            Observation(
                run.precision.reshape(len(inside), -1).take(entries, axis=1) * inside[..., None],
                run.score[:, fields] * inside,
                stream,
                residual_noise(run.noise_maps, run.noise_dof) if robust else white_noise,
                run.noise_maps if robust else None,
            )
            for run, stream in zip(self.runs, self.streams, strict=True)
        ]

    @cached_property
    def estimates(self) -> np.ndarray:
        """Each vertex's own unsmoothed estimates (K x V); NaN where there are none."""
        fields = np.flatnonzero(self.present)
        data = total(self.observations(fields))
        solved = np.linalg.solve(data.precision[self.mask], data.score[self.mask, :, None])
        estimates = np.full((len(self.fields), len(self.mask)), np.nan)
        estimates[np.ix_(fields, self.mask)] = solved[..., 0].T
        return estimates

    def estimate(self, weights: np.ndarray) -> np.ndarray:
        """The unsmoothed estimate of a contrast."""
        return weights[weights != 0] @ self.estimates[weights != 0]


@dataclass(frozen=True, eq=False)
class SpatialFit(Runs):
    """All that the posterior's draws are made from."""

    structure: Structure
    settings: ModelSettings
    theta: Gaussian  # the hyperparameters' posterior, for every field; arbitrary for absent ones
    convergence: Convergence
    scales: LocalScales | None = None  # of the adaptive prior; None under the stationary one

    @property
    def hyperparameters(self) -> pd.DataFrame:
        table = hyperparameter_table(self.theta, self.fields, self.structure.dimension)
        table.loc[~self.present] = np.nan
        return table

    def under(self, settings: ModelSettings) -> "SpatialFit":
        """The fit with other settings for its prior and its draws, and the same hyperparameters."""
        if settings == self.settings:
            return self
        return _with_scales(replace(self, settings=settings), Domain(self.structure))

    def summary(self) -> dict[str, Any]:
        return {
            "Hyperparameters": self.hyperparameters.dropna().to_dict("index"),
            "Convergence": self.convergence.summary(),
            "Vertices": int(self.mask.sum()),
        }


def hyperparameter_table(theta: Gaussian, fields: Sequence[str], dimension: int) -> pd.DataFrame:
    """Each field's range, sd, kappa and tau at the mode, and their 95% intervals."""
    covariances = np.einsum("kikj->kij", theta.covariance.reshape(len(fields), 2, -1, 2))
    matern = Matern(dimension)
    # Each quantity's log, as weights on (log kappa, log sd) and a constant.
    quantities = {
        "range_mm": (np.array([-1, 0]), np.log(matern.unit_range)),
        "sd": (np.array([0, 1]), 0),
        "kappa": (np.array([1, 0]), 0),
        "tau": matern.log_tau,
    }
    centres, intervals = {}, {}
    for name, (weights, constant) in quantities.items():
        centre = theta.mean @ weights + constant
        margin = 1.959964 * np.sqrt(covariances @ weights @ weights)
        centres[name] = np.exp(centre)
        intervals[f"{name}_low"] = np.exp(centre - margin)
        intervals[f"{name}_high"] = np.exp(centre + margin)
    return pd.DataFrame(centres | intervals, index=pd.Index(fields, name="field"))


def fit_spatial(
    runs: Sequence[RunEvidence],
    structure: Structure,
    settings: ModelSettings,
    streams: Sequence[str],
) -> SpatialFit:
    """Fit one map for each field to all the runs together."""
    together = _together(runs, streams)
    lost = int(np.sum(np.any([run.mask for run in runs], axis=0) & ~together.mask))
    if lost:
        one, many = ("vertex", "vertices") if structure.dimension == 2 else ("voxel", "voxels")
        log.warning(
            "The fit leaves out %s with usable data in only some runs.", counted(lost, one, many)
        )
    return _fit([together], together, structure, settings)[0]


def fit_per_run(
    runs: Sequence[RunEvidence],
    structure: Structure,
    settings: ModelSettings,
    streams: Sequence[str],
) -> list[SpatialFit]:
    """Give each run its own maps, under hyperparameters that all share."""
    parts = [Runs((run,), (stream,)) for run, stream in zip(runs, streams, strict=True)]
    return _fit(parts, _together(runs, streams), structure, settings)


def _together(runs: Sequence[RunEvidence], streams: Sequence[str]) -> Runs:
    together = Runs(tuple(runs), tuple(streams))
    if len({(run.fields, run.scaled) for run in runs}) > 1 or len(set(streams)) != len(runs):
        raise DataError("Runs must share their fields and scaling, and each have its own name.")
    if not together.mask.any():
        raise DataError("No vertex has usable data in every run. Leave out the run that differs.")
    return together


def _fit(
    parts: list[Runs], whole: Runs, structure: Structure, settings: ModelSettings
) -> list[SpatialFit]:
    fields, domain = np.flatnonzero(whole.present), Domain(structure)
    found, convergence = find_mode(
        domain,
        [total(part.observations(fields)) for part in parts],
        hyperprior(settings.hyperprior, len(fields), whole.unit, structure.dimension),
        settings.seed,
    )
    theta = Gaussian(np.zeros((len(whole.fields), 2)), np.eye(2 * len(whole.fields)))
    theta.mean[fields], theta.precision[pairs(fields)] = found.mean, found.precision
    fits = (SpatialFit(p.runs, p.streams, structure, settings, theta, convergence) for p in parts)
    return [_with_scales(fit, domain) for fit in fits]


def _with_scales(fit: SpatialFit, domain: Domain) -> SpatialFit:
    if fit.settings.prior == "stationary":
        return replace(fit, scales=None)
    fields = np.flatnonzero(fit.present)
    runs = fit.observations(fields, robust=fit.settings.uncertainty == "robust")
    found = local_scales(domain, fit.mask, runs, fit.theta.mean[fields], fit.settings.seed)
    return replace(fit, scales=found.among(fields, len(fit.fields)))
