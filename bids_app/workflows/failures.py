"""Errors on their way from a worker, perhaps on another machine, to the user."""

import errno
import logging
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_app import errors
from bids_app.errors import MissingInputError, SurfbayesError, TemporaryError
from bids_app.formats.atomic import write_error

logger = logging.getLogger(__name__)

_WRITE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
WORKER_DIED = (
    "A worker was killed before it finished, most often for lack of memory or of time. Run the "
    "same command again, with more of them or a lower --nprocs; it goes on from the finished steps."
)


@dataclass(frozen=True)
class Failure:
    """Why a participant, a task or a group has no results."""

    name: str
    error: SurfbayesError


def reported(name: str, error: SurfbayesError) -> Failure:
    """Tell the user of a failure that does not stop the job."""
    logger.error("%s: %s", name, error)
    return Failure(name, error)


@contextmanager
def noting_failure(name: str, failures: list[Failure]) -> Iterator[None]:
    """Turn an error in the block into one more of ``failures``, so that the others go on."""
    try:
        yield
    except Exception as cause:
        logger.debug("%s failed here:", name, exc_info=True)
        failures.append(reported(name, as_user_error(cause)))


def as_user_error(cause: BaseException) -> SurfbayesError:
    """Any exception as a message and an exit code."""
    if isinstance(cause, SurfbayesError):
        return cause
    if isinstance(cause, MemoryError):
        return TemporaryError(
            "Out of memory. Give the job more, or lower --nprocs, --draws or --resample."
        )
    if isinstance(cause, OSError) and cause.errno in _WRITE_ERRORS:
        return write_error(Path(cause.filename or "a working file"), cause)
    if isinstance(cause, OSError) and cause.filename:
        return MissingInputError(f"Cannot open {cause.filename}: {cause.strerror}.")
    summary = f"{type(cause).__name__}: {cause}".strip().rstrip(".")
    return SurfbayesError(
        f"Unexpected {summary}. The log file in OUTPUT_DIR/logs has the details; please send it "
        "with a bug report."
    )


@dataclass(frozen=True)
class Outcome:
    """What a worker sends back: a step's outputs by port, or its error."""

    outputs: dict[str, Any] = field(default_factory=dict)
    error: SurfbayesError | None = None
    traceback: str = ""


def attempt(step: Callable[[], dict[str, Any]]) -> Outcome:
    try:
        return Outcome(step())
    except Exception as cause:
        error = as_user_error(cause)
        # A subclass with arguments of its own could not be unpickled.
        kind = next(kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__)
        return Outcome(error=kind(str(error)), traceback=traceback.format_exc())
