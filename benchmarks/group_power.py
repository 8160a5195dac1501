"""How much the test of regions finds with separate variances, beside one variance and a bootstrap.

python -m benchmarks.group_power [--studies 150] [--seed 0] [--rows 1 2]

Each study has one blob, which is found if its centre lies in a region that passes.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from benchmarks.group_layouts import covariate, groups, source, twins, visits
from benchmarks.group_trials import print_head, print_row
from bids_app.inference.nulls import THRESHOLD, NullFields
from bids_app.inference.z_scores import t_to_z

_RADIUS, _FLIPS, _AT_ONCE = 20.0, 500, 50
METHODS = ("separate", "equal", "wild bootstrap")
# Who, and the blob's peak as a multiple of a person's typical sd.
CASES = (
    ("8 against 22, alike", groups((8, 22), (1, 1)), 3.0),
    ("8 against 22, alike", groups((8, 22), (1, 1)), 2.2),
    ("15 against 15, alike", groups((15, 15), (1, 1)), 2.0),
    ("30, a slope, alike", covariate(30, is_skewed=False, growth=1), 1.0),
    ("The 8 have twice the sd", groups((8, 22), (2, 1)), 4.5),
    ("So only in the front of the brain", groups((8, 22), (2, 1), where="front"), 3.5),
    ("22 against 8; the 22 have twice the sd", groups((22, 8), (2, 1)), 3.0),
    ("6, 10 and 14 with sds of 2, 1.4 and 1", groups((6, 10, 14), (2, 1.4, 1)), 5.0),
    ("30, a score with which the sd triples", covariate(30, is_skewed=False), 2.5),
    ("15 pairs of twins, a covariate that they share", twins(15), 1.5),
    ("10 people, three visits, some missed: time", visits((5, 5), "visit"), 2.5),
)


def wild_bootstrap(trial):
    """The z map of least squares with a sandwich t, and its null maps from flipping families.

    The flipped residuals are those of the design without the term. Each family's score is
    enlarged for its leverage.
    """
    weights, values = trial.weights[0], trial.smoothed.estimates[:, 0, trial.mask]
    codes, basis = trial.dependence.family_codes(len(weights)), np.linalg.qr(trial.design)[0]
    members, locations = np.eye(codes.max() + 1)[codes].T, np.flatnonzero(trial.mask)
    own, left = members * weights, np.eye(len(weights)) - basis @ basis.T
    gains = np.sum(own**2, axis=1) / np.maximum(np.diag(own @ left @ own.T), 1e-300)
    scores, dof = np.sqrt(gains)[:, None] * own @ left, len(members) - 1
    restricted = (left + np.outer(weights, weights) / (weights @ weights)) @ values
    # A flipped map's scores are each family's own, less what the refitted design takes.
    sums = (own @ restricted).astype(np.float32)
    fitted = np.einsum("cn,np,nm->pcm", members, basis, restricted, optimize=True)
    taken = np.sqrt(gains)[:, None] * own @ basis
    crossed = (np.sqrt(gains)[:, None] * taken).T[:, :, None] * sums
    mixed = (np.tensordot(taken.T @ taken, fitted, 1) - 2 * crossed).astype(np.float32)
    fitted, squares = fitted.astype(np.float32), (gains @ sums**2).astype(np.float32)

    def flipped(signs):
        variance = squares + np.sum((signs @ fitted) * (signs @ mixed), axis=0)
        return signs @ sums / np.sqrt(np.maximum(variance, 1e-6 * squares))

    def nulls():
        random, least = np.random.default_rng(trial.seed), stdtrit(dof, ndtr(THRESHOLD))
        for _ in range(_FLIPS // _AT_ONCE):
            t = flipped(random.choice(np.array([-1, 1], np.float32), (_AT_ONCE, len(members))))
            maps, places = np.divmod(np.flatnonzero(np.abs(t) > least), len(locations))
            found = t[maps, places].astype(float)
            z = t_to_z(np.abs(found), dof)
            yield NullFields(2 * maps + (found < 0), locations[places], z, 2 * _AT_ONCE)

    t = weights @ values / np.linalg.norm(scores @ values, axis=0)
    assert np.allclose(flipped(np.ones((1, len(members)), np.float32))[0], t, 0.02, 1e-3)
    return t_to_z(t, dof), nulls()


def found(trial, centre, methods):
    passes = {
        "separate": lambda: trial.t_passes((1,)),
        "equal": lambda: replace(
            trial, dependence=trial.dependence.with_equal_variances()
        ).t_passes((1,)),
        "wild bootstrap": lambda: trial.passes(*wild_bootstrap(trial), (1,), or_by_height=True),
    }
    return {method: passes[method]()[0, centre] for method in methods}


def power(maps, layout, peak, studies, seed, methods=METHODS):
    """The share of blobs that each method finds."""
    random, points, rows = np.random.default_rng(seed), maps.structure.points, []
    for centre in random.choice(np.flatnonzero(maps.mask), studies):
        distance = np.linalg.norm(points - points[centre], axis=1)
        blob = peak * np.cos(np.pi / 2 * np.minimum(distance / _RADIUS, 1)) ** 2 * maps.mask
        trial = maps.trial(layout(random), random).planted(blob, maps.smooth(blob))
        rows.append(found(trial, centre, methods))
    return dict(pd.DataFrame(rows).mean())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=150)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", type=int, nargs="+", help="only these cases, counted from 1")
    options = parser.parse_args()
    print_head(("People", "Peak"), METHODS)
    for row in options.rows or range(1, len(CASES) + 1):
        name, layout, peak = CASES[row - 1]
        # With unequal spreads, one variance does not hold its error rate.
        methods = [method for method in METHODS if method != "equal" or "alike" in name]
        shares = power(
            source("Wager", coarse=True),
            layout,
            peak,
            options.studies,
            [options.seed, row],
            methods,
        )
        print_row((name, f"{peak:g}"), shares, METHODS)


if __name__ == "__main__":
    main()
