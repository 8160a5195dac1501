"""Speed and memory, as ratios to peers in the same run. It needs two idle cores.

python -m benchmarks.performance [standard] [growth] [participant] [start]
"""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import finding, hemisphere
from benchmarks.hcp_study import write_study
from benchmarks.measuring import SURFBAYES, Targets, measure, module
from benchmarks.problems import standard_problem
from bids_app.spatial.cholesky import backend

RUNS = 3
GROWTH = {
    "24 fields": ({"fields": 24}, 6),
    "163,842 vertices": ({"vertices": 163_842}, 9),
    "2,840 volumes": ({"repeats": 10}, 4),
    "regressors correlated at 0.95": ({"correlation": 0.95}, 3),
    "the SciPy back end": ({"method": "scipy"}, 1.5),
}


def one_hemisphere(folder, method, runs=1, **change):
    """CPU seconds and peak gigabytes, of the fastest run: a shared machine only ever adds time."""
    hemisphere.save(folder / "problem.npz", standard_problem(**change))
    costs = [module("hemisphere", method, folder / "problem.npz") for _ in range(runs)]
    seconds, gigabytes = min((float(cost.output), cost.gigabytes) for cost in costs)
    print(f"{method} {change or ''}: {seconds:.1f} s of CPU, {gigabytes:.2f} GB")
    return seconds, gigabytes


def standard(folder, targets):
    ours, memory = one_hemisphere(folder, "surfbayes", RUNS)
    peer = one_hemisphere(folder, "nilearn", RUNS)[0]
    if backend() == "CHOLMOD":
        one_hemisphere(folder, "joint-factor")
    targets.check("standard problem / nilearn", ours / peer, most=2)
    targets.check("standard problem, GB", memory, most=2)


def growth(folder, targets):
    """Each change is set against the standard runs on either side of it, since speed drifts."""
    before = one_hemisphere(folder, "surfbayes")[0]
    for name, (change, limit) in GROWTH.items():
        seconds = one_hemisphere(folder, **{"method": "surfbayes"} | change)[0]
        after = one_hemisphere(folder, "surfbayes")[0]
        targets.check(f"{name} / standard", 2 * seconds / (before + after), most=limit)
        before = after


def participant(folder, targets):
    study, costs = folder / "study", {}
    write_study(study)
    for cores in (2, 1):
        out = folder / f"out-{cores}"
        costs["surfbayes", cores] = measure(SURFBAYES, study, out, "participant", "--nprocs", cores)
    # nilearn is given both cores in whichever way suits it best: as threads, or as processes.
    costs["nilearn, threads", 2] = module("plain_nilearn", study, folder / "threads", 1, threads=2)
    costs["nilearn, processes", 2] = module("plain_nilearn", study, folder / "processes", 2)
    for (name, cores), cost in costs.items():
        seconds = f"{cost.wall:.1f} s, {cost.cpu:.1f} s of CPU"
        print(f"{name} on {cores}: {seconds}, {cost.gigabytes:.2f} GB")
    two, one, *peers = costs.values()
    targets.check("participant / nilearn", two.wall / min(peer.wall for peer in peers), most=3)
    targets.check("participant, GB", two.gigabytes, most=4)
    targets.check("one core / two cores", one.wall / two.wall, least=1.6)


def start(folder, targets):
    walls = sorted(measure(SURFBAYES, "--help").wall for _ in range(5))
    targets.check("--help, seconds", walls[2], most=0.5)
    trees = [finding.study(folder / str(size), size) for size in (10, 1000)]
    # The least of several leaves out the imports, which would hide any difference.
    few, many = (min(map(finding.cpu_seconds, [tree] * 15)) for tree in trees)
    print(f"finding and designing 1 of 10: {few:.3f} s; 1 of 1,000: {many:.3f} s")
    targets.check("1 of 1,000 / 1 of 10", many / few, most=2)


def main():
    parts = {part.__name__: part for part in (standard, growth, participant, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    targets = Targets()
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().parts or parts:
            parts[name](Path(folder), targets)
    return int(not targets.met)


if __name__ == "__main__":
    sys.exit(main())
