"""The hyperpriors, as Gaussians over every field's (log kappa, log sd)."""

from dataclasses import dataclass

import numpy as np

from bids_app.spatial.prior import Matern


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A ``mean`` (K x 2), and a ``precision`` (2K x 2K) over its values in row order."""

    mean: np.ndarray
    precision: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return np.linalg.inv(self.precision)

    def marginal(self, fields: np.ndarray) -> "Gaussian":
        """The distribution of the fields with these numbers, in this order."""
        return Gaussian(self.mean[fields], np.linalg.inv(self.covariance[pairs(fields)]))


def pairs(fields: np.ndarray) -> tuple[np.ndarray, ...]:
    """The index of these fields' rows and columns in a 2K x 2K matrix."""
    rows = (2 * np.asarray(fields)[:, None] + [0, 1]).ravel()
    return np.ix_(rows, rows)


def hyperprior(name: str, fields: int, unit: float, dimension: int) -> Gaussian:
    """``unit`` is the size of effect that the default treats as it does 1% signal change."""
    mean, precision = [-2.0, np.log(unit) - 1], np.diag([1, 1 / 4])
    if name == "paper":
        # log kappa and log tau are standard normal.
        weights, constant = Matern(dimension).log_tau
        mean, precision = [0.0, constant], np.diag([1.0, 0]) + np.outer(weights, weights)
    elif name == "flat":
        precision = np.zeros((2, 2))
    return Gaussian(np.tile(mean, (fields, 1)), np.kron(np.eye(fields), precision))
