"""Check that two output folders hold the same maps: python scripts/compare_maps.py ONE OTHER"""

import argparse
import sys
from collections import defaultdict
from pathlib import Path

import nibabel as nib
import numpy as np

# What another processor's rounding may change. Probabilities are counted over draws, so that they
# move in steps, and a vertex at the very edge of an active set can change sides.
_OF_LARGEST, _PROBABILITY, _SHARE_OF_VERTICES = 1e-3, 0.01, 1e-3
_PROBABILITIES = ("ppm", "excursion", "p", "fdr", "fwer")
_SETS = ("active", "prevalence")
_REFIT_SD = 0.15  # by which the effects of another release's fit may differ, as a root mean square


def maps_in(folder: Path) -> dict[Path, Path]:
    paths = (*folder.glob("sub-*/**/*_statmap.*.*"), *folder.glob("group/*_statmap.*.*"))
    return {path.relative_to(folder): path for path in paths}


def read(path: Path) -> np.ndarray:
    image = nib.load(path)
    is_gifti = isinstance(image, nib.GiftiImage)
    return np.array([one.data for one in image.darrays]) if is_gifti else image.get_fdata()


def difference(statistic: str, one: np.ndarray, other: np.ndarray) -> float:
    if one.shape != other.shape or (np.isnan(one) != np.isnan(other)).any():
        return np.inf
    one, other = one[~np.isnan(one)], other[~np.isnan(other)]
    if np.array_equal(one, other):
        return 0.0
    if statistic in _SETS:
        return float(np.mean(one != other))
    largest = 1 if statistic in _PROBABILITIES else np.abs(one).max()
    return float(np.nan_to_num(np.abs(one - other).max() / largest, nan=np.inf))


def allowance(statistic: str) -> float:
    if statistic in _SETS:
        return _SHARE_OF_VERTICES
    return _PROBABILITY if statistic in _PROBABILITIES else _OF_LARGEST


def worst_refit(one: dict[Path, Path], other: dict[Path, Path]) -> float:
    """Over one's effect maps, the largest root mean square difference, in its own sd."""
    gaps = []
    for name in (name for name in one if "_stat-effect" in name.name):
        variance = read(one[name.with_name(name.name.replace("_stat-effect", "_stat-variance"))])
        then, now = read(one[name]), read(other[name]) if name in other else np.nan
        fitted = np.isfinite(then)
        gap = np.sqrt(np.mean(((now - then) ** 2 / variance)[fitted]))
        gaps.append(np.nan_to_num(gap, nan=np.inf))
    return float(max(gaps, default=np.inf))


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs=2, type=Path, metavar="DIR")
    parser.add_argument("--rounding", action="store_true", help="allow for another processor")
    parser.add_argument("--refit", action="store_true", help="OTHER is from a later release")
    args = parser.parse_args(argv)
    one, other = map(maps_in, args.folders)
    if args.refit:
        gap = worst_refit(one, other)
        print(f"The effects differ by up to {gap:.3f} sd (rms), and may by {_REFIT_SD}.")
        return int(gap > _REFIT_SD)
    if not one or one.keys() != other.keys():
        print(f"The folders hold {len(one)} and {len(other)} maps.", *(one.keys() ^ other.keys()))
        return 1
    worst: dict[str, float] = defaultdict(float)
    for name in one:
        statistic = name.name.split("_stat-")[1].split("_")[0]
        gap = difference(statistic, read(one[name]), read(other[name]))
        worst[statistic] = max(worst[statistic], gap)
    wrong = [name for name, gap in worst.items() if gap > args.rounding * allowance(name)]
    gaps = ", ".join(f"{name} {gap:.1g}" for name, gap in sorted(worst.items()) if gap)
    print(f"{len(one)} maps; largest differences: {gaps or 'none'}.")
    if wrong:
        print(f"The maps do not match in: {', '.join(wrong)}.")
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
