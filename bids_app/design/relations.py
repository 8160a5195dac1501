"""Which rows of a group's design share a variance between people, and which are relatives."""

import re
from collections.abc import Iterator
from contextlib import suppress

import pandas as pd

from bids_app.design.covariates import Covariates
from bids_app.errors import DataError
from bids_app.formats.tables import fold
from bids_app.group.dependence import FEWEST_IN_GROUP
from bids_app.wording import counted, listed

# Such as family, Family_ID, twin_pair and Mother_ID, but not family_history or twin_status.
_FAMILY_COLUMN = re.compile(
    r"(fam|family|twins?|(twin|sib|sibling)?_?pair|siblings?|sibship|household|pedigree)"
    r"(_?(id|no|nr|number|code))?|(mother|father|f)_?id"
)
_NO_FAMILY = ("none", "null", "-", ".")
_LARGEST_FAMILY = 4  # in a column of two values, which is otherwise a yes and a no


def variance_groups(categories: pd.DataFrame) -> tuple[pd.Series, list[str]]:
    """Each person's cell of the design, and a warning for cells that are too small.

    ``categories`` has a row a person and a column of text for each factor between people. The
    people are divided by one factor after another, while that leaves two groups large enough for a
    variance. Unequal spreads mislead most between groups of unequal size, so that factor is first.
    """
    labels, warnings = pd.Series("", categories.index, dtype=object), []
    pending = [categories] if len(categories.columns) else []
    while pending:
        people = pending.pop(0)
        name, factor = labels[people.index[0]], _most_unequal(people)
        if factor is not None:
            for level, own in people.groupby(factor):
                labels[own.index] = ", ".join(filter(None, (name, f"{factor} {level}")))
                pending.append(own)
        elif (
            len(people) >= FEWEST_IN_GROUP and (varied := people.columns[people.nunique() > 1]).size
        ):
            among = f"Within {name}, the" if name else "The"
            warnings.append(
                f"{among} levels of {listed(varied)} share one variance between people, since a "
                f"group needs {FEWEST_IN_GROUP} people for its own. If a small group differs more "
                "than the rest, its p values and intervals are too small."
            )
    return labels, warnings


def _most_unequal(people: pd.DataFrame) -> str | None:
    """Of the factors with two large enough levels, that whose sizes differ most."""
    ratios = {}
    for factor in sorted(people.columns):
        sizes = people[factor].value_counts()
        if len(large := sizes[sizes >= FEWEST_IN_GROUP]) > 1:
            ratios[factor] = large.max() / large.min()
    return max(ratios, key=ratios.__getitem__, default=None)


def is_between_people(values: pd.Series, people: pd.Series) -> bool:
    """Whether each person has one value in all their rows."""
    return bool((values.groupby(people).nunique(dropna=False) == 1).all())


def _family_labels(covariates: Covariates, column: str) -> pd.Series:
    """Those who have ``none`` must not be one large family."""
    labels = covariates.labels(column)
    return labels.mask(labels.fillna("").str.casefold().isin(_NO_FAMILY))


def families_of(covariates: Covariates, column: str) -> tuple[pd.Series, str]:
    """Each row's family, and a note that counts them. Someone with no value is a family of one."""
    labels, people = _family_labels(covariates, column), covariates.people
    for person, own in labels.groupby(people):
        if own.nunique(dropna=False) > 1:
            raise DataError(
                f"(1|{column}) needs one value for each person, and the sessions of {person} "
                f"differ in it. Write it as a covariate, C({column})."
            )
    families = ("of " + labels.dropna()).reindex(labels.index).fillna("alone " + people)
    sizes = people.groupby(families).nunique()
    note = (
        f"(1|{column}) puts {counted(people.nunique(), 'participant')} in "
        f"{counted(len(sizes), 'cluster')}, the largest of {sizes.max()}."
    )
    if alone := people[labels.isna()].nunique():
        note += f" {counted(alone, 'participant has', 'participants have')} no value: each is one."
    return families, note


def ignored_relatives(covariates: Covariates, families: pd.Series) -> Iterator[str]:
    """A warning if a column such as Family_ID joins people whom ``families`` keep apart."""
    for column in covariates.columns:
        if not _FAMILY_COLUMN.fullmatch(fold(column)):
            continue
        with suppress(DataError):  # a column that the design does not use must not stop it
            labels = _family_labels(covariates, column)
            sizes = covariates.people.groupby(labels).nunique()
            apart = families.groupby(labels).nunique() > 1
            if apart.any() and (len(sizes) > 2 or sizes.max() <= _LARGEST_FAMILY):
                name = column if column.isidentifier() else f"`{column}`"
                yield (
                    f"{sizes[apart].sum()} participants share their {column} with another, but the "
                    "design takes them as unrelated, so its p values and intervals may be too "
                    f"small. Add (1|{name}) to the group formula."
                )
                return
