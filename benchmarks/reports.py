"""The size of an HCP-size participant's report, and what it adds to the run time.

    python -m benchmarks.reports [options of surfbayes, such as --classical]

The report's time is that of a whole --reports-only command, start-up included, so it errs high.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.hcp_study import PARTICIPANT, write_study
from benchmarks.measuring import SURFBAYES, measure

MOST_BYTES, MOST_ADDED = 15e6, 1 / 3


def timed(*arguments: object) -> np.ndarray:
    """The wall and CPU seconds of one surfbayes command."""
    cost = measure(SURFBAYES, *arguments)
    return np.array([cost.wall, cost.cpu])


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        study, output_dir = Path(name, "study"), Path(name, "out")
        write_study(study)
        whole = timed(study, output_dir, "participant", *sys.argv[1:])
        report = timed(study, output_dir, "participant", *sys.argv[1:], "--reports-only")
        page = (output_dir / f"sub-{PARTICIPANT}.html").read_bytes()
    if b'class="failed">The report' in page:
        sys.exit("A part of the report failed, so its cost says nothing.")
    added = report / (whole - report)
    print(f"Size: {len(page) / 1e6:.1f} MB")
    for clock, *figures in zip(("Wall", "CPU"), report, whole, added, strict=True):
        print("{}: the report took {:.1f} s of {:.1f} s, and added {:.0%}".format(clock, *figures))
    return int(len(page) > MOST_BYTES or added[0] > MOST_ADDED)


if __name__ == "__main__":
    sys.exit(main())
