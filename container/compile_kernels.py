"""Fill NUMBA_CACHE_DIR while the image is built, for each processor level that ``launch`` knows.

A small study shows which argument types the kernels are called with. They are then compiled for
every level without being run, so the builder's own processor does not matter.
"""

import importlib
import os
import pkgutil
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

LEVELS = ("x86-64-v3", "x86-64-v4")
_SMALL = "--resample 300 --draws 100 --nprocs 1"
_VARIANTS = (
    "--classical",
    "--uncertainty independent --noise-model global --integration mode --ar-order 0",
)


def run_small_study(folder: Path) -> None:
    from bids_app.cli.simulate import write_study
    from bids_app.settings import GROUP_MODELS
    from bids_app.spatial.cholesky import backend

    if backend() != "CHOLMOD":
        sys.exit("scikit-sparse cannot be imported, so the image would run without CHOLMOD.")
    write_study(folder / "study", 4)
    usual, other = (f"{_SMALL} {variant}" for variant in _VARIANTS)
    for output, words in (
        ("usual", f"participant {usual}"),
        ("usual", f"group {usual} --group-model {' '.join(GROUP_MODELS)}"),
        ("other", f"participant {other} --participant-label 01"),
    ):
        subprocess.run(["surfbayes", folder / "study", folder / output, *words.split()], check=True)


def compile_cached_signatures() -> None:
    """Compile, for NUMBA_CPU_NAME, whatever the cache holds for any processor."""
    from numba.core.dispatcher import Dispatcher

    import bids_app

    for module in pkgutil.walk_packages(bids_app.__path__, "bids_app."):
        if module.name.endswith("__main__"):
            continue
        for kernel in vars(importlib.import_module(module.name)).values():
            if isinstance(kernel, Dispatcher) and kernel.stats.cache_path:
                # numba has no public way to list a cache; the lock file holds its version still.
                for signature, *_ in kernel._cache._cache_file._load_index():
                    kernel.compile(signature)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        run_small_study(Path(folder))
    for level in LEVELS if platform.machine() == "x86_64" else ():
        target = {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": ""}
        subprocess.run([sys.executable, __file__, "--again"], env=os.environ | target, check=True)


if __name__ == "__main__":
    compile_cached_signatures() if "--again" in sys.argv else main()
