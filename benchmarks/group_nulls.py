"""How often the group models find something in studies that have nothing.

python -m benchmarks.group_nulls [--studies 300] [--posteriors 80] [--seed 0] [--rows 1 2]

A map can have something active only if one of its regions passes the test. So the share of studies
with such a region bounds the share with anything active, under either prior, and needs no draws.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from benchmarks import people
from benchmarks.group_trials import (
    COVERAGES,
    RATES,
    Trial,
    null_figures,
    posterior_figures,
    print_head,
    print_row,
    study_counts,
    study_options,
)
from benchmarks.studies import ball
from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import Contrast
from bids_app.group.dependence import INDEPENDENT
from bids_app.group.first_level import first_level_maps
from bids_app.group.fixed_effects import weighted_sums
from bids_app.group.mixed_effects import FirstLevel
from bids_app.group.models import study_contrast
from bids_app.group.study import Participant
from bids_app.settings import DEFAULT_FWER

_T = Contrast("a", "a", ({"a": 1.0},))
_F = Contrast("any", "a; b", ({"a": 1.0}, {"b": 1.0}), "F")
_DIFFERENCES_MM = 12.0
_JOINT_STUDIES = 300
COLUMNS = (*RATES, "joint", *COVERAGES)


@dataclass(frozen=True)
class Case:
    data: str  # Wager, Cortex or Voxels
    groups: tuple[int, ...]  # their sizes; one is tested against zero, and more against each other
    differences: float = 2.0  # the sd between simulated people, whose errors are 0.5, 1 or 1.5
    has_gaps: bool = False
    is_slope: bool = False  # of a random covariate
    conditions: int = 1  # two make an F contrast

    @property
    def name(self):
        parts = [" against ".join(map(str, self.groups))]
        parts += ["a slope"] if self.is_slope else []
        parts += ["F of two conditions"] if self.conditions > 1 else []
        parts += ["F"] if len(self.groups) > 2 and self.conditions == 1 else []
        parts += ["unequal coverage"] if self.has_gaps else []
        return ", ".join(parts)


CASES = (
    Case("Wager", (15, 15)),
    Case("Wager", (8, 22)),
    Case("Wager", (5, 5)),
    Case("Wager", (15, 15), has_gaps=True),
    Case("Wager", (30,), is_slope=True),
    Case("Wager", (10, 10, 10)),
    Case("Cortex", (4,)),
    Case("Cortex", (20,)),
    Case("Cortex", (20,), differences=0.5),
    Case("Cortex", (10,), has_gaps=True),
    Case("Cortex", (12,), conditions=2),
    Case("Cortex", (12,), differences=0),
    Case("Cortex", (4, 4, 4), differences=0, conditions=2),
    Case("Voxels", (10,), has_gaps=True),
    Case("Voxels", (10,), differences=0, has_gaps=True),
)


class Pool:
    """People to make null studies of, smoothed once. Simulated ones are drawn with random signs."""

    def __init__(self, case, structure, random, batches, coarse=False):
        self._case, self._random, count = case, random, sum(case.groups)
        if case.data == "Wager":
            groups = [people.as_given(*people.wager(coarse))]
        else:
            groups = [self._simulated(structure, count) for _ in range(batches)]
        if case.has_gaps:
            groups = [people.with_gaps(fits, np.random.default_rng(0)) for fits in groups]
        self._studies = [people.study_of(fits) for fits in groups]
        self.contrast, self._maps = _T if case.conditions == 1 else _F, []
        for study in self._studies:
            group = study_contrast(study, "population", self.contrast, None, None)
            self._maps.append(next(first_level_maps(study, [group]))[1:])

    def _simulated(self, structure, count):
        case, random = self._case, self._random
        maps = people.smooth_noise(structure, _DIFFERENCES_MM, random, count * case.conditions)
        # A person's two conditions go together.
        effects = case.differences * maps.reshape(count, case.conditions, -1).cumsum(axis=1)
        return people.measured(structure, effects, np.resize([0.5, 1, 1.5], count), random)

    def draw(self):
        """A study, and its participants' maps, as they are and smoothed."""
        random, count, first = self._random, sum(self._case.groups), self._studies[0]
        rows = random.permutation(len(first.participants))[:count]
        signs = np.ones(count) if self._case.data == "Wager" else random.choice([-1, 1], count)
        picks = list(zip(random.integers(len(self._maps), size=count), rows, signs, strict=True))
        participants = [
            Participant(str(row), (replace(own.sessions[0], weight=sign),))
            for batch, row, sign in picks
            for own in [self._studies[batch].participants[row]]
        ]
        maps = (
            FirstLevel(
                np.array([sign * own[b].estimates[row] for b, row, sign in picks], np.float32),
                np.array([own[batch].variances[row] for batch, row, _ in picks]),
            )
            for own in zip(*self._maps, strict=True)
        )
        study = replace(first, participants=participants, summaries=first.summaries[:count])
        return study, *maps


def _design(case, random):
    if case.is_slope:
        covariate = random.standard_normal(sum(case.groups))
        return pd.DataFrame({"one": 1.0, "x": covariate}), np.array([0.0, 1])
    count = len(case.groups)
    matrix = pd.DataFrame(np.repeat(np.eye(count), case.groups, axis=0))
    return matrix, np.diff(np.eye(count), axis=0).squeeze() if count > 1 else np.ones(1)


def draw_trial(case, pool, random):
    """A study of the pool's people, its contrast, and the same as a trial."""
    (study, *maps), (design, term) = pool.draw(), _design(case, random)
    group = study_contrast(study, "population", pool.contrast, design, {"term": term})
    dependence, seed = INDEPENDENT.with_groups_of(design), int(random.integers(2**31))
    return study, group, Trial(study.structure, *maps, group.design, term, dependence, seed)


def joint_finding(study, group, trial):
    is_f_test = group.is_f_test("term")
    summed = weighted_sums(study, [group], trial.seed)[group, "term"]
    test = summed.test(study.structure, study.mask, is_f_test)
    signs = (1,) if is_f_test else (1, -1)
    return np.mean([np.nanmin(test.p(sign, 1)) <= DEFAULT_FWER for sign in signs])


def figures(case, studies, posteriors, seed, vertices=1500):
    """The shares of maps with a finding, and the intervals' coverage, for one row."""
    random, structure = np.random.default_rng(seed), None
    if case.data != "Wager":
        structure = Structure(ball(vertices)) if case.data == "Cortex" else people.nuclei(9)
    pool = Pool(case, structure, random, max(5, studies // 10))
    found = null_figures(draw_trial(case, pool, random)[2] for _ in range(studies))
    if not case.differences:
        drawn = (draw_trial(case, pool, random) for _ in range(min(studies, _JOINT_STUDIES)))
        found["joint"] = np.mean([joint_finding(*own) for own in drawn])
    if case.data == "Wager":
        pool = Pool(case, None, random, 1, coarse=True)
    return found | posterior_figures(draw_trial(case, pool, random)[2] for _ in range(posteriors))


def main():
    options = study_options(__doc__, len(CASES))
    logging.disable(logging.WARNING)
    print_head(("Data", "People", "Between"), COLUMNS)
    for row in options.rows:
        case = CASES[row - 1]
        found = figures(case, *study_counts(options, case.data), [options.seed, row])
        between = "" if case.data == "Wager" else f"{case.differences:g}"
        print_row((case.data, case.name, between), found, COLUMNS)


if __name__ == "__main__":
    main()
