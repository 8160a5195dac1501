"""How often the group models find something in studies that have nothing.

python -m benchmarks.group_nulls [--studies 200] [--seed 0] [--rows 1 2]

A map can have something active only if one of its regions passes the test. So the share of studies
with such a region bounds the share with anything active, under either prior, and needs no draws.
"""

import argparse
import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from benchmarks import people
from benchmarks.comparison import print_table
from benchmarks.studies import ball
from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import Contrast
from bids_app.group.classical import classical_tests
from bids_app.group.contrasts import FEWEST_DOF
from bids_app.group.first_level import first_level_maps
from bids_app.group.fixed_effects import weighted_sums
from bids_app.group.mixed_effects import FirstLevel
from bids_app.group.models import study_contrast
from bids_app.group.rotations import RegionTests
from bids_app.group.study import Participant
from bids_app.settings import DEFAULT_FWER, ActivationSettings

_T = Contrast("a", "a", ({"a": 1.0},))
_F = Contrast("any", "a; b", ({"a": 1.0}, {"b": 1.0}), "F")
_DIFFERENCES_MM = 12.0
_COLUMNS = ("Between", "population", "classical", "joint")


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

    def __init__(self, case, structure, random, batches):
        self._case, self._random, count = case, random, sum(case.groups)
        if case.data == "Wager":
            groups = [people.as_given(*people.wager())]
        else:
            groups = [self._simulated(structure, count) for _ in range(batches)]
        if case.has_gaps:
            groups = [people.with_gaps(fits, np.random.default_rng(0)) for fits in groups]
        self._studies = [people.study_of(fits) for fits in groups]
        self.contrast, self._maps = _T if case.conditions == 1 else _F, []
        for study in self._studies:
            group = study_contrast(study, "population", self.contrast, None, None)
            self._maps.append(next(first_level_maps(study, [group]))[2])

    def _simulated(self, structure, count):
        case, random = self._case, self._random
        maps = people.smooth_noise(structure, _DIFFERENCES_MM, random, count * case.conditions)
        # A person's two conditions go together.
        effects = case.differences * maps.reshape(count, case.conditions, -1).cumsum(axis=1)
        return people.measured(structure, effects, np.resize([0.5, 1, 1.5], count), random)

    def draw(self):
        """A study, and its participants' smoothed maps."""
        random, count, first = self._random, sum(self._case.groups), self._studies[0]
        rows = random.permutation(len(first.participants))[:count]
        signs = np.ones(count) if self._case.data == "Wager" else random.choice([-1, 1], count)
        picks = list(zip(random.integers(len(self._maps), size=count), rows, signs, strict=True))
        participants = [
            Participant(str(row), (replace(own.sessions[0], weight=sign),))
            for batch, row, sign in picks
            for own in [self._studies[batch].participants[row]]
        ]
        smoothed = FirstLevel(
            np.array([sign * self._maps[b].estimates[row] for b, row, sign in picks], np.float32),
            np.array([self._maps[batch].variances[row] for batch, row, _ in picks]),
        )
        study = replace(first, participants=participants, summaries=first.summaries[:count])
        return study, smoothed


def _design(case, random):
    if case.is_slope:
        covariate = random.standard_normal(sum(case.groups))
        return pd.DataFrame({"one": 1.0, "x": covariate}), np.array([0.0, 1])
    count = len(case.groups)
    matrix = pd.DataFrame(np.repeat(np.eye(count), case.groups, axis=0))
    return matrix, np.diff(np.eye(count), axis=0).squeeze() if count > 1 else np.ones(1)


def false_findings(case, pool, random):
    """For each model, whether it finds something: in each direction, or once for an F test."""
    (study, smoothed), (design, term) = pool.draw(), _design(case, random)
    group = study_contrast(study, "population", pool.contrast, design, {"term": term})
    weights, is_f_test, structure = group.terms["term"], group.is_f_test("term"), study.structure
    mask = smoothed.covered(group.design, FEWEST_DOF["population"])
    regions = RegionTests(smoothed, group.design, structure, mask, random)
    test = regions.f_test(np.atleast_2d(weights)) if is_f_test else regions.t_test(weights)
    tests, seed = {"population": test}, int(random.integers(2**31))
    if not case.differences:
        summed = weighted_sums(study, [group], seed)[group, "term"]
        tests["joint"] = summed.test(structure, study.mask, is_f_test)
    signs = (1,) if is_f_test else (1, -1)
    least = {model: [np.nanmin(test.p(sign, 1)) for sign in signs] for model, test in tests.items()}
    for _, effect, _ in classical_tests(group, smoothed, structure, seed) if not is_f_test else ():
        sides = (ActivationSettings((0.0,), direction=side) for side in ("positive", "negative"))
        least["classical"] = [np.nanmin(effect.maps(side)["fwer"]) for side in sides]
    return {model: np.mean(np.less_equal(p, DEFAULT_FWER)) for model, p in least.items()}


def study(studies, cases=CASES, vertices=1500, seed=0):
    structures, rows = {"Cortex": Structure(ball(vertices)), "Voxels": people.nuclei(9)}, []
    for case in cases:
        random = np.random.default_rng([seed, (*CASES, case).index(case)])
        between = case.differences if case.data != "Wager" else np.nan
        labels = {"Data": case.data, "People": case.name, "Between": between}
        pool = Pool(case, structures.get(case.data), random, max(5, studies // 10))
        found = [false_findings(case, pool, random) for _ in range(studies)]
        rows.append(labels | dict(pd.DataFrame(found).mean()))
    return pd.DataFrame(rows).set_index(["Data", "People"]).reindex(columns=_COLUMNS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", type=int, nargs="+", help="only these cases, counted from 1")
    options = parser.parse_args()
    cases = [CASES[row - 1] for row in options.rows] if options.rows else CASES
    logging.disable(logging.WARNING)
    formats = {"Between": "g"} | dict.fromkeys(_COLUMNS[1:], ".1%")
    print_table(study(options.studies, cases, seed=options.seed), formats)


if __name__ == "__main__":
    main()
