"""HCP's working-memory task in 50 people, with the two runs as two sessions.

python -m benchmarks.group_memory [--studies 300] [--posteriors 80] [--seed 0] [--rows 1 2]

The data are the mean series of 100 parcels. Each vertex takes the estimates of the nearest one.
"""

import logging
from functools import cache

import numpy as np
import pandas as pd

from benchmarks import people
from benchmarks.comparison import data_folder, print_table
from benchmarks.group_trials import (
    COVERAGES,
    RATES,
    Trial,
    null_figures,
    posterior_figures,
    print_head,
    print_row,
    study_options,
)
from benchmarks.studies import ball, contrasts_of
from bids_app import fit_group
from bids_app.api.fits import Fit
from bids_app.derivatives.record import FitRecord
from bids_app.geometry.structure import Structure
from bids_app.glm.evidence import reduce_run
from bids_app.glm.regressors import design_from_events, drift
from bids_app.group.dependence import Dependence
from bids_app.group.first_level import first_level_maps
from bids_app.group.models import study_contrast
from bids_app.settings import NoiseSettings

_UNSTEADY = 2  # volumes
_CONTRAST = contrasts_of({"a": {"a": 1.0}})[0]
# A random label or score for each of the 50 people, and the terms among the design's columns:
# one, that, the session, and their product.
CASES = (
    ("10 against 40", lambda random: random.permutation(50) < 10, [1]),
    ("10 against 40, by session", lambda random: random.permutation(50) < 10, [3]),
    ("A skewed score; F also by session", lambda random: random.exponential(size=50), [1, 3]),
)


@cache
def _parcels():
    with np.load(data_folder() / "hcp-working-memory" / "parcels.npz") as stored:
        return dict(stored)


@cache
def _first_level():
    """For each person's run: 2-back less 0-back in each parcel, its variance, and residual maps."""
    stored, found = _parcels(), []
    events = pd.read_table(data_folder() / "hcp-working-memory" / "events.tsv")
    events["trial_type"] = events["trial_type"].str[:3]
    apart, tr = Structure(ball(100, spacing=100.0)), float(stored["tr"])
    for subject, series in zip(stored["subjects"], stored["bold"], strict=True):
        for run, bold in zip(stored["runs"], series, strict=True):
            times, weights = tr * np.arange(len(bold)), np.array([-1.0, 1.0])
            own = events[(events["subject"] == int(subject)) & (events["run"] == run)]
            evidence = reduce_run(
                bold,
                design_from_events(own, times)[["0bk", "2bk"]],
                apart,
                NoiseSettings(),
                nuisance=drift(times),
                keep=np.arange(len(bold)) >= _UNSTEADY,
                tr=tr,
            )
            gains = np.linalg.inv(evidence.precision.astype(float)) @ weights
            estimate = np.sum(gains * evidence.score, axis=1)
            found.append((estimate, gains @ weights, evidence.noise_maps[:, :24]))
    return found


@cache
def hemisphere(side):
    """The 100 fits on a left fsaverage4, mirrored for the right, and each vertex's parcel."""
    structure, mask, _ = people.wager(coarse=True)
    own = np.flatnonzero([f"_{side}H_" in name for name in _parcels()["regions"]])
    centres = _parcels()["centroids"][own] * [1 if side == "L" else -1, 1, 1]
    nearest = own[np.linalg.norm(structure.points[:, None] - centres, axis=2).argmin(axis=1)]
    fits = [
        people.fit_of(
            structure, estimate[None, nearest], variance[nearest], mask, maps[nearest].T, str(row)
        )
        for row, (estimate, variance, maps) in enumerate(_first_level())
    ]
    return fits, np.where(mask, nearest, -1)


def parietal_parcels(sides="LR"):
    """What ``fit_group`` finds of the mean in the control network's parietal parcels."""
    subjects, runs, names = (_parcels()[key] for key in ("subjects", "runs", "regions"))
    table = pd.DataFrame({"participant_id": np.repeat(subjects, 2), "session": np.tile(runs, 50)})
    rows = []
    for fits, parcels in map(hemisphere, sides):
        members = [Fit(fit, FitRecord()) for fit in fits]
        effect = fit_group(members, design=table, formula="1 + session").contrast("a")
        active = effect.active()
        for number in (n for n in np.unique(parcels[parcels >= 0]) if "Cont_Par" in names[n]):
            inside, name = parcels == number, names[number].removeprefix("7Networks_")
            rows.append({"Parcel": name, "Active": active[inside].mean(), **effect.roi(inside)})
    return pd.DataFrame(rows).set_index("Parcel")


@cache
def _maps():
    study = people.study_of(hemisphere("L")[0])
    group = study_contrast(study, "population", _CONTRAST, None, None)
    return study, next(first_level_maps(study, [group]))[1:]


def trials(case, count, seed):
    (study, maps), random, (_, draw, columns) = _maps(), np.random.default_rng(seed), case
    person, session = np.divmod(np.arange(100), 2)
    for _ in range(count):
        value = draw(random)[person]
        design = np.column_stack([np.ones(100), value, session - 0.5, value * (session - 0.5)])
        dependence = Dependence.from_labels(value if value.dtype == bool else (), person)
        own = int(random.integers(2**31))
        yield Trial(study.structure, *maps, design, np.eye(4)[columns], dependence, own)


def main():
    options, columns = study_options(__doc__, len(CASES)), (*RATES, *COVERAGES)
    logging.disable(logging.WARNING)
    formats = dict.fromkeys(("effect", "effect_low", "effect_high"), ".3f")
    print_table(parietal_parcels(), {"Active": ".0%"} | formats | {"t": ".1f", "dof": ".0f"})
    print_head(("Random design",), columns)
    for row in options.rows:
        case, seed = CASES[row - 1], [options.seed, row]
        found = null_figures(trials(case, options.studies, seed))
        found |= posterior_figures(trials(case, options.posteriors, seed))
        print_row(case[:1], found, columns)


if __name__ == "__main__":
    main()
