"""Speed and memory, as ratios to peers in the same run. It needs two idle cores.

python -m benchmarks.performance [--forrest BIDS_DIR] [PART ...]

The parts are standard, growth, participant, start, crowd and group. With --forrest, which names
Forrest's run as a 91k CIFTI series, there are also real and accuracy.
"""

import argparse
import compileall
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import bids_app
from benchmarks import closeness, finding, hemisphere
from benchmarks.crowd import OPTIONS, seconds_to_stop, write_crowd
from benchmarks.group_scaling import group_cost
from benchmarks.hcp_study import write_study
from benchmarks.measuring import ROOT, SURFBAYES, Targets, checked_out_release, measure, module
from benchmarks.problems import standard_problem

RUNS = 3
GROUP = 200
GROWTH = {
    "24 fields": ({"fields": 24}, 5),
    "163,842 vertices": ({"vertices": 163_842}, 8),
    "2,840 volumes": ({"repeats": 10}, 4),
    "regressors correlated at 0.95": ({"correlation": 0.95}, 3),
}


def one_hemisphere(folder, method="surfbayes", threads=1, **change):
    """Seconds and peak gigabytes."""
    path = folder / f"problem{''.join(change)}.npz"
    if not path.exists():
        hemisphere.save(path, standard_problem(**change))
    cost = module("hemisphere", method, path, threads=threads)
    seconds = float(cost.output)
    print(f"{method} on {threads} {change or ''}: {seconds:.1f} s, {cost.gigabytes:.2f} GB")
    return seconds, cost.gigabytes


def fastest(*makers):
    """Each one's fastest run. A shared machine only adds time, and in spells, so they alternate."""
    rounds = [[make() for make in makers] for _ in range(RUNS)]
    return [min(runs) for runs in zip(*rounds, strict=True)]


def standard(folder, targets):
    cases = ("surfbayes", 1), ("surfbayes", 2), ("ar1", 1), ("ar6", 1)
    (ours, memory), (two, _), (ar1, _), (ar6, _) = fastest(
        *(partial(one_hemisphere, folder, *case) for case in cases)
    )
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


def _emptied(folder):
    shutil.rmtree(folder, ignore_errors=True)
    return folder


def _command(study, folder, cores):
    out = _emptied(folder / f"{cores}")
    cost = measure(SURFBAYES, study, out, "participant", "--nprocs", cores)
    return _shown(f"surfbayes on {cores}", cost)


def _script(study, folder, noise_model):
    """nilearn, with both cores in whichever way suits it: as threads or as processes."""
    costs = []
    for jobs, threads in ((1, 2), (2, 1)):
        out = _emptied(folder / "nilearn")
        cost = module("plain_nilearn", study, out, jobs, noise_model, threads=threads)
        costs.append(_shown(f"nilearn's {noise_model}, n_jobs={jobs}", cost))
    return min(costs)


def _whole_brain(folder):
    if not (study := folder / "study").exists():
        write_study(study)
    return study


def participant(folder, targets):
    given = _whole_brain(folder), folder
    one, two, ar1 = fastest(
        partial(_command, *given, 1), partial(_command, *given, 2), partial(_script, *given, "ar1")
    )
    targets.check("participant / nilearn's ar1", two.wall / ar1.wall, most=1)
    targets.check("participant / nilearn's ar6", two.wall / _script(*given, "ar6").wall, most=1)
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


def real(forrest, folder, targets):
    given = forrest, folder
    ours, ar1 = fastest(partial(_command, *given, 2), partial(_script, *given, "ar1"))
    targets.check("Forrest / nilearn's ar1", ours.wall / ar1.wall, most=1.3)


def accuracy(forrest, folder, targets):
    """Our draws and the release's, from the same stored fits, against many exactly solved ones."""
    _command(forrest, folder, 2)

    def maps(code, *options):
        for fit in sorted((folder / "2").rglob("*_fit.npz")):
            path = folder / "maps.npz"
            measure(sys.executable, closeness.__file__, fit, path, *options, code=code)
            with np.load(path) as file:
                yield dict(file)

    exact = list(maps(ROOT, "exact"))
    ours, theirs = (
        closeness.errors(list(maps(code)), exact) for code in (ROOT, checked_out_release(folder))
    )
    for name, error in ours.items():
        print(f"{name}: {error:.2f}; the release's: {theirs[name]:.2f}")
        targets.check(f"{name} / the release's", error / theirs[name], most=1.02)


def crowd(folder, targets):
    each = {}
    for size in (30, 1000):
        study, out = write_crowd(folder / f"crowd{size}", size), folder / f"crowd{size}-out"
        cost = measure(SURFBAYES, study, out, "participant", *OPTIONS)
        each[size] = _shown(f"{size} tiny participants", cost).cpu / size
    targets.check("CPU time for each, of 1,000 / of 30", each[1000] / each[30], most=1.3)
    targets.check("SIGTERM, seconds", seconds_to_stop(study, _emptied(out)), most=2)


def group(folder, targets):
    theirs, ours = (
        _shown(
            f"{name} group of {GROUP}", group_cost(_whole_brain(folder), folder / name, GROUP, code)
        )
        for name, code in (("released", checked_out_release(folder)), ("present", ROOT))
    )
    targets.check("the release's group / ours", theirs.wall / ours.wall, least=3)
    targets.check("group, GB", ours.gigabytes, most=4)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default all")
    parser.add_argument("--forrest", type=lambda text: Path(text).resolve(), metavar="BIDS_DIR")
    options, targets = parser.parse_args(), Targets()
    parts = {part.__name__: part for part in (standard, growth, participant, start, crowd, group)}
    if options.forrest:
        parts |= {part.__name__: partial(part, options.forrest) for part in (real, accuracy)}
    if unknown := set(options.parts) - set(parts):
        parser.error(f"{', '.join(sorted(unknown))} is no part, or needs --forrest")
    compileall.compile_dir(bids_app.__path__[0], quiet=1)  # as pip does, and did for the peers
    with tempfile.TemporaryDirectory() as folder:
        for name in options.parts or parts:
            parts[name](Path(folder), targets)
    return int(not targets.met)


if __name__ == "__main__":
    sys.exit(main())
