"""A pipeline's output that is on disk, but packed, not fetched, or deeper than the search goes."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from bids_app.errors import SurfbayesError
from bids_app.inputs.discovery.layout import DEEPEST_DERIVATIVE, list_folder

_ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_OTHER_CONTENT = ("code", "logs", "sourcedata", "work")
_PARTICIPANT = re.compile(r"sub-([A-Za-z0-9+]+)")
_DEEPEST = 4


def is_archive(path: Path) -> bool:
    return path.name.casefold().endswith(_ARCHIVES)


def unpack_advice(archive: Path, folder: Path) -> str:
    """Two sentences that name an archive, and give the command that unpacks it into ``folder``."""
    name, target = shlex.quote(str(archive)), shlex.quote(str(folder))
    is_zip = archive.name.casefold().endswith(".zip")
    command = f"unzip -n {name} -d {target}" if is_zip else f"tar -xf {name} -C {target}"
    if not archive.exists():
        command = f"datalad get {name} && {command}"
    return f"{archive} is an archive, which is not read. Unpack it, as with `{command}`."


def _walk(folder: Path, depth: int = 0) -> Iterator[tuple[Path, int]]:
    """What lies in a folder, each with the number of folders between, but not a person's files."""
    with suppress(SurfbayesError):
        for path in list_folder(folder):
            yield path, depth
            is_searched = not path.name.startswith("sub-") and path.name not in _OTHER_CONTENT
            if is_searched and depth < _DEEPEST:
                yield from _walk(path, depth + 1)


class UnreadOutput:
    """What lies in the ``folders`` that were searched for derivatives, and was of no use."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self._causes: dict[str | None, str] = {}  # by participant; None is all of them
        found = [(folder, *entry) for folder in folders for entry in _walk(folder)]
        # BABS writes an archive of FreeSurfer's output beside that of fMRIPrep's.
        found.sort(key=lambda entry: "fmriprep" not in entry[1].name.casefold())
        for folder, path, depth in found:
            person = _PARTICIPANT.match(path.name)
            if cause := _cause(folder, path, depth):
                self._causes.setdefault(person[1] if person else None, cause)

    def of(self, participants: Sequence[str]) -> str | None:
        """Why one of these participants has no series, and what to do, if that is known."""
        return next(filter(None, map(self._causes.get, participants)), None)

    def of_anybody(self) -> str | None:
        return next(iter(self._causes.values()), None)


def _cause(top: Path, path: Path, depth: int) -> str | None:
    if is_archive(path):
        # An archive may hold one more folder, and the participants must stay within the search.
        return unpack_advice(path, path.parent if depth < DEEPEST_DERIVATIVE else top)
    if _PARTICIPANT.fullmatch(path.name) and depth > DEEPEST_DERIVATIVE and path.is_dir():
        return f"{path} lies deeper than the search goes. Give --derivatives {path.parent}."
    if "fmriprep" in path.name.casefold() and path.is_dir() and not list_folder(path):
        return f"{path} is empty. In a DataLad clone, install it with `datalad get --no-data`."
    return None
