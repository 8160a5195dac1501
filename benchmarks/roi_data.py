"""Real runs for the studies of regions of interest, with events, and regions to measure in them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from benchmarks.comparison import FORREST, MSC, Recording, data_folder, real_recordings
from benchmarks.studies import ball
from bids_app.glm.regressors import design_from_events, drift
from bids_app.glm.timecourses import TimedRun
from bids_app.inference.roi_means import Patch

HCP = "hcp-working-memory"
_FORREST_VERTICES = 4000
_UNSTEADY = 2  # of HCP's volumes


@dataclass(frozen=True, eq=False)
class Person:
    """Each run's recording of each hemisphere, and where the locations of those lie in mm."""

    runs: list[list[Recording]]
    points: list[np.ndarray]
    events: list[pd.DataFrame] | None = None  # the real ones of each run, on the recording's clock

    def patches(self, inside):
        """``inside`` marks the region in each hemisphere."""
        patches = []
        for side, own in enumerate(inside):
            runs = {str(number): run[side].evidence for number, run in enumerate(self.runs)}
            if own.any():
                patches.append(Patch.of(self.runs[0][side].structure, own, runs))
        return [patch for patch in patches if len(patch.locations)]

    def sphere(self, radius, random, bilateral=False):
        """Around a location with data, in its hemisphere; and with ``bilateral`` its mirror too."""
        side = random.integers(len(self.points))
        usable = np.all([run[side].evidence.mask for run in self.runs], axis=0)
        centre, inside = random.choice(self.points[side][usable]), []
        for other, points in enumerate(self.points):
            distance = np.linalg.norm(points - centre * (1 if other == side else -1, 1, 1), axis=1)
            inside.append((distance <= radius) & (bilateral or other == side))
        return inside

    def with_runs(self, runs):
        return replace(self, runs=runs)


def hcp_people():
    """50 people. Each parcel's series is a vertex, too far from the next for any smoothing."""
    stored = np.load(data_folder() / HCP / "parcels.npz")
    events = pd.read_table(data_folder() / HCP / "events.tsv").groupby(["subject", "run"])
    tr, centroids, bold = float(stored["tr"]), stored["centroids"], stored["bold"]
    sides = [centroids[:, 0] < 0, centroids[:, 0] >= 0]
    meshes = [ball(int(side.sum()), spacing=30.0) for side in sides]
    times, people = tr * np.arange(bold.shape[2] - _UNSTEADY), []
    for subject, series in zip(stored["subjects"], bold[:, :, _UNSTEADY:], strict=True):
        own = [events.get_group((int(subject), str(run))) for run in stored["runs"]]
        own = [table.assign(onset=table["onset"] - _UNSTEADY * tr) for table in own]
        runs = [
            [
                Recording(
                    run[:, side].astype("f4"),
                    design,
                    mesh,
                    None,
                    drift(times),
                    tr,
                    find_unsteady=False,
                )
                for side, mesh in zip(sides, meshes, strict=True)
            ]
            for run, design in zip(series, (design_from_events(e, times) for e in own), strict=True)
        ]
        people.append(Person(runs, [centroids[side] for side in sides], own))
    return people


def datasets():
    """By name, the people whose runs are fitted together."""
    msc = real_recordings(data_folder() / MSC)
    forrest = real_recordings(data_folder() / FORREST, _FORREST_VERTICES)
    hcp = hcp_people()
    return {
        "MSC, one run": [Person([[run]], [run.mesh.vertices]) for run in msc],
        "MSC, two runs": [Person([[run] for run in msc], [msc[0].mesh.vertices])],
        "Forrest": [Person([forrest], [side.mesh.vertices for side in forrest])],
        "HCP, one run": [person.with_runs([run]) for person in hcp for run in person.runs],
        "HCP, two runs": hcp,
    }


def timed_run(recording, events):
    """The recording with these events, and its own task as nuisance."""
    events = events.rename(columns={"trial_type": "condition"}).assign(amplitude=1.0)
    nuisance = np.hstack([recording.design, recording.nuisance])
    return TimedRun(recording.times, recording.tr, recording.keep, nuisance, events)


def mean_series(person, inside):
    """Each run's mean series in percent, over a region's locations with data."""
    series = []
    for run in person.runs:
        parts = [
            100 * bold / bold[side.keep].mean(axis=0)
            for side, own in zip(run, inside, strict=True)
            for bold in [side.bold[:, own & side.evidence.mask]]
        ]
        series.append(np.hstack(parts).mean(axis=1))
    return series
