"""The conjunctions that users ask for."""

import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from bids_app.design.contrasts import merge_contrasts, resolve_contrasts, split_rows
from bids_app.errors import UsageError
from bids_app.glm.contrasts import Contrast
from bids_app.settings import DesignSettings


def asked_contrasts(
    settings: DesignSettings, fields: Sequence[str], named: Iterable[Contrast] = ()
) -> tuple[Contrast, ...]:
    """The options' t contrasts, F contrasts and conjunctions, as weights on the ``fields``.

    A conjunction may name those t contrasts, and any that are ``named`` elsewhere.
    """
    contrasts = resolve_contrasts(settings.contrasts, fields, settings.f_contrasts)
    conjunctions = resolve_conjunctions(settings.conjunctions, fields, [*named, *contrasts])
    return merge_contrasts([*contrasts, *conjunctions])


def resolve_conjunctions(
    asked: Iterable[tuple[str, str]], fields: Sequence[str], named: Iterable[Contrast] = ()
) -> tuple[Contrast, ...]:
    """Turn each name, and its contrasts joined by semicolons, into a row of weights for each.

    A contrast is the name of one of the ``named`` ones, or else an expression of the ``fields``.
    """
    known = {unicodedata.normalize("NFC", contrast.name): contrast for contrast in named}
    conjunctions = []
    for name, text in asked:
        rows = []
        for part in split_rows(unicodedata.normalize("NFC", text), [*known, *fields]):
            contrast = known.get(part) or resolve_contrasts([(name, part)], fields)[0]
            if contrast.test != "t":
                raise UsageError(
                    f"The conjunction {name!r} names {part!r}, which has no effect to exceed a "
                    "threshold. Name t contrasts only."
                )
            rows.append(contrast.weights)
        conjunction = Contrast(name, text, tuple(rows), "conjunction")
        _check_parts(conjunction)
        conjunctions.append(conjunction)
    return tuple(conjunctions)


def _check_parts(conjunction: Contrast) -> None:
    matrix = conjunction.matrix(conjunction.fields)
    if len(np.unique(matrix, axis=0)) < max(2, len(matrix)):
        raise UsageError(
            f"The conjunction {conjunction.name!r} needs two or more different contrasts, joined "
            f"by semicolons, as in 'both=face - house;body - house'; got "
            f"{conjunction.expression!r}. In a shell, put quotes around it."
        )
