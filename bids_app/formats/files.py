"""Opening an image file, and saying plainly why one cannot be read."""

import gzip
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError

from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from bids_app.errors import DataError, MissingInputError, SurfbayesError

COPY_AGAIN = "Copy or download it again."
_DAMAGE = (
    AssertionError, AttributeError, EOFError, ExpatError, gzip.BadGzipFile, HeaderDataError,
    ImageFileError, LookupError, OverflowError, ParseError, TypeError, ValueError, WrapStructError,
    struct.error, zlib.error,
)  # fmt: skip


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _check_content(path: Path) -> None:
    fetch = f"Fetch it with `datalad get {path}` or `git annex get`."
    if not path.exists():
        if not path.is_symlink():
            raise MissingInputError(f"{path} does not exist. Check the path.")
        if "annex" in path.readlink().parts:
            raise MissingInputError(f"{path} is a git-annex link without its content. {fetch}")
        raise MissingInputError(f"{path} links to {path.readlink()}, which is absent. Restore it.")
    if not path.is_file():
        raise MissingInputError(f"{path} is not a file. Check the path.")
    with path.open("rb") as file:
        start = file.read(64)
    if not start:
        raise DataError(f"{path} is empty. {COPY_AGAIN}")
    if start.lstrip(b"./").startswith((b"annex/objects/", b"git/annex/objects/")):
        raise MissingInputError(f"{path} is a git-annex pointer without its content. {fetch}")
    if start.startswith(b"version https://git-lfs"):
        raise MissingInputError(f"{path} is a Git LFS pointer. Fetch it with `git lfs pull`.")


@contextmanager
def open_image(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, unzipped if need be. A failure to parse them becomes the user's error."""
    try:
        _check_content(path)
        with gzip.open(path) if is_gzipped(path) else path.open("rb") as file:
            yield cast(IO[bytes], file)
    except SurfbayesError:
        raise
    except _DAMAGE as error:
        raise DataError(f"{path} is damaged or truncated ({error}). {COPY_AGAIN}") from error
    except OSError as error:
        cause = error.strerror or error
        raise MissingInputError(f"Cannot read {path}: {cause}. Check its permissions.") from error


def content_size(path: Path, expected: int) -> int:
    """How many bytes the file holds once unzipped. Quick if that is as ``expected``."""
    if not is_gzipped(path):
        return path.stat().st_size
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        if int.from_bytes(file.read(), "little") == expected % 2**32:
            return expected
    # The file is cut short, or is made of several gzip members: only counting can tell.
    size = 0
    with gzip.open(path) as unzipped:
        try:
            while size < expected and (block := unzipped.read1(1 << 20)):
                size += len(block)
        except EOFError:
            pass
    return size
