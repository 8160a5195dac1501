"""How the rows of a group's design depend on each other: their groups, people and families."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

FEWEST_IN_GROUP = 4  # people, for a variance of their own


@dataclass(frozen=True)
class Dependence:
    """Each of N rows' variance group, person and family, as codes from 0.

    An empty tuple means one group, a person for each row, or a family for each person. So the
    default is independent people with one variance. A person has one group and one family.
    Unless ``separate`` is set, people's spread is taken not to depend on the design at all.
    """

    groups: tuple[int, ...] = ()
    people: tuple[int, ...] = ()
    families: tuple[int, ...] = ()
    group_names: tuple[str, ...] = ()  # by code
    separate: bool = False

    @classmethod
    def from_labels(
        cls,
        groups: Iterable[Hashable] = (),
        people: Iterable[Hashable] = (),
        families: Iterable[Hashable] = (),
    ) -> "Dependence":
        """From a label for each row, such as ``"patient"``, ``"sub-01"`` and ``"smith"``."""
        groups = list(groups)
        names = tuple(str(name) for name in dict.fromkeys(groups))
        return cls(_codes(groups), _codes(people), _codes(families), names, separate=True)

    def with_groups_of(self, design: pd.DataFrame) -> "Dependence":
        """With the cells of a numeric design as groups.

        They are made by the columns that have two values, and only one within each person.
        """
        people, labels = self.person_codes(len(design)), [""] * len(design)
        for name, column in design.items():
            values = column.to_numpy(float)
            is_high = np.isclose(values, values.max(), 0, 1e-9 * np.ptp(values))
            is_low = np.isclose(values, values.min(), 0, 1e-9 * np.ptp(values))
            is_between = len(set(zip(people, is_high, strict=True))) == len(set(people))
            if (is_high != is_low).all() and is_between:
                own = [f"{name} = {v:g}" for v in np.where(is_high, values.max(), values.min())]
                labels = [", ".join(filter(None, pair)) for pair in zip(labels, own, strict=True)]
        cells = Dependence.from_labels(labels if any(labels) else ())
        return replace(self, groups=cells.groups, group_names=cells.group_names, separate=True)

    def with_equal_variances(self) -> "Dependence":
        return replace(self, groups=(), group_names=(), separate=False)

    def take(self, rows: Sequence[int]) -> "Dependence":
        """That of some rows, by their numbers."""
        groups, people, families = (
            [codes[row] for row in rows] if codes else []
            for codes in (self.groups, self.people, self.families)
        )
        taken = Dependence.from_labels([self.group_names[g] for g in groups], people, families)
        return replace(taken, separate=self.separate)

    @property
    def links_rows(self) -> bool:
        """Whether any two rows are of one person or one family."""
        return any(len(set(codes)) < len(codes) for codes in (self.people, self.families))

    def group_codes(self, rows: int) -> np.ndarray:
        return np.array(self.groups) if self.groups else np.zeros(rows, int)

    def person_codes(self, rows: int) -> np.ndarray:
        return np.array(self.people) if self.people else np.arange(rows)

    def family_codes(self, rows: int) -> np.ndarray:
        return np.array(self.families) if self.families else self.person_codes(rows)

    def small_groups(self, rows: int) -> list[int]:
        """The codes of the groups with too few people for a variance of their own."""
        groups, people = self.group_codes(rows), self.person_codes(rows)
        sizes = [len(set(people[groups == code])) for code in range(groups.max() + 1)]
        return [code for code, size in enumerate(sizes) if size < FEWEST_IN_GROUP]


INDEPENDENT = Dependence()


def _codes(labels: Iterable[Hashable]) -> tuple[int, ...]:
    codes: dict[Hashable, int] = {}
    return tuple(codes.setdefault(label, len(codes)) for label in labels)
