"""The work directory, which several jobs may share.

Each job holds a shared lock on the parts that it uses, and removes a part only if it can lock it
alone. The locks are single bytes of one file, and end with the process.
"""

import fcntl
import os
import shutil
import zlib
from contextlib import suppress
from pathlib import Path

from bids_app.formats.atomic import write_error
from bids_app.workflows.request import Execution

_WHOLE = ""


class Workspace:
    """Use it in a ``with`` block."""

    def __init__(self, execution: Execution, output_dir: Path) -> None:
        self.folder, self._keep = execution.work_dir, execution.keep_work
        self._lock_file = output_dir / "logs" / ".lock"

    def __enter__(self) -> "Workspace":
        try:
            self._descriptor = os.open(self._lock_file, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise write_error(self._lock_file, error) from error
        self._lock(_WHOLE, fcntl.LOCK_SH)
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._keep and self._lock(_WHOLE, fcntl.LOCK_EX | fcntl.LOCK_NB):
            with suppress(OSError):
                self.folder.rmdir()
        os.close(self._descriptor)

    def claim(self, name: str) -> Path:
        """The folder for an analysis's intermediate files."""
        self._lock(name, fcntl.LOCK_SH)
        return self._part(name)

    def release(self, name: str) -> None:
        """Remove a finished analysis's intermediate files, unless someone wants them."""
        if not self._keep and self._lock(name, fcntl.LOCK_EX | fcntl.LOCK_NB):
            shutil.rmtree(self._part(name), ignore_errors=True)
        self._lock(name, fcntl.LOCK_UN)

    def _part(self, name: str) -> Path:
        return self.folder / f"{name}_work"

    def _lock(self, name: str, how: int) -> bool:
        try:
            fcntl.lockf(self._descriptor, how, 1, zlib.crc32(name.encode()))
        except (BlockingIOError, PermissionError):
            return False
        except OSError:  # a file system without locks: jobs for different participants stay apart
            return name != _WHOLE
        return True
