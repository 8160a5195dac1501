"""Mixed-effects regression of rows that differ in spread, or that depend on each other.

The rows are whitened by variance components whose ratios hold for the whole structure. A term's
variance is then the model's at the location, which has many degrees of freedom, times the ratio of
the sandwich to it over the surroundings. That ratio follows whatever the components miss: groups
that differ only in some places, a spread that grows with a covariate, or people's own slopes.
"""

from functools import cached_property
from typing import Any

import numpy as np

from bids_app.geometry.diffusion import Diffusion
from bids_app.geometry.structure import Structure
from bids_app.glm.residuals import unit_rows
from bids_app.group.contrasts import FEWEST_DOF, GroupContrast, fewest_dof
from bids_app.group.covariance import TINY, Components, orthonormal, squares, without
from bids_app.group.dependence import FEWEST_IN_GROUP, Dependence
from bids_app.group.mixed_effects import (
    MOST_NOISE_MAPS,
    FirstLevel,
    MixedRegression,
    TermFit,
    orthonormal_rows,
    pillai_trace,
)
from bids_app.group.sandwich import Errors, Terms, design_dof, inverse_root
from bids_app.group.second_level import at_most

POOLING_MM = 30.0
_WILD = 3.0  # times the median variance: a location counts for no more than this in the pooling
_SAMPLE = 400  # locations, for the components
_PRODUCTS = 8  # of residual maps, which show how much noise the pooling leaves
# The share of the sandwich's extra noise that pooling leaves sets the degrees of freedom. Both
# numbers are from null studies. Satterthwaite's t has a little too long a tail, but with 0.7 of the
# share, 8% of random groups of HCP's people had a region at 0.05. With less than a fifth, up to 9%
# of simulated ones had, since the null maps' smoothness is known only as well as the sandwich.
_COUNTED, _LEAST_LEFT = 0.9, 0.2


def needs_sandwich(design: np.ndarray, dependence: Dependence) -> bool:
    """False if one variance must do: it was asked for, or too few people differ from the rest."""
    if dependence.links_rows:
        return True
    if not dependence.separate or len(design) < 2 * FEWEST_IN_GROUP:
        return False
    scaled = np.round(design / np.maximum(np.abs(design).max(axis=0), TINY), 9) + 0.0
    kinds = np.column_stack([scaled, dependence.group_codes(len(design))])
    return len(design) - np.unique(kinds, axis=0, return_counts=True)[1].max() >= FEWEST_IN_GROUP


def lack_of_people(group: GroupContrast, term: str | None, model: str) -> str | None:
    """Why the ``population`` or ``classical`` model cannot test a term, if it cannot."""
    weights, rows = np.atleast_2d(group.terms[term]), len(group.tested.rows)
    name = ", ".join(filter(None, (group.contrast.name, term)))
    test, needed = "F test" if group.is_f_test(term) else "test", FEWEST_DOF[model]
    if group.is_f_test(term):
        needed = fewest_dof(rows, len(weights))
    dof = design_dof(group.design, weights, group.dependence)
    if dof >= needed:
        return None
    if group.dependence.links_rows:
        return (
            f"The {model} model's {test} of {name!r} needs {needed} degrees of freedom. It has "
            f"{dof}, since it compares too few people or families."
        )
    return (
        f"The {model} model's {test} of {name!r} needs {len(group.design) + needed - dof} "
        f"participants, and has {len(group.design)}."
    )


def regress(
    data: FirstLevel,
    design: np.ndarray,
    structure: Structure,
    mask: np.ndarray,
    dependence: Dependence,
) -> "Regression":
    """The regression of the rows on the design (N x P), at the locations of ``mask``."""
    if needs_sandwich(design, dependence):
        return UnequalRegression(data, design, structure, mask, dependence)
    return MixedRegression(data, design, structure, mask, dependence)


class UnequalRegression:
    """The fit at the M locations of ``mask``. The rows of an F contrast share their covariance."""

    def __init__(
        self,
        data: FirstLevel,
        design: np.ndarray,
        structure: Structure,
        mask: np.ndarray,
        dependence: Dependence,
    ) -> None:
        self.structure, self.mask, self._dependence = structure, mask, dependence
        self._values = data.estimates.compress(mask, 2)
        self._within = data.variances.compress(mask, 1)
        alike = MixedRegression(data, design, structure, mask)
        self.basis, self.counts = alike.basis, alike.counts
        # The variance between people may come out as zero, and still be more in one group.
        unit = alike.between + 0.1 * (alike.counts / alike.weights.sum(axis=0) - alike.between)
        self._components = Components(dependence, len(design))
        self._sample = np.unique(np.linspace(0, len(unit) - 1, _SAMPLE).astype(int))
        values, within = self._values[..., self._sample], self._within[:, self._sample]
        shares = self._components.estimate(
            values, within, self.basis, unit[self._sample], pooled=True
        )
        self._pool = Diffusion(structure, mask, POOLING_MM)
        # Were these to follow a location's own residuals, so would its error, on fewer degrees of
        # freedom than it is given. On a log scale, a wild location does not rule its surroundings.
        self.variances = shares * np.exp(self._pool(np.log(unit)))  # K x M

    def term(self, weights: np.ndarray) -> TermFit:
        """The fit of the term with these least-squares weights (N), or of several (Q x N)."""
        terms = Terms(self.basis, np.atleast_2d(weights), self._dependence)
        errors = terms.fit(self._values, self._within, self.variances)
        return UnequalTerm(errors, terms.clusters.codes, self._pool)

    def summary(self) -> dict[str, Any]:
        return self._components.summary(np.median(self.variances, axis=1))

    def outlier_scores(self) -> np.ndarray:
        """The root mean square of each row's standardised residuals: about 1 if typical."""
        within = self._within[:, self._sample]
        whiten = self._components.whitening(within, self.variances[:, self._sample])
        basis, present = orthonormal(whiten(self.basis[:, :, None])), np.isfinite(within)
        own = squares(without(basis, whiten(self._values[..., self._sample])))
        own *= (present.sum(axis=0) - basis.shape[1]) / np.maximum(own.sum(axis=0), TINY)
        own /= np.maximum(1 - squares(basis), 1e-12)
        return np.sqrt(own.sum(axis=1) / np.maximum(present.sum(axis=1), 1))


Regression = MixedRegression | UnequalRegression


class UnequalTerm:
    """Q terms at M locations. ``clusters`` has the family or person of each of the N rows."""

    def __init__(self, errors: Errors, clusters: np.ndarray, pool: Diffusion) -> None:
        self._errors, terms = errors, len(errors.scores)
        self._scale = np.maximum(errors.scale, 1e-10 * np.median(errors.scale) + TINY)
        products = _products(errors.maps[:, 0], clusters)
        both = np.vstack([self._scale, errors.sandwich.reshape(terms**2, -1)])
        columns = [both / np.maximum(self._scale, _WILD * np.median(self._scale)), products]
        pooled = pool(np.ascontiguousarray(np.vstack(columns).T, np.float32)).T.astype(float)
        ratio = pooled[1 : 1 + terms**2] / np.maximum(pooled[0], TINY)
        self._root = inverse_root(ratio.reshape(terms, terms, -1))
        left = np.sum(pooled[1 + terms**2 :] ** 2) / max(np.sum(products**2), TINY)
        left = np.clip(_COUNTED * left, _LEAST_LEFT, 1)
        dof = 1 / ((1 - left) / errors.model_dof + left / errors.sandwich_dof)
        self.dof = np.maximum(dof, len(errors.model))
        self.full_dof = round(float(np.median(self.dof)), 1)

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        unit = self._errors.unit
        return unit * self._errors.scores[0, 0], self._scale * (unit / self._root[0, 0]) ** 2

    def pillai_trace(self) -> np.ndarray:
        scores = np.einsum("qsm,srm->mqr", self._root, self._errors.scores)
        return pillai_trace(scores, (self.dof * self._errors.model).transpose(2, 0, 1))

    @cached_property
    def _components(self) -> np.ndarray:
        """R x M x J principal components of the residuals, for J about the degrees of freedom.

        They leave out the directions that the design or the other strata have taken.
        """
        maps = self._errors.maps / np.sqrt(self._scale).astype(np.float32)
        flat = maps.reshape(len(maps), -1)
        vectors = np.linalg.eigh((flat @ flat.T).astype(float))[1][:, ::-1]
        kept = vectors[:, : max(round(self.full_dof), maps.shape[1] + 1)].astype(np.float32)
        found = np.tensordot(maps, kept, (0, 0))
        # Signs that depend on the data alone, so that the order of the rows does not matter.
        return found * np.where(np.sum(found[0] * found[0] * found[0], axis=0) < 0, -1, 1)

    def null_maps(self, *, of_regions: bool = True) -> np.ndarray:
        # The estimates' own directions are left empty. So the null maps have the real one's
        # degrees of freedom, and none of its effect.
        width = max(round(self.full_dof), self._components.shape[2]) + len(self._root)
        empty = ((0, 0), (0, 0), (0, width - self._components.shape[2]))
        return np.pad(orthonormal_rows(self._components.astype(np.float32)), empty)

    def noise_maps(self) -> np.ndarray:
        maps = self._components[0]
        return unit_rows(maps @ at_most(np.eye(maps.shape[1]), MOST_NOISE_MAPS))


def _products(maps: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Products of the heaviest clusters' residual maps: as smooth as a variance's error."""
    maps = unit_rows(maps.T).T
    order = np.argsort(-np.einsum("nm,nm->n", maps, maps, dtype=float))
    heaviest = order[np.sort(np.unique(clusters[order], return_index=True)[1])][: _PRODUCTS + 1]
    return maps[heaviest[:-1]] * maps[heaviest[1:]]
