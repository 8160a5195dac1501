"""Time the chain from a volume to fs_LR 32k against wb_command's, and compare their results.

    SURFBAYES_TEST_DATA=DIR python -m benchmarks.preprocessing [--vertices 140000]

Both start from the same files: a real run, and both hemispheres on a native mesh of realistic size.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.comparison import load_series
from bids_app.inputs.structures.geometry import load_geometry
from bids_app.inputs.structures.volumes import build_projector
from bids_app.settings import SurfaceSettings
from tests import workbench


def cpu_seconds() -> float:
    """The time used so far by this process and the commands that it ran."""
    return sum(os.times()[:4])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vertices", type=int, default=140_000, help="of the native mesh")
    vertices = parser.parse_args().vertices
    if "SURFBAYES_TEST_DATA" not in os.environ:
        parser.error("SURFBAYES_TEST_DATA must name the folder of real data")
    volume = Path(os.environ["SURFBAYES_TEST_DATA"], workbench.REAL_VOLUME)
    os.environ["OMP_NUM_THREADS"] = "1"

    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        folder = Path(name)
        analysis = workbench.native_analysis(folder, volume, vertices, "LR")

        start, series, projectors = cpu_seconds(), {}, {}
        for hemi in "LR":
            geometry = load_geometry(analysis, hemi, SurfaceSettings())
            projectors[hemi] = build_projector(analysis, hemi)
            series[hemi] = load_series(analysis.runs[0], geometry, projectors[hemi])
        ours = cpu_seconds() - start
        for projector in projectors.values():
            workbench.share_good_voxels(folder, volume, projector)

        start = cpu_seconds()
        workbench.find_good_voxels(folder, analysis)
        files = {hemi: workbench.map_hemisphere(folder, analysis, hemi) for hemi in "LR"}
        theirs = cpu_seconds() - start

        for hemi in "LR":
            agreement = workbench.correlation(series[hemi], files[hemi]["smoothed"], hemi)
            print(f"hemi-{hemi}: correlation of the demeaned series {agreement:.4f}")
    print(f"CPU seconds: surfbayes {ours:.1f}, wb_command {theirs:.1f}, ratio {ours / theirs:.3f}")
    return int(ours > theirs)


if __name__ == "__main__":
    sys.exit(main())
