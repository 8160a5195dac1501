"""Groups as labs have them: unequal spreads, repeated visits and families, with no effect.

A layout says who the rows are and how their errors go together. A source fills it with maps.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from benchmarks import people
from benchmarks.group_trials import Trial
from benchmarks.studies import ball
from bids_app.geometry.diffusion import diffuse
from bids_app.geometry.structure import Structure
from bids_app.group.dependence import Dependence
from bids_app.group.first_level import SMOOTHING_MM
from bids_app.group.mixed_effects import FirstLevel

_PATCHES_MM = 15.0  # the smoothness of the noise whose highest tenth makes the patches
_SIMULATED = 600  # maps of each kind to draw from


@dataclass(frozen=True, eq=False)
class Layout:
    design: np.ndarray  # N x P
    terms: np.ndarray  # Q x P
    dependence: Dependence = field(default_factory=Dependence.from_labels)
    spread: np.ndarray | float = 1.0  # N: the sd of each row's own map
    shared: np.ndarray | None = None  # N x S: each row's weights on S further maps
    where: str = ""  # "front" or "patches": elsewhere the spread is 1


def _members(codes):
    return np.eye(max(codes) + 1)[codes]


def groups(sizes, spreads, where=""):
    """The t test is of the first against the last."""
    codes, each = np.repeat(np.arange(len(sizes)), sizes), np.eye(len(sizes))
    dependence, spread = Dependence.from_labels(codes), np.array(spreads, float)[codes]
    layout = Layout(each[codes], each[:-1] - each[-1], dependence, spread, None, where)
    return lambda random: layout


def covariate(count, is_skewed, growth=3):
    """A score whose highest has ``growth`` times the sd of its lowest."""

    def layout(random):
        score = random.exponential(size=count) if is_skewed else random.standard_normal(count)
        spread = 1 + (growth - 1) * (score - score.min()) / np.ptp(score)
        return Layout(np.column_stack([np.ones(count), score]), np.array([0, 1]), spread=spread)

    return layout


def twins(pairs, is_shared=True, likeness=(0.5,)):
    """A covariate of the pair, or of each twin. Pairs take the correlations in turn."""
    codes = np.repeat(np.arange(pairs), 2)
    alike = np.resize(likeness, pairs)[codes]
    shared = np.sqrt(alike)[:, None] * _members(codes)

    def layout(random):
        score = random.standard_normal(2 * pairs)
        design = np.column_stack([np.ones(2 * pairs), score[codes] if is_shared else score])
        dependence = Dependence.from_labels(families=codes)
        return Layout(design, np.array([0, 1]), dependence, np.sqrt(1 - alike), shared)

    return layout


def visits(sizes, term, *, spreads=(1, 1), slopes=0.0, family=1):
    """Two groups at three visits, of which a fifth of the later ones are missed.

    Half of the variance is the person's. ``slopes`` is the sd of people's own change from visit to
    visit. With ``family`` above 1, so many in a row are relatives, who share half as much again.
    """
    count = sum(sizes)

    def layout(random):
        person, visit = np.divmod(np.arange(3 * count), 3)
        missed = random.choice(np.flatnonzero(visit > 0), 2 * count // 5, replace=False)
        person, visit = np.delete(person, missed), np.delete(visit, missed)
        group = (person >= sizes[0]).astype(int)
        months = visit + random.uniform(-0.3, 0.3, len(visit))
        columns, terms = {
            "visit": ([visit == 2, visit == 1, group], np.eye(4)[1:3]),
            "group": ([group, visit == 2, visit == 1], np.eye(4)[1]),
            "months": ([months, group], np.eye(3)[1]),
            "group by months": ([group * months, months, group], np.eye(4)[1]),
        }[term]
        spread = np.array(spreads)[group] * 0.5**0.5
        own = spread[:, None] * _members(person)
        relatives = person // family if family > 1 else []
        shared = [own, slopes * (months[:, None] - 1) * _members(person)]
        shared += [0.5 * _members(relatives)] if family > 1 else []
        design = np.column_stack([np.ones(len(person)), *columns])
        dependence = Dependence.from_labels(group, person, relatives)
        return Layout(design, terms, dependence, spread, np.hstack(shared))

    return layout


class Source:
    """Maps to fill layouts with, as they are and smoothed for the test of regions.

    Each row has one of ``own`` with a random sign. What rows share is a random mixture of those
    maps, with their covariance. ``noise`` maps are first-level errors, of sd 0.25, 0.5 or 0.75.
    """

    def __init__(self, structure, mask, own, noise=None):
        self.structure, self.mask = structure, mask
        self._own = self._with_smoothed(own)
        self._noise = None if noise is None else self._with_smoothed(noise)
        front = structure.points[:, 1]
        bumps = people.smooth_noise(structure, _PATCHES_MM, np.random.default_rng(0), 1)[0]
        self._places = {
            "front": front > np.median(front[mask]),
            "patches": bumps > np.quantile(bumps[mask], 0.9),
        }

    def smooth(self, maps):
        smoothed = np.zeros_like(maps)
        inside = maps[..., self.mask].T
        smoothed[..., self.mask] = diffuse(inside, self.structure, self.mask, SMOOTHING_MM).T
        return smoothed

    def _with_smoothed(self, maps):
        return np.array([maps, self.smooth(maps)], np.float32)

    def trial(self, layout, random):
        rows, available = len(layout.design), self._own.shape[1]

        def some(maps):
            signs = random.choice(np.array([-1, 1], np.float32), (rows, 1))
            return signs * maps[:, random.choice(available, rows, replace=False)]

        spread = np.broadcast_to(layout.spread, rows)[:, None].astype(np.float32)
        if layout.where:
            spread = np.where(self._places[layout.where], spread, 1)
        maps, variances = spread * some(self._own), np.full((2, rows), 1e-6)
        if layout.shared is not None:
            mixing = layout.shared @ random.standard_normal((layout.shared.shape[1], available))
            maps += (mixing / np.sqrt(available)).astype(np.float32) @ self._own
        if self._noise is not None:
            errors = random.choice([0.25, 0.5, 0.75], rows)
            maps += errors[:, None].astype(np.float32) * some(self._noise)
            variances = np.outer(self._noise[:, :20].var(axis=(1, 2)), errors**2)
        both = (
            FirstLevel(own[:, None], np.where(self.mask, variance[:, None], np.inf))
            for own, variance in zip(maps, variances, strict=True)
        )
        seed = int(random.integers(2**31))
        return Trial(self.structure, *both, layout.design, layout.terms, layout.dependence, seed)


@cache
def source(name, vertices=1500, coarse=False):
    """``Wager`` is real people's deviations from their mean; ``Cortex`` and ``Voxels`` are not."""
    if name == "Wager":
        structure, mask, maps = people.wager(coarse)
        return Source(structure, mask, maps - maps.mean(axis=0))
    structure = Structure(ball(vertices)) if name == "Cortex" else people.nuclei(9)
    random = np.random.default_rng(0)
    own, noise = (people.smooth_noise(structure, mm, random, _SIMULATED) for mm in (12.0, 4.0))
    return Source(structure, np.ones(structure.size, bool), own, noise)
