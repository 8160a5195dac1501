"""The CPU time of adding ten regions to a fitted group of whole brains, beside its first run.

The group is that of benchmarks.group_scaling. All its members' time courses are read from the one
participant's series.
"""

import argparse
import re
import shutil
import tempfile
from pathlib import Path

from benchmarks.group_scaling import grow
from benchmarks.hcp_study import write_study
from benchmarks.measuring import SURFBAYES, measure

PLACES = (
    *("L_4", "R_4", "L_3b + R_3b", "R_FFC + R_VVC", "L_V1 + R_V1"),
    *("PUTAMEN_LEFT", "THALAMUS_LEFT + THALAMUS_RIGHT", "CEREBELLUM_RIGHT"),
    *("sphere(-38, -22, 56, 10)", "sphere(0, -4, 56, 12)"),
)


def write_group(folder, size):
    """A study and its participants' results, with none of a group."""
    study, out = folder / "study", folder / "out"
    if (out / f"sub-{size:02}").exists():
        for name in ("group", "work"):
            shutil.rmtree(out / name, ignore_errors=True)
        return study, out
    write_study(study)
    measure(SURFBAYES, study, out, "participant", "--nprocs", 1)
    grow(out, size)
    in_study = re.compile(re.escape(str(study)) + '[^"]*')
    for path in out.glob("sub-*/func/*_analysis.json"):
        text = in_study.sub(lambda own: re.sub(r"sub-\d+", "sub-01", own[0]), path.read_text())
        path.write_text(text)
    return study, out


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--participants", type=int, default=20)
    parser.add_argument("--folder", type=Path, help="keep the participants here, for the next time")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        study, out = write_group(args.folder or Path(temporary), args.participants)
        labels = [f"{number + 1:02}" for number in range(args.participants)]
        group = SURFBAYES, study, out, "group", "--nprocs", 1, "--participant-label", *labels
        first = measure(*group)
        print(f"The first group run: {first.cpu:.1f} s")
        regions = [f"--roi=region{number}={place}" for number, place in enumerate(PLACES)]
        for what, options in (("Nothing new", ()), ("Ten regions", regions)):
            again = measure(*group, *options)
            print(f"{what}: {again.cpu:.1f} s, {again.cpu / first.cpu:.1%} of the first")
        assert list((out / "group").glob("*_timecourses.tsv"))


if __name__ == "__main__":
    main()
