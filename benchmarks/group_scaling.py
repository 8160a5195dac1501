"""The group level's time and memory at 20 and at 200 participants, through the command line.

python -m benchmarks.group_scaling

Twenty participants are simulated and fitted, on the left hemisphere of fsaverage5. The other 180
are copies of their results under new names.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import SURFBAYES, Targets, measure
from bids_app.cli.simulate import write_study

FEW, MANY = 20, 200


def copy_results(output_dir, old, new):
    for source in (output_dir / old).rglob("*.*"):
        target = output_dir / str(source.relative_to(output_dir)).replace(old, new)
        target.parent.mkdir(parents=True, exist_ok=True)
        if source.suffix == ".json":
            text = source.read_text().replace(old, new)
            target.write_text(text.replace(f'": "{old[4:]}"', f'": "{new[4:]}"'))
        else:
            os.link(source, target)


def main():
    with tempfile.TemporaryDirectory() as folder:
        study, out = Path(folder, "study"), Path(folder, "out")
        write_study(study, FEW)
        for path in study.rglob("*hemi-R*"):
            path.unlink()
        first = measure(SURFBAYES, study, out, "participant", "--nprocs", 1)
        few = measure(SURFBAYES, study, out, "group", "--nprocs", 1)
        shutil.rmtree(out / "group")
        for number in range(FEW, MANY):
            copy_results(out, f"sub-{number % FEW + 1:02}", f"sub-{number + 1:02}")
        many = measure(SURFBAYES, study, out, "group", "--nprocs", 1)
    for name, count, cost in (
        ("participant", FEW, first),
        ("group", FEW, few),
        ("group", MANY, many),
    ):
        each = f"{cost.cpu / count:.2f} s each"
        print(f"{name} level, {count}: {cost.cpu:.1f} s of CPU, {each}, {cost.gigabytes:.2f} GB")
    targets = Targets()
    targets.check("time, 200 / 20", many.cpu / few.cpu, most=MANY / FEW)
    targets.check("memory, 200 / 20", many.gigabytes / few.gigabytes, most=1.5)
    targets.check("group level / participant level, 20", few.cpu / first.cpu, most=1)
    return int(not targets.met)


if __name__ == "__main__":
    sys.exit(main())
