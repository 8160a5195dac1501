"""Reading text and JSON, however an editor saved them."""

import codecs
import json
import re
import unicodedata
from pathlib import Path
from typing import Any

from bids_app.errors import DataError, MissingInputError
from bids_app.formats.limits import check_table_size

# Stands for bytes of a legacy code page. Which one cannot be known, so text that holds it is
# refused where it matters, and does no harm in a column or a key that is not used.
UNREADABLE = "\ufffd"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet workbook",
    b"\x1f\x8b": "compressed",
    b"{\\rtf": "a rich-text document",
}
_POINTERS = (b"/annex/objects/", b"version https://git-lfs")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")


def _read_bytes(path: Path) -> bytes:
    fetch = "In a DataLad or git-annex clone, fetch it with 'datalad get'."
    try:
        check_table_size(path.stat().st_size, path)
        content = path.read_bytes()
    except OSError as error:
        remedy = fetch if path.is_symlink() else "Check the path and its permissions."
        raise MissingInputError(f"Cannot read {path}: {error.strerror}. {remedy}") from error
    if content.startswith(_POINTERS):
        raise MissingInputError(f"{path} is a pointer to content that was not fetched. {fetch}")
    return content


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:200:2].count(0), content[1:200:2].count(0)
    if max(even, odd) > min(len(content), 200) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def read_text(path: Path) -> str:
    """The file's text, with plain line ends, composed accents and no invisible marks."""
    content = _read_bytes(path)
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise DataError(f"{path} is {kind}, not plain text. Save it as UTF-8 text.")
    text = content.decode(_encoding(content), errors="replace")
    if "\0" in text:
        raise DataError(f"{path} holds binary data, not text. Restore it, or save it as UTF-8.")
    text = re.sub("\r+\n|\r", "\n", _INVISIBLE.sub("", text))
    return unicodedata.normalize("NFC", text.replace("\xa0", " "))


def read_json(path: Path, *, exact_text: bool = False) -> dict[str, Any]:
    """A JSON object. With ``exact_text``, every character in it must be readable."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for key, value in pairs:
            if merged.setdefault(key, value) is not value and merged[key] != value:
                raise DataError(f"{path} gives {key!r} twice, with different values. Keep one.")
        return merged

    text = read_text(path)
    if exact_text and UNREADABLE in text:
        line = text.count("\n", 0, text.index(UNREADABLE)) + 1
        raise DataError(f"{path}, line {line}, is not UTF-8 text. Save the file as UTF-8.")
    try:
        content = json.loads(text, object_pairs_hook=without_repeats, strict=False)
    except json.JSONDecodeError as error:
        raise DataError(
            f"{path} is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. "
            'JSON takes straight double quotes ("), no comments, and no comma after the last item.'
        ) from error
    except RecursionError as error:
        raise DataError(f"{path} is nested too deeply. Check that it is the right file.") from error
    if not isinstance(content, dict):
        raise DataError(f'{path} must hold one JSON object, such as {{"Name": "value"}}.')
    return content


def json_bytes(content: Any) -> bytes:
    """Strict JSON: NumPy's numbers become plain ones, and what is not finite becomes null."""
    text = json.dumps(content, default=_plain)
    finite = json.loads(text, parse_constant=lambda name: None)
    return (json.dumps(finite, indent=2) + "\n").encode()


def _plain(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value.tolist()
