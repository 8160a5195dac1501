"""False designs for real runs, and true effects of several kinds to plant in them. In percent."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.studies import Matern
from bids_app.geometry.geodesic import distances_within
from bids_app.glm.regressors import design_from_events

KINDS = ("block", "event")
TRUTHS = ("discs", "blobs", "weak blobs", "weak field")
_DISCS, _DISC_MM, _DISC_PERCENT = 4, 10.0, 1.5
_BLOBS, _BLOB_MM = 6, (9.0, 15.0)  # the radius at which a blob has fallen smoothly to zero
_BLOB_PERCENT = {"blobs": (0.5, 2.0), "weak blobs": (0.3, 0.7)}
_FIELD_RANGE_MM, _FIELD_PERCENT = 30.0, 0.15


def false_events(recording, kind, names, random):
    """Blocks of 10 to 20 s with as much rest, or events of 1 s that are 3 to 9 s apart."""
    end = recording.tr * (len(recording.bold) - 1)
    if kind == "block":
        duration = random.uniform(10, 20)
        gaps = duration * random.uniform(1.5, 2.5, len(recording.bold))
    else:
        duration, gaps = 1.0, random.uniform(3, 9, len(recording.bold))
    onsets = np.cumsum(gaps) - random.uniform(0, gaps[0])
    onsets = onsets[onsets < end - duration]
    names = random.permutation(np.resize(names, len(onsets)))
    return pd.DataFrame({"onset": onsets, "duration": duration, "trial_type": names})


def false_names(fields):
    return [f"false{k}" for k in range(fields)]


def false_design(recording, kind, fields, random):
    events = false_events(recording, kind, false_names(fields), random)
    return design_from_events(events, recording.times)


class Truths:
    """Makes true maps on one recording's mesh."""

    def __init__(self, recording):
        self._places = np.flatnonzero(recording.mask)
        self._distances = distances_within(recording.mesh, _BLOB_MM[1]).tocsr()
        self._field = Matern(recording.mesh, _FIELD_RANGE_MM, _FIELD_PERCENT)

    def __call__(self, kind, fields, random):
        """Fields x V."""
        if kind == "weak field":
            return self._field(random, fields)
        return np.array([self._patches(kind, random) for _ in range(fields)])

    def _patches(self, kind, random):
        values, distances = np.zeros(self._distances.shape[0]), self._distances
        for centre in random.choice(self._places, _DISCS if kind == "discs" else _BLOBS, False):
            own = slice(*distances.indptr[centre : centre + 2])
            near, mm = distances.indices[own], distances.data[own]
            if kind == "discs":
                heights = _DISC_PERCENT * (mm <= _DISC_MM)
            else:
                share = np.minimum(mm / random.uniform(*_BLOB_MM), 1)
                heights = random.uniform(*_BLOB_PERCENT[kind]) * (1 - share**2) ** 2
            values[near] = np.maximum(values[near], heights)
        return values


def falsified(recording, design, truth=None):
    """The run with any ``truth`` planted under a false design, and its real task as nuisance."""
    bold = recording.bold
    if truth is not None:
        courses = ((design - design.mean()) / 100).to_numpy(np.float32)
        bold = bold + bold.mean(axis=0) * (courses @ truth.astype(np.float32))
    nuisance = pd.concat([recording.design, recording.nuisance], axis=1)
    return replace(recording, bold=bold, design=design, nuisance=nuisance)


def cases(recordings, designs, purpose, field_counts=(1, 3)):
    """Each kind and size of design, ``designs`` times. The recordings take turns.

    Yields what describes the case, the recording's number, and the case's random numbers.
    """
    for kind, fields, seed in product(KINDS, field_counts, range(designs)):
        random = np.random.default_rng([*purpose.encode(), KINDS.index(kind), fields, seed])
        yield {"Design": kind, "Fields": fields, "Seed": seed}, seed % len(recordings), random
