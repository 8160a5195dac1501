"""False findings and coverage with unequal spreads, repeated visits and families.

python -m benchmarks.group_designs [--studies 300] [--posteriors 80] [--seed 0] [--rows 1 2]
"""

import numpy as np

from benchmarks.group_layouts import covariate, groups, source, twins, visits
from benchmarks.group_trials import (
    COVERAGES,
    RATES,
    null_figures,
    posterior_figures,
    print_head,
    print_row,
    study_counts,
    study_options,
)

COLUMNS = ("One variance", *RATES, *COVERAGES)
_COMPARED = 150  # studies that are also analysed as independent people with one variance
CASES = (
    ("Wager", "8 against 22, alike", groups((8, 22), (1, 1))),
    ("Wager", "The 8 have twice the sd", groups((8, 22), (2, 1))),
    ("Wager", "So only in the front of the brain", groups((8, 22), (2, 1), where="front")),
    ("Wager", "22 against 8; the 22 have twice the sd", groups((22, 8), (2, 1))),
    ("Wager", "6, 10 and 14 with sds of 2, 1.4 and 1", groups((6, 10, 14), (2, 1.4, 1))),
    ("Wager", "30, a score with which the sd triples", covariate(30, is_skewed=False)),
    ("Wager", "The same, with a skewed score", covariate(30, is_skewed=True)),
    ("Wager", "15 pairs of twins, a covariate that they share", twins(15)),
    ("Wager", "10 people, three visits, some missed: time", visits((5, 5), "visit")),
    ("Wager", "The same: a difference between people", visits((5, 5), "group")),
    ("Cortex", "8 against 22; the 8 differ by 1, the 22 by 0.2", groups((8, 22), (1, 0.2))),
    ("Cortex", "4 against 20; the 4 have twice the sd", groups((4, 20), (2, 1))),
    ("Cortex", "20 pairs, correlated by 0.8 or 0.3; own covariate", twins(20, False, (0.8, 0.3))),
    ("Cortex", "16 people whose slopes differ: months", visits((8, 8), "months", slopes=0.7)),
    ("Cortex", "The same: visits", visits((8, 8), "visit", slopes=0.7)),
    (
        "Cortex",
        "6 with twice the sd against 14: group by months",
        visits((6, 14), "group by months", spreads=(2, 1)),
    ),
    ("Cortex", "12 pairs at three visits: group", visits((10, 14), "group", family=2)),
    ("Cortex", "4 sites of 6 at three visits: months", visits((12, 12), "months", family=6)),
    ("Voxels", "8 against 22; the 8 have twice the sd", groups((8, 22), (2, 1))),
    ("Voxels", "10 people at three visits: group", visits((5, 5), "group")),
    ("Wager", "The 8 have twice the sd only in small patches", groups((8, 22), (2, 1), "patches")),
    ("Cortex", "The same", groups((8, 22), (2, 1), "patches")),
)


def figures(data, layout, studies, posteriors, seed, vertices=1500):
    """The shares of maps with a finding, and the intervals' coverage, for one row."""

    def trials(count, coarse=False):
        random, maps = np.random.default_rng(seed), source(data, vertices, coarse)
        return (maps.trial(layout(random), random) for _ in range(count))

    naive = [t.with_one_variance().t_passes().any(axis=1) for t in trials(min(studies, _COMPARED))]
    found = {"One variance": np.mean(naive)} | null_figures(trials(studies))
    return found | posterior_figures(trials(posteriors, coarse=data == "Wager"))


def main():
    options = study_options(__doc__, len(CASES))
    print_head(("Data", "People"), COLUMNS)
    for row in options.rows:
        data, name, layout = CASES[row - 1]
        found = figures(data, layout, *study_counts(options, data), [options.seed, row])
        print_row((data, name), found, COLUMNS)


if __name__ == "__main__":
    main()
