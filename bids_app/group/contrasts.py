"""A participant-level contrast across a group: who has it, and how the design weighs them."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bids_app.errors import DataError, UsageError
from bids_app.glm.contrasts import Contrast
from bids_app.group.dependence import FEWEST_IN_GROUP, INDEPENDENT, Dependence

log = logging.getLogger(__name__)

# Contrasts of the design's columns, by name: a vector for a t test, and a matrix for an F test.
# None names the plain mean.
Terms = Mapping[str | None, np.ndarray]

# A t distribution has a variance from three degrees of freedom on, and a rotation test uses one up.
FEWEST_DOF = {"population": 3, "joint": 0, "two-level": 1, "two-level-sampled": 1, "classical": 2}
MIXED_MODELS = ("population", "classical")  # those that honour a Dependence
# Of contrasts whose maps are held for every participant at once. More take another pass.
_ROWS_AT_ONCE = 6


@dataclass(frozen=True, eq=False)
class GroupContrast:
    """A contrast of fields, for the N participants of the group who have them."""

    contrast: Contrast
    names: tuple[str, ...]  # of the whole group
    participants: tuple[int, ...]  # N numbers into those
    design: np.ndarray  # N x columns
    terms: dict[str | None, np.ndarray]  # least-squares weights: N, or for an F test rank x N
    dependence: Dependence = INDEPENDENT  # of the N rows

    @cached_property
    def tested(self) -> Contrast:
        """For an F contrast, orthonormal rows with its span: how it is written must not matter."""
        if self.contrast.test == "t":
            return self.contrast
        fields = sorted(self.contrast.fields)
        basis = row_basis(self.contrast.matrix(fields))
        rows = tuple(dict(zip(fields, row.tolist(), strict=True)) for row in basis)
        return replace(self.contrast, rows=rows)

    def matrix(self, own: Contrast, fields: Sequence[str]) -> np.ndarray:
        """The tested rows on a fit's ``fields``, given its ``own`` form of the contrast."""
        if own == self.contrast:
            return self.tested.matrix(fields)
        names = self.contrast.fields
        mixing = self.tested.matrix(names) @ np.linalg.pinv(self.contrast.matrix(names), 1e-8)
        return mixing @ own.matrix(fields)

    def is_f_test(self, term: str | None) -> bool:
        return self.contrast.test == "F" or self.terms[term].ndim == 2

    @property
    def t_terms(self) -> dict[str | None, np.ndarray]:
        """The terms that have an effect, and not only a test."""
        return {term: own for term, own in self.terms.items() if not self.is_f_test(term)}

    def summary(self) -> dict[str, list[str]]:
        names = dict(enumerate(self.names))
        return {
            "Participants": [names.pop(number) for number in self.participants],
            "LeftOut": list(names.values()),
        }


def fewest_participants(model: str, design_columns: int) -> int:
    return design_columns + FEWEST_DOF[model]


def fewest_dof(rows: int, terms: int) -> int:
    """The residual degrees of freedom that a test of these many rows and terms needs."""
    return rows + terms


def check_honoured(model: str, dependence: Dependence) -> None:
    if dependence.links_rows and model not in MIXED_MODELS:
        raise DataError(
            f"The {model} model takes every row to be of an unrelated person, so it cannot honour "
            "sessions or families. Use the population model."
        )


def row_basis(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal rows that, but for their signs, depend only on what those of the matrix span."""
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), 1e-300)
    _, singular, basis = np.linalg.svd(scaled, full_matrices=False)
    basis = basis[singular > 1e-8 * singular[0]]
    return np.linalg.eigh(basis * np.arange(basis.shape[1]) @ basis.T)[1].T @ basis


def group_contrast(
    model: str,
    contrast: Contrast,
    names: Sequence[str],
    participants: Sequence[int],
    design: pd.DataFrame | None,
    terms: Terms | None,
    dependence: Dependence = INDEPENDENT,
) -> GroupContrast:
    """``design`` and ``dependence`` have a row for each of ``names``.

    Of those, ``participants`` have the contrast. No design, and no terms, mean the plain mean.
    Raises DataError if the model cannot be fitted.
    """
    whole = np.ones((len(names), 1)) if design is None else design.to_numpy(float)
    if len(whole) != len(names):
        raise UsageError(f"The design has {len(whole)} rows for {len(names)} participants.")
    matrix, needed = whole[list(participants)], fewest_participants(model, whole.shape[1])
    if len(participants) < needed:
        raise DataError(
            f"The {model} model needs {needed} participants, and {len(participants)} have the "
            f"contrast {contrast.name!r}."
        )
    dependence = dependence.take(participants)
    check_honoured(model, dependence)
    sizes = np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    inverse, weights = np.linalg.pinv(matrix / sizes, rcond=1e-8), {}
    for term, wanted in ({None: np.ones(1)} if terms is None else terms).items():
        scaled = np.asarray(wanted) / sizes
        own = scaled @ inverse
        if np.abs(own @ matrix / sizes - scaled).max() > 1e-6 * np.abs(scaled).max():
            raise DataError(
                f"The group design cannot estimate {term or 'the mean'} from the participants who "
                f"have the contrast {contrast.name!r}. Simplify the design."
            )
        weights[term] = row_basis(own) if own.ndim == 2 else own
    found = GroupContrast(contrast, tuple(names), tuple(participants), matrix, weights, dependence)
    if absent := ", ".join(found.summary()["LeftOut"]):
        log.warning(
            "The contrast %r leaves out %s, for lack of a condition.", contrast.name, absent
        )
    if model in MIXED_MODELS and len(dependence.group_names) > 1:
        for code in dependence.small_groups(len(matrix)):
            log.warning(
                "Fewer than %d people of the group %r have the contrast %r, too few for a variance "
                "of their own. They share the others'. If they differ more than those people "
                "do, the tests find too much.",
                FEWEST_IN_GROUP,
                dependence.group_names[code],
                contrast.name,
            )
    return found


def in_batches(contrasts: Sequence[GroupContrast]) -> Iterator[list[GroupContrast]]:
    """As many at a time as one pass over the participants' fits should serve."""
    batch: list[GroupContrast] = []
    for contrast in contrasts:
        if batch and sum(len(one.tested.rows) for one in (*batch, contrast)) > _ROWS_AT_ONCE:
            yield batch
            batch = []
        batch.append(contrast)
    if batch:
        yield batch
