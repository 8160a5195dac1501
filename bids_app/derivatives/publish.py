"""Replacing an analysis's files in OUTPUT_DIR all at once.

The files are first written under hidden names. Only when all are whole does the old record go, the
files move into place and the new record appear, so a record always describes the files beside it.
Nothing is deleted but what a record of ours has listed.
"""

import fcntl
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from bids_app.derivatives.names import Names
from bids_app.derivatives.record import Record, to_plain
from bids_app.derivatives.results import read_result
from bids_app.errors import SurfbayesError
from bids_app.formats.arrays import npz_bytes
from bids_app.formats.atomic import write_bytes, write_error
from bids_app.formats.text import json_bytes


class Publication:
    """Collects an analysis's files. The record must be among them."""

    def __init__(self, folder: Path, hidden: Path, names: Names) -> None:
        self.names, self.folder, self._hidden = names, folder, hidden
        self._staged: dict[str, Path] = {}
        self._kept: set[str] = set()

    def add(self, name: str, content: bytes) -> str:
        return self._stage(name, lambda path: path.write_bytes(content))

    def add_json(self, name: str, content: Any) -> str:
        return self.add(name, json_bytes(content))

    def add_arrays(self, name: str, arrays: Mapping[str, Any]) -> str:
        return self.add(name, npz_bytes(arrays))

    def keep(self, name: str) -> None:
        """Let a file that is already in place stay."""
        self._kept.add(name)

    def add_file(self, name: str, source: Path) -> str:
        """Take a copy of ``source``, or keep it if it is already in place."""
        if source == self.folder / name:
            self.keep(name)
            return name
        return self._stage(name, lambda path: shutil.copyfile(source, path))

    def _stage(self, name: str, write: Callable[[Path], object]) -> str:
        path = self._staged[name] = self._hidden / str(len(self._staged))
        try:
            write(path)
            with path.open("rb") as written:
                os.fsync(written.fileno())
        except OSError as error:
            raise write_error(self.folder / name, error) from error
        return name

    def add_record(self, record: Record) -> None:
        """Add the record last, since it lists every other file and its size."""
        paths = {name: self.folder / name for name in sorted(self._kept)} | self._staged
        record.files = {name: path.stat().st_size for name, path in paths.items()}
        self.add_json(self.names.record, to_plain(record))

    def commit(self) -> None:
        record = self._staged.pop(self.names.record)
        # Should this job be killed while there is no record, the list tells the next what is ours.
        listing = self.folder / f".replacing-{Path(self.names.record).stem}"
        ours = {*self._listed(listing), *self._staged, self.names.outdated}
        write_bytes(listing, json_bytes(sorted(ours)))
        # And the old record tells it what had been asked for.
        replaced = self.folder / self.names.replaced_record
        with suppress(FileNotFoundError):
            (self.folder / self.names.record).replace(replaced)
        try:
            for name, path in self._staged.items():
                path.replace(self.folder / name)
            self._remove(ours - {*self._staged, *self._kept})
            record.replace(self.folder / self.names.record)
        except BaseException:
            self._remove(ours - self._kept)
            raise
        replaced.unlink(missing_ok=True)
        listing.unlink()

    def _listed(self, listing: Path) -> set[str]:
        """The files of the earlier record, and of any job that was killed while it replaced one."""
        names: set[str] = set()
        with suppress(OSError, ValueError, TypeError):
            names.update(map(str, json.loads(listing.read_bytes())))
        with suppress(SurfbayesError):
            earlier = read_result(self.folder / self.names.record).record
            names.update(earlier.files, *(maps.file_names for maps in earlier.maps))
        return {name for name in names if self.names.owns(name) and Path(name).name == name}

    def _remove(self, names: set[str]) -> None:
        for name in names:
            (self.folder / name).unlink(missing_ok=True)


@contextmanager
def publishing(output_dir: Path, names: Names) -> Iterator[Publication]:
    """What is added in the block replaces the analysis's files, unless the block fails."""
    folder = output_dir / names.folder
    stem = f".partial-{Path(names.record).stem}-"
    hidden = folder / f"{stem}{uuid.uuid4().hex[:12]}"
    try:
        hidden.parent.mkdir(parents=True, exist_ok=True)
        with locked(folder):
            for abandoned in folder.glob(f"{stem}*"):
                shutil.rmtree(abandoned, ignore_errors=True)
            hidden.mkdir()
            publication = Publication(folder, hidden, names)
            yield publication
            (output_dir / names.report).unlink(missing_ok=True)  # it shows the old maps
            publication.commit()
    except OSError as error:
        raise write_error(folder, error) from error
    finally:
        shutil.rmtree(hidden, ignore_errors=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make two jobs that write the same results take turns, where the file system has locks."""
    with ExitStack() as stack:
        descriptor = os.open(folder, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def replace_record(output_dir: Path, record: Record) -> None:
    """Rewrite the record of an analysis whose other files stay as they are."""
    folder = output_dir / record.names.folder
    with locked(folder):
        write_bytes(folder / record.names.record, json_bytes(to_plain(record)))
