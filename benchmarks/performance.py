"""Speed and memory, as ratios to peers in the same run. It needs two idle cores.

python -m benchmarks.performance [standard] [growth] [participant] [start]
"""

import argparse
import compileall
import sys
import tempfile
from pathlib import Path

import bids_app
from benchmarks import finding, hemisphere
from benchmarks.hcp_study import write_study
from benchmarks.measuring import SURFBAYES, Targets, measure, module
from benchmarks.problems import standard_problem

RUNS = 3
GROWTH = {
    "24 fields": ({"fields": 24}, 5),
    "163,842 vertices": ({"vertices": 163_842}, 8),
    "2,840 volumes": ({"repeats": 10}, 4),
    "regressors correlated at 0.95": ({"correlation": 0.95}, 3),
}


def one_hemisphere(folder, method="surfbayes", runs=1, threads=1, **change):
    """Seconds and peak gigabytes, of the fastest run: a shared machine only ever adds time."""
    path = folder / f"problem{''.join(change)}.npz"
    if not path.exists():
        hemisphere.save(path, standard_problem(**change))
    costs = [module("hemisphere", method, path, threads=threads) for _ in range(runs)]
    seconds, gigabytes = min((float(cost.output), cost.gigabytes) for cost in costs)
    print(f"{method} on {threads} {change or ''}: {seconds:.1f} s, {gigabytes:.2f} GB")
    return seconds, gigabytes


def standard(folder, targets):
    (ours, memory), (two, _) = (one_hemisphere(folder, runs=RUNS, threads=n) for n in (1, 2))
    ar1, ar6 = (one_hemisphere(folder, peer, RUNS)[0] for peer in ("ar1", "ar6"))
    print(f"  standard problem / nilearn's ar1: {ours / ar1:.2f}")
    targets.check("standard problem / nilearn's ar6", ours / ar6, most=1)
    targets.check("one thread / two threads", ours / two, least=1.5)
    targets.check("standard problem, GB", memory, most=2)


def growth(folder, targets):
    """Each change is set against the standard runs on either side of it, since speed drifts."""
    before = one_hemisphere(folder)[0]
    for name, (change, limit) in GROWTH.items():
        seconds, after = one_hemisphere(folder, **change)[0], one_hemisphere(folder)[0]
        targets.check(f"{name} / standard", 2 * seconds / (before + after), most=limit)
        before = after


def _shown(name, cost):
    print(f"{name}: {cost.wall:.1f} s, {cost.cpu:.1f} s of CPU, {cost.gigabytes:.2f} GB")
    return cost


def _script(study, noise_model):
    """nilearn's wall time, with both cores in whichever way suits it: as threads or processes."""
    walls = []
    for jobs, threads in ((1, 2), (2, 1)):
        out = study.with_name(f"{noise_model}-{jobs}")
        cost = module("plain_nilearn", study, out, jobs, noise_model, threads=threads)
        walls.append(_shown(f"nilearn's {noise_model}, n_jobs={jobs}", cost).wall)
    return min(walls)


def participant(folder, targets):
    write_study(study := folder / "study")
    one, two = (
        _shown(
            f"surfbayes on {n}",
            measure(SURFBAYES, study, folder / f"{n}", "participant", "--nprocs", n),
        )
        for n in (1, 2)
    )
    targets.check("participant / nilearn's ar1", two.wall / _script(study, "ar1"), most=1.5)
    targets.check("participant / nilearn's ar6", two.wall / _script(study, "ar6"), most=1)
    targets.check("participant, GB", two.gigabytes, most=3)
    targets.check("one core / two cores", one.wall / two.wall, least=1.6)
    written = sum(path.stat().st_size for path in (folder / "2").rglob("*") if path.is_file())
    targets.check("output, MB", written / 1e6, most=130)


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
    compileall.compile_dir(bids_app.__path__[0], quiet=1)  # as pip does, and did for the peers
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().parts or parts:
            parts[name](Path(folder), targets)
    return int(not targets.met)


if __name__ == "__main__":
    sys.exit(main())
