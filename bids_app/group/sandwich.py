"""Generalised least squares for some terms of a design, with two estimates of their error.

The *model's* error trusts the covariance up to a factor in each stratum: within people, between
relatives and between families. A term takes it from the strata that its estimate lies in, so a
difference between people counts people, not visits. The *sandwich* trusts only that families are
independent. It has fewer degrees of freedom.
"""

from dataclasses import dataclass, fields

import numpy as np

from bids_app.group.contrasts import row_basis
from bids_app.group.covariance import TINY, Components, Units, orthonormal, squares, without
from bids_app.group.dependence import FEWEST_IN_GROUP, Dependence
from bids_app.threads import in_parts

_AT_ONCE = 2**15  # rows times locations, which stay in the cache
_MANY_FAMILIES = 10
# A cluster that the design fits almost exactly says little of its own error. Its residuals are
# enlarged at most this much, in variance, and the model's error makes up the rest.
_MOST_GAIN = 5.0


@dataclass(frozen=True, eq=False)
class Errors:
    """Q terms of a contrast of R rows, at M locations."""

    scores: np.ndarray  # Q x R x M: the estimates, with variance 1 if the covariance is right
    unit: np.ndarray  # M: for one term, the estimate that has a score of 1
    model: np.ndarray  # R x R x M: the scores' covariance between rows, by the model
    model_dof: np.ndarray  # M
    sandwich: np.ndarray  # Q x Q x M: their covariance between terms, by the sandwich
    sandwich_dof: np.ndarray  # M
    maps: np.ndarray  # N x R x M: residuals, each weighed as its row is in the estimates

    @property
    def scale(self) -> np.ndarray:
        """M: the variance of a score, by the model."""
        return np.einsum("rrm->m", self.model) / len(self.model)


class Terms:
    """Q terms of a design (N x P), given by their least-squares ``weights`` (Q x N)."""

    def __init__(self, design: np.ndarray, weights: np.ndarray, dependence: Dependence) -> None:
        self._components = Components(dependence, len(design))
        self._columns = np.linalg.pinv(weights)  # whose coefficients are the terms
        basis = row_basis(design.T).T
        self._nuisance = basis @ np.linalg.svd(weights @ basis)[2][len(weights) :].T
        self.design = np.hstack([self._nuisance, self._columns])  # recoded, with the terms last
        self.clusters = _clusters(self._components, weights)
        is_small = np.isin(
            dependence.group_codes(len(design)), dependence.small_groups(len(design))
        )
        if len(set(self._components.people.codes[is_small])) >= FEWEST_IN_GROUP:
            is_small[:] = False  # together, they are enough to speak for themselves
        self._has_own_error = self.clusters.sum(1.0 - is_small)[:, None] > 0

    def fit(self, values: np.ndarray, within: np.ndarray, variances: np.ndarray) -> Errors:
        """From estimates (N x R x M), their variances (N x M) and the components (K x M)."""
        parts = in_parts(
            lambda part: self._fit(values[..., part], within[:, part], variances[:, part]),
            within.shape[1],
            max(64, _AT_ONCE // len(within)),
        )
        names = (field.name for field in fields(Errors))
        return Errors(*(np.concatenate([getattr(p, name) for p in parts], -1) for name in names))

    def _fit(self, values: np.ndarray, within: np.ndarray, variances: np.ndarray) -> Errors:
        whiten, terms = self._components.whitening(within, variances), self._columns.shape[1]
        nuisance = orthonormal(whiten(self._nuisance[:, :, None]))
        columns = without(nuisance, whiten(self._columns[:, :, None]))
        root = inverse_root(np.einsum("nqm,nsm->qsm", columns, columns))
        influence = np.einsum("nqm,qsm->nsm", columns, root)
        basis, whitened = np.concatenate([nuisance, influence], axis=1), whiten(values)
        residuals = without(basis, whitened)

        shares = np.array([squares(own).sum(axis=0) / terms for own in whiten.strata(influence)])
        weights = shares / np.maximum(whiten.stratum_dofs(basis), 1e-9)
        strata = zip(np.sqrt(weights), whiten.strata(residuals), strict=True)
        typical = np.sum([weight * stratum for weight, stratum in strata], axis=0)
        model = np.einsum("nrm,nsm->rsm", typical, typical)
        model_dof = 1 / np.sum(shares * weights, axis=0)  # Satterthwaite's

        sandwich, unseen, noise, maps = self._sandwich(influence, basis, residuals)
        rest = np.maximum(np.einsum("qqm->m", unseen) / terms, 0)
        return Errors(
            scores=np.einsum("nqm,nrm->qrm", influence, whitened),
            unit=root[0, 0],
            model=model,
            model_dof=model_dof,
            sandwich=sandwich + unseen * np.einsum("rrm->m", model) / len(model),
            sandwich_dof=1 / np.maximum(noise + rest * (2 - rest) / model_dof, 1 / model_dof),
            maps=(maps + np.sqrt(terms * rest) * typical).astype(np.float32),
        )

    def _sandwich(
        self, influence: np.ndarray, basis: np.ndarray, residuals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The covariance, the share of it that no residual shows, 1 / its dof, and the maps.

        For two groups of independent people, the first and third are Welch's.
        """
        clusters, terms = self.clusters, influence.shape[1]
        own, fitted, errors = (
            clusters.sum(influence[:, :, None] * other[:, None])  # clusters x Q x A x M
            for other in (influence, basis, residuals)
        )
        left = own - np.einsum("cqpm,cspm->cqsm", fitted, fitted)
        size = np.maximum(np.einsum("cqqm->cm", own), TINY)
        unexplained = np.einsum("cqqm->cm", left) / size  # one less the leverage
        gain = self._has_own_error / np.maximum(unexplained, 1 / _MOST_GAIN)
        covariance = np.einsum("cm,cqrm,csrm->qsm", gain, errors, errors) / residuals.shape[1]
        unseen = np.eye(terms)[:, :, None] - np.einsum("cm,cqsm->qsm", gain, left)
        spread = (size**2 + np.einsum("cqsm,cqsm->cm", own, own)) / (terms * (terms + 1))
        noise = np.sum(gain**2 * unexplained * spread, axis=0)
        weighed = clusters.to_rows(np.sqrt(gain / size)[:, None, None] * errors)
        return covariance, unseen, noise, np.einsum("nqm,nqrm->nrm", influence, weighed)


def design_dof(design: np.ndarray, weights: np.ndarray, dependence: Dependence) -> int:
    """The degrees of freedom of some terms (Q x N) before any data: with all components equal."""
    rows = len(design)
    if not dependence.links_rows:
        return rows - len(row_basis(design.T))
    alike = dependence.with_equal_variances()
    variances = np.ones((Components(alike, rows).count, 1))
    errors = Terms(design, weights, alike).fit(
        np.zeros((rows, 1, 1)), np.zeros((rows, 1)), variances
    )
    return round(errors.model_dof[0])


def _clusters(components: Components, weights: np.ndarray) -> Units:
    """Families; but people, for terms that lie within a few large ones, such as sites."""
    families = components.families
    between = np.sum(families.totals(weights.T) ** 2 / families.sizes[:, None] ** 2)
    if families.count >= _MANY_FAMILIES or between >= np.sum(weights**2) / 2:
        return families
    return components.people


def inverse_root(matrices: np.ndarray) -> np.ndarray:
    """The symmetric inverse square root of each of Q x Q x M covariances."""
    if len(matrices) == 1:
        return 1 / np.sqrt(np.maximum(matrices, TINY))
    values, vectors = np.linalg.eigh(matrices.transpose(2, 0, 1))
    values = np.maximum(values, 1e-9 * values[:, -1:] + TINY)
    return np.einsum("mqi,mi,msi->qsm", vectors, values**-0.5, vectors)
