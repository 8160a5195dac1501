"""The contrasts that users ask for, and the labels that they take in file names."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from bids_app.errors import UsageError
from bids_app.glm.contrasts import Contrast, parse_contrast

_LONGEST_LABEL = 100  # a whole file name may have 255 characters


def file_label(name: str) -> str:
    """The name's letters and digits, without accents. Other scripts are given in Punycode."""
    label = re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))
    if not re.search("[A-Za-z]", label) and any(map(str.isalpha, name)):
        label = "".join(filter(str.isalnum, name)).encode("punycode").decode().replace("-", "")
    if not 0 < len(label) <= _LONGEST_LABEL:
        raise UsageError(
            f"The name {name!r} must have from 1 to {_LONGEST_LABEL} letters and digits to put in "
            "a file name. Rename it."
        )
    return label


def check_labels(names: Iterable[str]) -> None:
    """Refuse names whose maps would be written to one file."""
    taken: dict[str, str] = {}
    for name in names:
        label = file_label(name)
        if label in taken:
            raise UsageError(
                f"The names {taken[label]!r} and {name!r} would both be {label!r} in file names, "
                "which keep only letters and digits. Rename one of them."
            )
        taken[label] = name


def merge_contrasts(contrasts: Iterable[Contrast]) -> tuple[Contrast, ...]:
    """The contrasts without exact repeats, checked for a clash of labels."""
    merged: list[Contrast] = []
    for contrast in contrasts:
        if not any((contrast.name, contrast.rows) == (c.name, c.rows) for c in merged):
            merged.append(contrast)
    check_labels(contrast.name for contrast in merged)
    return tuple(merged)


def resolve_contrasts(
    asked: Iterable[tuple[str, str]], fields: Sequence[str]
) -> tuple[Contrast, ...]:
    """Turn each name and expression into weights on ``fields``."""
    contrasts = []
    for name, expression in asked:
        vector = parse_contrast(unicodedata.normalize("NFC", expression), fields)
        weights = {field: float(w) for field, w in zip(fields, vector, strict=True) if w}
        contrasts.append(Contrast(name, expression, (weights,)))
    return merge_contrasts(contrasts)
