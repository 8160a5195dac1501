"""Converters from the text of an option to its value."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path

from bids_app.places import ATLAS_NAMES


def absolute_path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text).expanduser().resolve()


def atlas_name_or_path(text: str) -> Path:
    """A link is not followed, since its own name leads to the other hemisphere's file."""
    if text.strip().lower() in ATLAS_NAMES:
        return Path(text.strip().lower())
    return absolute_path(str(Path(text).parent)) / Path(text).name


def positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    """A converter that accepts finite numbers above zero."""

    def number(text: str) -> float:
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be above 0; got {text!r}")
        return kind(text)

    return number


def bids_label(prefix: str) -> Callable[[str], str]:
    def label(text: str) -> str:
        value = text.strip().rstrip("/").removeprefix(f"{prefix}-")
        if not re.fullmatch(r"[0-9a-zA-Z+]+", value):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a label. Give letters and digits, with spaces between labels"
            )
        return value

    return label


def named_expression(text: str) -> tuple[str, str]:
    name, _, expression = (part.strip() for part in text.partition("="))
    if not name or not expression:
        raise argparse.ArgumentTypeError(
            f'{text!r} is not NAME=EXPRESSION, such as "faces=face - house"'
        )
    return name, expression


def number_or(kind: Callable[[str], float], what: str, *words: str) -> Callable[[str], object]:
    """A converter that accepts a number, or one of these words."""

    def convert(text: str) -> object:
        if text.strip().lower() in words:
            return text.strip().lower()
        try:
            return kind(text)
        except ValueError:
            choices = " nor ".join([what, *words])
            raise argparse.ArgumentTypeError(f"{text!r} is neither {choices}") from None

    return convert
