"""Contrast expressions, such as ``face - (house + scene) / 2``. They are parsed, never run."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from bids_app.errors import DataError, UsageError, suggestion

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?=$|[\s+\-*/()])")
_QUOTED = re.compile(r"""(["'`])(.+?)\1""")
_WORD = re.compile(r"[^+\-*/()]+")
# Word processors turn a typed hyphen into a minus sign or a dash.
_OPERATORS = {symbol: symbol for symbol in "+-*/()"} | {"\u2212": "-", "\u2013": "-"}
_DEEPEST = 50

_Value = float | np.ndarray


@dataclass(frozen=True)
class Contrast:
    """A named matrix of weights. Each row holds its weights other than zero, by field."""

    name: str
    expression: str
    rows: tuple[dict[str, float], ...]
    test: str = "t"  # F: any row differs from zero; conjunction: every row passes a threshold

    @property
    def weights(self) -> dict[str, float]:
        """The one row of a t contrast."""
        (row,) = self.rows
        return row

    @property
    def fields(self) -> tuple[str, ...]:
        """The fields that some row weighs."""
        return tuple(dict.fromkeys(name for row in self.rows for name in row))

    def matrix(self, fields: Sequence[str]) -> np.ndarray:
        """The weights as rows x ``fields``."""
        return np.array([[row.get(name, 0.0) for name in fields] for row in self.rows])


def check_present(weights: np.ndarray, fields: Sequence[str], present: np.ndarray) -> None:
    """Refuse weights (K, or rows x K) on a field that has no data."""
    weighed = np.atleast_2d(weights).any(axis=0)
    if absent := list(compress(fields, weighed & ~present)):
        raise DataError(
            f"The contrast needs {', '.join(map(repr, absent))}, which never occurs in these "
            "data. Leave it out of the contrast."
        )


class UnknownNameError(UsageError):
    """A contrast names something that is not there."""

    name = ""


def parse_contrast(expression: str, names: Sequence[str]) -> np.ndarray:
    """The weight that ``expression`` gives each of ``names``.

    Any name can be written as it is, and the longest that fits wins. Quotes mark a name that would
    otherwise be read as arithmetic.
    """
    if not isinstance(expression, str):
        raise UsageError(f"A contrast is text, such as 'a - b'; got {expression!r}.")
    for whole in (expression, expression.strip()):
        if whole in names:
            return np.eye(len(names))[list(names).index(whole)]
    return _Parser(expression, list(names)).weights()


class _Parser:
    def __init__(self, expression: str, names: list[str]) -> None:
        self.expression, self.names = expression, names
        self.tokens: list[str | _Value] = []
        rest = expression.strip()
        while rest:
            token, length = self._token(rest)
            self.tokens.append(token)
            rest = rest[length:].lstrip()

    def weights(self) -> np.ndarray:
        value = self._sum(0)
        if self.tokens:
            raise self._error("has two terms with no + or - between them, or a stray bracket")
        if not isinstance(value, np.ndarray) or not value.any():
            raise self._error("gives no weight to any name")
        if not np.isfinite(value).all():
            raise self._error("has a weight that is not finite")
        return value

    def _error(self, cause: str) -> UsageError:
        return UsageError(
            f"The contrast {self.expression!r} {cause}. Write a weighted sum of names, such as "
            "'a - (b + c) / 2', with quotes around a name that looks like arithmetic."
        )

    def _unit(self, name: str) -> np.ndarray:
        if name not in self.names:
            error = UnknownNameError(
                f"The contrast {self.expression!r} names {name!r}, which does not exist. "
                + suggestion(name, self.names)
            )
            error.name = name
            raise error
        return np.eye(len(self.names))[self.names.index(name)]

    def _token(self, text: str) -> tuple[str | _Value, int]:
        """The token that ``text`` begins with, and its length."""
        fits = [
            name
            for name in self.names
            if name and text.startswith(name) and _ends_term(text[len(name) :])
        ]
        if fits:
            name = max(fits, key=len)
            if not (_NUMBER.fullmatch(name) and self._is_factor(text[len(name) :])):
                return self._unit(name), len(name)
        if quoted := _QUOTED.match(text):
            return self._unit(quoted[2]), quoted.end()
        if text[0] in _OPERATORS:
            return _OPERATORS[text[0]], 1
        if number := _NUMBER.match(text):
            return float(number[0]), number.end()
        word = _WORD.match(text)
        assert word is not None
        return self._unit(word[0].strip()), word.end()

    def _is_factor(self, after: str) -> bool:
        """Whether a name made of digits stands where a number would: before * or after /."""
        divides = bool(self.tokens) and isinstance(self.tokens[-1], str) and self.tokens[-1] == "/"
        return divides or after.lstrip().startswith("*")

    def _take(self, symbols: str) -> str | None:
        if self.tokens and isinstance(self.tokens[0], str) and self.tokens[0] in symbols:
            return str(self.tokens.pop(0))
        return None

    def _sum(self, depth: int) -> _Value:
        total = self._product(depth)
        while sign := self._take("+-"):
            term = self._product(depth)
            if np.ndim(term) != np.ndim(total):
                raise self._error("adds a number to a name")
            total = total + term if sign == "+" else total - term
        return total

    def _product(self, depth: int) -> _Value:
        value = self._factor(depth)
        while symbol := self._take("*/"):
            factor = self._factor(depth)
            if np.ndim(factor) and (symbol == "/" or np.ndim(value)):
                raise self._error("multiplies or divides by a name")
            if symbol == "/" and factor == 0:
                raise self._error("divides by zero")
            with np.errstate(all="ignore"):
                value = value * factor if symbol == "*" else value / factor
        return value

    def _factor(self, depth: int) -> _Value:
        if depth > _DEEPEST:
            raise self._error("is nested too deeply")
        if sign := self._take("+-"):
            return self._factor(depth + 1) * (1 if sign == "+" else -1)
        if self._take("("):
            value = self._sum(depth + 1)
            if not self._take(")"):
                raise self._error("has a bracket that is not closed")
            return value
        token = self.tokens.pop(0) if self.tokens else ""
        if isinstance(token, str):
            raise self._error("lacks a name or number next to an operator")
        return token


def _ends_term(after: str) -> bool:
    after = after.lstrip()
    return not after or after[0] in _OPERATORS
