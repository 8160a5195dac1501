"""Counts, lists and anatomical names in plain words, for messages and reports."""

from collections.abc import Iterable

_MODELS = {"L": "left cortex", "R": "right cortex"}


def counted(count: int, noun: str, plural: str = "") -> str:
    """``1 volume`` or ``1,200 volumes``. Give the ``plural`` unless it is the noun with an s.

    A verb can go with both: ``counted(n, "vertex is", "vertices are")``.
    """
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(items: Iterable[str], word: str = "and") -> str:
    """``a``, ``a and b``, or ``a, b and c``."""
    texts = list(items)
    return f" {word} ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def numbered(numbers: Iterable[int], noun: str, plural: str = "") -> str:
    """``volume 7``, or ``volumes 1 to 3, 7 and 8``. The numbers are printed as they are given."""
    ordered = sorted({int(number) for number in numbers})
    stretches: list[list[int]] = []
    for number in ordered:
        if stretches and stretches[-1][-1] == number - 1:
            stretches[-1].append(number)
        else:
            stretches.append([number])
    texts = []
    for stretch in stretches:
        if len(stretch) > 2:
            texts.append(f"{stretch[0]} to {stretch[-1]}")
        else:
            texts += map(str, stretch)
    return f"{noun if len(ordered) == 1 else plural or noun + 's'} {listed(texts)}"


def structure_name(name: str) -> str:
    """``left cerebellum`` for CIFTI's CEREBELLUM_LEFT, and ``left cortex`` for L."""
    if name in _MODELS:
        return _MODELS[name]
    words = name.lower().replace("diencephalon_ventral", "ventral_diencephalon").split("_")
    if words[-1] in ("left", "right"):
        words.insert(0, words.pop())
    return " ".join(words)
