"""Fill NUMBA_CACHE_DIR while the image is built, for each processor level that ``launch`` knows.

Small studies show which argument types the kernels are called with. They are then compiled for
every level without being run, so the builder's own processor does not matter.
"""

import importlib
import os
import pkgutil
import platform
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

LEVELS = ("x86-64-v3", "x86-64-v4")
_SMALL = "--resample 300 --draws 100 --nprocs 1"
_USUAL = "--classical --f-contrast 'either=left hand; right hand'"
_PAPER = "--uncertainty independent --noise-model global --integration mode --ar-order 0"


def write_whole_brain(bids_dir: Path) -> None:
    """One participant's CIFTI series, with a patch of the left cortex and two blocks of voxels."""
    import numpy as np
    from nibabel.cifti2 import BrainModelAxis, Cifti2Image, SeriesAxis

    from bids_app.cli import simulate
    from bids_app.inputs.anatomy.templates import Template

    rng = np.random.default_rng(0)
    mesh = Template.of("fsLR", "32k", "L").surface("midthickness").mesh
    patch = mesh.vertices[:, 2] > 50
    places = BrainModelAxis.from_mask(patch, "CortexLeft")
    for name, side in (("ThalamusLeft", slice(0, 6)), ("ThalamusRight", slice(6, 12))):
        block = np.zeros((12, 8, 8), bool)
        block[side] = True
        places += BrainModelAxis.from_mask(block, name, np.diag([2.0, 2, 2, 1]))
    cortex = simulate.simulate_series(mesh, simulate.true_effects(mesh), rng)[:, patch]
    # The strongest vertices stand in for the voxels, so that these have a region too.
    strongest = np.argsort(cortex.std(axis=0))[-places.volume_mask.sum() :]
    axes = SeriesAxis(0, simulate.TR, simulate.VOLUMES), places
    stem = Path("sub-01", "func", "sub-01_task-motor")
    simulate.write_descriptions(bids_dir)
    simulate.write_run(bids_dir, stem, "", {}, rng)
    path = f"{bids_dir}/derivatives/simulation/{stem}_space-fsLR_den-91k_bold.dtseries.nii"
    Cifti2Image(np.hstack([cortex, cortex[:, strongest]]), axes).to_filename(path)


def run_small_studies(folder: Path) -> None:
    from bids_app.cli.simulate import write_study
    from bids_app.settings import GROUP_MODELS
    from bids_app.spatial.cholesky import backend

    if backend() != "CHOLMOD":
        sys.exit("scikit-sparse cannot be imported, so the image would run without CHOLMOD.")
    write_study(folder / "cortex", 4)
    write_whole_brain(folder / "brain")
    for study, output, words in (
        ("cortex", "usual", f"participant {_SMALL} {_USUAL}"),
        ("cortex", "usual", f"group {_SMALL} {_USUAL} --group-model {' '.join(GROUP_MODELS)}"),
        ("cortex", "paper", f"participant {_SMALL} {_PAPER} --participant-label 01"),
        ("brain", "whole", f"participant --draws 100 --nprocs 1 {_USUAL} --hrf-shift auto"),
    ):
        command = ["surfbayes", folder / study, folder / output, *shlex.split(words)]
        subprocess.run(command, check=True)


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
        run_small_studies(Path(folder))
    for level in LEVELS if platform.machine() == "x86_64" else ():
        target = {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": ""}
        subprocess.run([sys.executable, __file__, "--again"], env=os.environ | target, check=True)


if __name__ == "__main__":
    compile_cached_signatures() if "--again" in sys.argv else main()
