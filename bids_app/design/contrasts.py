"""The contrasts that users ask for, and the labels that they take in file names."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from bids_app.errors import UsageError
from bids_app.glm.contrasts import Contrast, parse_contrast
from bids_app.group.scales import is_impulse

_LONGEST_LABEL = 100  # a whole file name may have 255 characters
_MUCH = 1.25  # a weight that is this many times more or less than was typed gets a warning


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
        if not any(replace(c, expression=contrast.expression) == contrast for c in merged):
            merged.append(contrast)
    check_labels(contrast.name for contrast in merged)
    return tuple(merged)


def split_rows(expressions: str, names: Sequence[str]) -> list[str]:
    """An F contrast's expressions. A semicolon in quotes, or in a name, separates nothing."""
    kept = [re.escape(name) for name in sorted(names, key=len, reverse=True) if ";" in name]
    quoted = r"""(?<!\w)(?:'[^']*'|"[^"]*"|`[^`]*`)"""
    rows = re.findall(f"(?:{'|'.join([*kept, quoted, '[^;]'])})+", expressions)
    return [row.strip() for row in rows if row.strip()] or [expressions]


def names_in(asked: Iterable[tuple[str, str]], names: Iterable[str]) -> set[str]:
    """Those of ``names`` that are terms of these contrasts. Other terms may be unknown."""
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    between = "-+*/();'\"`\u2212\u2013"
    term = re.compile(rf"(?:^|(?<=[{between}]))\s*({choices})(?=\s*(?:$|[{between}]))")
    texts = (unicodedata.normalize("NFC", expression) for _, expression in asked)
    return {name for text in texts for name in term.findall(text) if name}


def resolve_contrasts(
    asked: Iterable[tuple[str, str]],
    fields: Sequence[str],
    f_asked: Iterable[tuple[str, str]] = (),
) -> tuple[Contrast, ...]:
    """Turn names and expressions into weights on ``fields``.

    ``asked`` are t contrasts. ``f_asked`` are F contrasts, whose rows are joined by semicolons.
    """

    def row(expression: str) -> dict[str, float]:
        vector = parse_contrast(unicodedata.normalize("NFC", expression), fields)
        return {field: float(w) for field, w in zip(fields, vector, strict=True) if w}

    contrasts = [Contrast(name, text, (row(text),)) for name, text in asked]
    contrasts += [
        Contrast(name, text, tuple(map(row, split_rows(text, fields))), "F")
        for name, text in f_asked
    ]
    return merge_contrasts(contrasts)


def weighted_sum(name: str, rows: Sequence[dict[str, float]], test: str) -> Contrast:
    """The contrast with these rows of weights, and an expression that says the same."""
    sums = (" + ".join(f"{w:.12g} * {field}" for field, w in row.items()) for row in rows)
    return Contrast(name, "; ".join(sums).replace("+ -", "- "), tuple(rows), test)


def _mixes_impulses(row: Mapping[str, float], peaks: Mapping[str, float]) -> bool:
    return len({is_impulse(peaks[name]) for name in row}) > 1


def on_common_scale(contrast: Contrast, peaks: Mapping[str, float]) -> Contrast:
    """The contrast that compares responses per second of event, as SPM, FSL and nilearn do.

    ``peaks`` has what each field's regressor was divided by. An effect over its peak is a response
    per second, and a modulator's slope is one per second and unit. Each row is brought back to
    percent by the mean of its fields' peaks, weighted by the size of their weights. A row that
    mixes impulses with longer events has no such scale, and is left as it is. Apply it only once.
    """
    rows = []
    for row in contrast.rows:
        own = [peaks[name] for name in row]
        if math.isclose(min(own), max(own)) or _mixes_impulses(row, peaks):
            rows.append(row)
            continue
        common = sum(abs(w) * peaks[name] for name, w in row.items()) / sum(map(abs, row.values()))
        rows.append({name: w * common / peaks[name] for name, w in row.items()})
    return replace(contrast, rows=tuple(rows))


def _is_much_changed(typed: Mapping[str, float], used: Mapping[str, float]) -> bool:
    return any(not 1 / _MUCH < used[name] / weight < _MUCH for name, weight in typed.items())


def _rounded_sum(row: Mapping[str, float]) -> str:
    return " + ".join(f"{w:.3g} * {name}" for name, w in row.items()).replace("+ -", "- ")


def scale_warnings(contrasts: Iterable[Contrast], peaks: Mapping[str, float]) -> list[str]:
    """A warning for each contrast that ``on_common_scale`` cannot scale, or changes by much."""
    warnings = []
    for contrast in contrasts:
        if any(_mixes_impulses(row, peaks) for row in contrast.rows):
            warnings.append(
                f"The contrast {contrast.name!r} mixes impulses with events that last. They have "
                "no common scale, so it compares the heights of their peaks, which other programs "
                "do not. To compare responses per second, give the impulses their durations."
            )
        rows = zip(contrast.rows, on_common_scale(contrast, peaks).rows, strict=True)
        if changed := [used for typed, used in rows if _is_much_changed(typed, used)]:
            warnings.append(
                f"The contrast {contrast.name!r} is computed as "
                f"{'; '.join(map(_rounded_sum, changed))}, in the conditions' own effects. Their "
                "events differ in duration, and it compares responses per second of event, so "
                "the shorter ones weigh more than was typed."
            )
    return warnings
