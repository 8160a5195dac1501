"""Errors on their way from a worker, perhaps on another machine, to the user."""

import errno
import json
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bids_app import errors
from bids_app.errors import MissingInputError, SurfbayesError, TemporaryError
from bids_app.formats.atomic import write_error

logger = logging.getLogger(__name__)

_WRITE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
_MARK = "surfbayes-error:"
WORKER_DIED = (
    "A worker was killed before it finished, most often for lack of memory. Run the same command "
    "again, with more memory or a lower --nprocs; it goes on from the finished steps."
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
    return _unexpected(f"{type(cause).__name__}: {cause}")


def _unexpected(summary: str) -> SurfbayesError:
    return SurfbayesError(
        f"Unexpected {summary.strip().rstrip('.')}. The log file in OUTPUT_DIR/logs has the "
        "details; please send it with a bug report."
    )


def encode(cause: BaseException) -> str:
    """An error as one line. nipype's plugins carry back the text of a traceback and no more."""
    error = as_user_error(cause)
    kind = next(kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__)
    return _MARK + json.dumps([kind.__name__, str(error)])


def decode(traceback: str) -> SurfbayesError:
    """The error that a failed node's traceback stands for."""
    if found := re.findall(rf"{_MARK}(\[.*\])$", traceback, re.MULTILINE):
        kind, message = json.loads(found[-1])
        return getattr(errors, kind)(message)
    # The rest arose in nipype's own bookkeeping.
    if match := re.search(r"\[Errno (\d+)\] ([^:\n]+)(?:: '(.*)')?", traceback):
        return as_user_error(OSError(int(match[1]), match[2], match[3]))
    if "results file does not exist" in traceback:
        return TemporaryError(WORKER_DIED)
    return _unexpected(traceback.strip().splitlines()[-1])
