"""The errors that users see. Each carries its exit code from the BIDS execution draft.

A message names the file, the cause and the remedy.
"""

import sys
from collections.abc import Iterable
from difflib import get_close_matches


class SurfbayesError(Exception):
    """Base of every error that is reported without a traceback."""

    exit_code = 1


class ValidationError(SurfbayesError):
    """The dataset is not BIDS."""

    exit_code = 16


class UnknownLevelError(SurfbayesError):
    """The analysis level is neither participant nor group."""

    exit_code = 17


class NothingSelectedError(SurfbayesError):
    """The filters left nothing to analyse."""

    exit_code = 18


class UsageError(SurfbayesError, ValueError):
    """An option or argument is wrong."""

    exit_code = 64


class DataError(SurfbayesError, ValueError):
    """An input exists but cannot be used."""

    exit_code = 65


class MissingInputError(SurfbayesError):
    """An input is absent or unreadable."""

    exit_code = 66


class MissingFitError(MissingInputError, FileNotFoundError, ValueError):
    """A stored fit is absent or unreadable. Python callers may expect any of these kinds."""


class OutputError(SurfbayesError):
    """An output cannot be created."""

    exit_code = 73


class StorageError(SurfbayesError):
    """Writing failed part-way, as on a full disk."""

    exit_code = 74


class TemporaryError(SurfbayesError):
    """The run was cut short, and running it again may succeed."""

    exit_code = 75


class ConvergenceError(SurfbayesError):
    """An iteration did not reach its tolerance, so there is no result."""


def shown_exit_code(error: SurfbayesError | KeyboardInterrupt) -> int:
    """Print why a command ends, and return the code to end it with."""
    if isinstance(error, KeyboardInterrupt):
        error = TemporaryError("Stopped by Ctrl-C.")
    print(f"Error: {error}", file=sys.stderr)
    return error.exit_code


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to a mistyped one, and lists them all."""
    names = {option.casefold(): option for option in known}
    near = get_close_matches(name.casefold(), names, n=1, cutoff=0.5)
    listing = f"The choices are: {', '.join(names.values())}."
    return f"Did you mean {names[near[0]]!r}? {listing}" if near else listing
