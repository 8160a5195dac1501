"""Levels of a category that are most likely one level, spelled in two ways."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path

from bids_app.errors import DataError

# Between two digits a separator means something: 1_12 is not 11_2. So does a sign, as in CS-.
_SEPARATORS = re.compile(r"(?<![0-9])[ _]+|[ _]+(?![0-9])|(?<=[^\W\d])-(?=[^\W\d])|[.,;]+$")


def plain_spelling(level: str) -> str:
    """A level without its case, the separators of its words, and any full stop at its end."""
    return _SEPARATORS.sub("", unicodedata.normalize("NFKC", level).casefold())


def check_spelling(
    levels: Iterable[tuple[str, Path]],
    column: str,
    distinct: Collection[str] = (),
    remedy: str = "",
) -> None:
    """Refuse levels such as ``M`` and ``m``, which would silently be two groups.

    ``levels`` has each level of ``column`` with the file that holds it. Two levels that are both in
    ``distinct`` are known to differ on purpose. ``remedy`` is a further sentence for the message.
    """
    seen: dict[str, dict[str, Path]] = {}
    for level, path in levels:
        alike = seen.setdefault(plain_spelling(level), {})
        for other, source in alike.items():
            if other == level or (other in distinct and level in distinct):
                continue
            found = f"{path} has both {other!r} and {level!r} in {column}"
            if source != path:
                found = f"{source} has {other!r} in {column}, but {path} has {level!r}"
            raise DataError(f"{found}. Use one. {remedy}".strip())
        alike.setdefault(level, path)
