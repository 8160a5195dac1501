"""The process's environment, which must be settled before any numerical library is imported.

In a container, the home folder, /tmp and the package itself may all be read-only. What libraries
would write there then goes under the work directory.
"""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bids_app.errors import SurfbayesError
from bids_app.formats.atomic import write_error
from bids_app.version import __version__

_FIXED = {
    # A threaded sum's rounding depends on the number of threads; the processes use the cores.
    "OMP_NUM_THREADS": "1",
    "OMP_THREAD_LIMIT": "1",  # CHOLMOD asks for four threads whatever OMP_NUM_THREADS says
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "NUMEXPR_NUM_THREADS": "1",
    "NIPYPE_NO_ET": "1",
    "NO_ET": "1",
    "MPLBACKEND": "Agg",
}
_PACKAGE = Path(__file__).resolve().parents[1]


def check_platform() -> None:
    """Refuse Windows, before the workflows import what it lacks."""
    if sys.platform == "win32":
        raise SurfbayesError(
            "surfbayes cannot run its workflows on Windows, which lacks the file locks and signals "
            "that they need. Install it under WSL 2, or run its Docker image."
        )


def _writable(folder: Path) -> bool:
    """Whether files can be made in ``folder``, once it is made if need be."""
    existing = next(part for part in (folder, *folder.parents) if os.path.lexists(part))
    return existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)


def _has_temporary_folder() -> bool:
    # Python's last resort is the current folder, which may well be the user's dataset.
    return any(
        os.access(name, os.W_OK | os.X_OK) for name in (os.environ.get("TMPDIR", ""), "/tmp")
    )


def _numba_can_cache(user_cache: Path) -> bool:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return _writable(Path(chosen).absolute())
    return _writable(_PACKAGE / "__pycache__") or _writable(user_cache)


def _copy_kernels(target: Path) -> None:
    """Copy the kernels compiled into an image: numba reads a cache only where it can write."""
    source = Path(os.environ.get("NUMBA_CACHE_DIR") or os.devnull)
    if not source.is_dir():
        return
    for path in sorted(source.rglob("*.nb[ci]")):  # the code, then the index that names it
        copy = target / path.relative_to(source)
        if not copy.exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=copy.parent, delete=False) as partial:
                partial.write(path.read_bytes())
            Path(partial.name).chmod(0o644)
            Path(partial.name).replace(copy)


def _fallbacks(cache: Path) -> dict[str, Path]:
    """The variables whose usual folders cannot be written, and the folders to use instead."""
    home = Path(os.path.expanduser("~")).absolute()  # noqa: PTH111 - Path.home() can raise
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache").absolute()
    chosen = os.environ.get("MPLCONFIGDIR")
    plots = [Path(chosen).absolute()] if chosen else [home / ".config", user_cache]
    usable = {
        "TMPDIR": _has_temporary_folder(),
        "MPLCONFIGDIR": all(map(_writable, plots)),
        "NUMBA_CACHE_DIR": _numba_can_cache(user_cache),
    }
    return {name: cache / name.lower() for name, fine in usable.items() if not fine}


@contextmanager
def job_environment(work_dir: Path, *, leave_nothing: bool = False) -> Iterator[None]:
    """One thread a process, no telemetry, and a writable place for every library's files."""
    check_platform()
    os.environ.update(_FIXED)
    cache = work_dir / f"cache-{os.getpid() if leave_nothing else __version__}"
    absent = [folder for folder in cache.parents if not os.path.lexists(folder)]
    try:
        _redirect(cache)
        yield
    finally:
        if leave_nothing:
            shutil.rmtree(cache, ignore_errors=True)
            for folder in absent:
                with suppress(OSError):
                    folder.rmdir()


def _redirect(cache: Path) -> None:
    for name, folder in _fallbacks(cache).items():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if name == "NUMBA_CACHE_DIR":
                _copy_kernels(folder)
        except OSError as error:
            raise write_error(folder, error) from error
        os.environ[name] = str(folder)
    tempfile.tempdir = None
