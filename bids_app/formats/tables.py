"""The one reader of tables: events, confounds, participants and EV files.

Cells stay text until a column is asked for, so a column that is not used cannot cause an error.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_app.errors import DataError, suggestion
from bids_app.formats.limits import check_table_shape
from bids_app.formats.spelling import check_spelling
from bids_app.formats.text import UNREADABLE, read_text

# "none" and "null" are not here: they are common names of conditions and groups.
_MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "<na>"})
_NO_NUMBER = _MISSING | {"none", "null", "-", "."}
_POINT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_COMMA = re.compile(r"[-+]?[0-9]*,[0-9]+([eE][-+]?[0-9]+)?")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # a decimal, or thousands
_WHOLE = re.compile(r"(-?[0-9]+)([.,]0+)?")
_DECLARED = re.compile(r'"?sep=(.)"?[\t ,;]*\n')
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$|#+$)")  # not a spreadsheet's #DIV/0!, #N/A or ####
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")
_LINES_SHOWN = 5

_Row = tuple[int, list[str]]  # its line in the file, and its cells


def fold(name: str) -> str:
    """A column's name without the differences of case and spacing that people introduce."""
    return re.sub(r"[\s_-]+", "_", name.strip()).casefold()


def first_few(items: Sequence[str], most: int) -> str:
    """Such as ``4, 5, 6 and 12 more``."""
    more = len(items) - most
    return ", ".join(items[:most]) + (f" and {more} more" if more > 0 else "")


def name_lines(lines: Iterable[int]) -> str:
    numbers = [str(line) for line in lines]
    return f"{'line' if len(numbers) == 1 else 'lines'} {first_few(numbers, _LINES_SHOWN)}"


def _signed(cell: str) -> str:
    return cell.replace("\u2212", "-").replace("\u2013", "-")


def _is_number(cell: str) -> bool:
    return bool(_POINT.fullmatch(_signed(cell)) or _COMMA.fullmatch(_signed(cell)))


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that these cells show to be decimal ones."""
    plain = [c for c in map(_signed, cells) if _is_number(c) and not _EITHER.fullmatch(c)]
    return {mark for mark in ".," if any(mark in cell for cell in plain)}


@dataclass(frozen=True, eq=False)
class Table:
    """A table's cells, as trimmed text. ``lines`` gives each row's line in the file."""

    path: Path
    columns: tuple[str, ...]
    cells: tuple[tuple[str, ...], ...]  # by column
    lines: tuple[int, ...]
    delimiter: str

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, name: str) -> bool:
        return fold(name) in map(fold, self.columns)

    def _column(self, name: str) -> tuple[str, ...]:
        found = [i for i, column in enumerate(self.columns) if column == name]
        found = found or [i for i, column in enumerate(self.columns) if fold(column) == fold(name)]
        if not found:
            raise DataError(f"{self.path} has no column {name!r}. {suggestion(name, self.columns)}")
        if len({self.cells[i] for i in found}) > 1:
            raise DataError(f"{self.path} has two different columns named {name!r}. Rename one.")
        return self.cells[found[0]]

    def _error(self, name: str, row: int, problem: str) -> DataError:
        cell = self._column(name)[row]
        return DataError(f"{self.path}, line {self.lines[row]}: {name} is {cell!r}, {problem}")

    def text(self, name: str) -> list[str | None]:
        """A column of names; None where one is missing."""
        cells = self._column(name)
        for row, cell in enumerate(cells):
            if UNREADABLE in cell:
                raise self._error(name, row, "which is not UTF-8 text. Save the file as UTF-8.")
            if _CONTROL.search(cell):
                raise self._error(name, row, "which has a control character. Remove it.")
        return [None if c.casefold() in _MISSING else " ".join(c.split()) for c in cells]

    def categories(self, name: str) -> list[str | None]:
        """As ``text``, but codes saved as 1.0 and 2.0 are the same as 1 and 2."""
        names = self.text(name)
        codes = {text: _WHOLE.fullmatch(text) for text in names if text is not None}
        whole: dict[str | None, str] = {text: code[1] for text, code in codes.items() if code}
        return [whole.get(text) for text in names] if len(whole) == len(codes) else names

    def levels(self, name: str) -> list[str | None]:
        """As ``categories``, but one level in two spellings, such as M and m, is an error."""
        levels = self.categories(name)
        check_spelling(((level, self.path) for level in levels if level), name)
        return levels

    def numeric_share(self, name: str) -> float:
        """The share of a column's values that are numbers; 1 if it has no values."""
        numeric = [_is_number(c) for c in self._column(name) if c.casefold() not in _MISSING]
        return sum(numeric) / len(numeric) if numeric else 1.0

    def numbers(self, name: str) -> np.ndarray:
        """A column of numbers; NaN where one is missing."""
        cells = [_signed(cell) for cell in self._column(name)]
        if any("," in cell for cell in cells):
            self._refuse_ambiguous(name, cells)
            cells = [cell.replace(",", ".") for cell in cells]
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if _POINT.fullmatch(cell) and np.isfinite(float(cell)):
                values[row] = float(cell)
            elif cell.casefold() not in _NO_NUMBER:
                remedy = "Write it with no unit or thousands separator, or n/a if it is missing."
                raise self._error(name, row, f"which is not a number. {remedy}")
        return values

    def _refuse_ambiguous(self, name: str, cells: list[str]) -> None:
        """Refuse 1,234 or 1.234 in a column with commas, unless its mark is surely decimal."""
        doubtful = [row for row, cell in enumerate(cells) if _EITHER.fullmatch(cell)]
        if not doubtful:
            return
        marks = _decimal_marks(cells) or _decimal_marks(c for own in self.cells for c in own)
        marks = marks or ({","} if self.delimiter == ";" else set())
        for row in doubtful:
            if marks != {cells[row][-4]}:
                remedy = "Save the table with decimal points and no thousands separators."
                raise self._error(name, row, f"which could be a decimal or thousands. {remedy}")

    def take(self, rows: Sequence[int]) -> "Table":
        cells = tuple(tuple(column[row] for row in rows) for column in self.cells)
        lines = tuple(self.lines[row] for row in rows)
        return Table(self.path, self.columns, cells, lines, self.delimiter)


def _delimiter(text: str, headed: bool) -> str:
    """What separates the cells of most lines; a space stands for any run of blanks."""
    lines = [line for line in text.split("\n", 200)[:200] if line.strip()[:1] not in ("", "#")]

    def in_most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in lines) >= max(len(lines), 1)

    if not headed and not in_most(r"[;|]|,\s") and in_most(r"\S\s+\S"):
        return " "
    marks = [mark for mark in "\t;|," if in_most(re.escape(mark))]
    # The header breaks a tie, as between commas and the semicolons in a column of lists.
    marks.sort(key=lambda mark: mark not in lines[0])
    return marks[0] if marks else " "


def _split(path: Path, text: str, delimiter: str) -> list[_Row]:
    """The rows that hold anything."""
    if delimiter == " ":
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            # A quote that is never closed would swallow the rows after it.
            if any(delimiter in cell.partition("\n")[2] for cell in cells if "\n" in cell):
                raise csv.Error("a quotation mark is not closed")
            trimmed = [cell.strip() for cell in cells]
            if any(trimmed):
                rows.append((line, trimmed))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{path}, line {line}, cannot be read: {error}. Correct it.") from error
    return rows


def _filled(cells: list[str]) -> int:
    """The number of cells up to the last that holds anything."""
    return next(i for i in range(len(cells), 0, -1) if cells[i - 1])


def _take_header(path: Path, rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """The names of the columns and the rows beneath them, past any title or comment."""
    rows = [row for row in rows if not _is_comment(row[1], rows[-1][1])]
    if not rows:
        raise DataError(f"{path} is empty. It needs a line of column names, then its rows.")
    first = next((i for i, (_, cells) in enumerate(rows[:10]) if _filled(cells) > 1), 0)
    (line, header), body = rows[first], rows[first + 1 :]
    if all(_is_number(cell) or cell.casefold() in _MISSING for cell in header):
        raise DataError(f"{path}, line {line}, holds numbers where the column names should be.")
    header = [header[0].removeprefix("# "), *header[1 : _filled(header)]]
    # R writes row numbers with no name above them.
    numbered = (
        len(cells) == len(header) + 1 and cells[0] == str(i + 1) and cells[-1]
        for i, (_, cells) in enumerate(body)
    )
    return ["", *header] if len(body) > 1 and all(numbered) else header, body


def _is_comment(cells: list[str], last: list[str]) -> bool:
    """A line that starts with #, unless it is as wide as a row: NumPy writes headers that way."""
    return bool(_COMMENT.match(cells[0])) and (_filled(cells) == 1 or len(cells) != len(last))


def read_table(path: Path, columns: Sequence[str] | None = None) -> Table:
    """Read a table. ``columns`` names those of a file that has no header.

    A file with no header may have fewer columns than are named, but the same number on each line.
    """
    text = read_text(path)
    if declared := _DECLARED.match(text):
        text, delimiter = text[declared.end() - 1 :], declared[1]
    else:
        delimiter = _delimiter(text, headed=columns is None)
    check_table_shape(text.count("\n") - 1, text.partition("\n")[0].count(delimiter) + 1, path)
    rows = _split(path, text, delimiter)
    if columns is None:
        header, rows = _take_header(path, rows)
    else:
        rows = [row for row in rows if not _COMMENT.match(row[1][0])]
        widths = Counter(_filled(cells) for _, cells in rows)
        header = list(columns[: widths.most_common(1)[0][0]] if rows else columns)
    check_table_shape(len(rows), len(header), path)
    for line, cells in rows:
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise DataError(
                f"{path}, line {line}, has {len(cells)} cells, but the table has {len(header)} "
                "columns. Put one tab between cells, and n/a where a value is missing."
            )
    named = [i for i, name in enumerate(header) if name]
    return Table(
        path,
        columns=tuple(header[i] for i in named),
        cells=tuple(tuple(cells[i] for _, cells in rows) for i in named),
        lines=tuple(line for line, _ in rows),
        delimiter=delimiter,
    )
