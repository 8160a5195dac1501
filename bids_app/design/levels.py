"""Conditions that are most likely one, spelled in two ways."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from bids_app.design.records import Design
from bids_app.design.variables import Variables
from bids_app.errors import DataError
from bids_app.formats.spelling import check_spelling, plain_spelling
from bids_app.glm.contrasts import Contrast

_BY_CONTRAST = "If they are different conditions, name both in a --contrast."
_BY_REPLACE = "A Replace step can merge them, or give each a new name."


def check_conditions(conditions: Sequence[tuple[str, Path]], named: set[str]) -> None:
    """``conditions`` have their files, and the ``named`` are in the user's contrasts."""
    check_spelling(conditions, "trial_type", named, _BY_CONTRAST)


def check_variables(runs: Sequence[tuple[Variables, Path]], model: Path) -> None:
    """Check each column that the ``model`` uses as text, across the runs and their tables."""
    replaced = {level for variables, _ in runs for level in variables.replaced}
    for column in sorted({column for variables, _ in runs for column in variables.words}):
        levels = [(one, path) for own, path in runs for one in sorted(own.words.get(column, ()))]
        levels += [(one, model) for own, _ in runs for one in own.lacking(column)]
        check_spelling(levels, column, replaced, _BY_REPLACE)


def usual_spellings(designs: Sequence[Design]) -> dict[tuple[str, str], str]:
    """By task and plain spelling, the name of a field that most analyses have."""
    counts = Counter((one.analysis.task, name) for one in designs for name in one.fields)
    least_first = reversed(counts.most_common())
    return {(task, plain_spelling(name)): name for (task, name), _ in least_first}


def check_as_others(
    design: Design, usual: Mapping[tuple[str, str], str], contrasts: Sequence[Contrast]
) -> None:
    """Refuse a condition that this analysis spells unlike the others, or unlike a contrast."""
    own = set(design.fields)
    named = {name for c in contrasts if own.intersection(c.fields) for name in c.fields}
    for name in sorted(own - named):
        plain = plain_spelling(name)
        alike = [other for other in sorted(named) if plain_spelling(other) == plain]
        for other in (*alike, usual[design.analysis.task, plain]):
            if other not in own:
                whose = (
                    "a contrast has" if other in alike else "other participants or sessions have"
                )
                raise DataError(
                    f"{design.sources[0]} has {name!r}, but {whose} {other!r}. Use one spelling."
                )
