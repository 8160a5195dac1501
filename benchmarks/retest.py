"""Test and retest: how well the maps from one of the two MSC motor runs foretell the other's."""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.comparison import MSC, data_folder, print_table, real_recordings
from benchmarks.methods import compare

TOP_SHARE = 0.03
# The left cortex moves the right side of the body, and the tongue.
FIELDS = ("RFoot", "RHand", "Tongue")


def contrasts(fields, chosen=FIELDS):
    """Each chosen condition against rest, and against the mean of the others."""
    alone = np.eye(len(fields))[[fields.index(name) for name in chosen]]
    return {"Against rest": alone, "Against the others": alone - (1 - alone) / (len(fields) - 1)}


def dice(one, other):
    return 2 * np.sum(one & other) / max(one.sum() + other.sum(), 1)


def _errors(maps, held_out):
    """``maps`` and ``held_out`` hold one contrast in each run."""
    errors = (np.array([own.mean for own in maps]) - held_out[::-1]) ** 2
    both = held_out.mean(axis=0)
    return errors.mean(), errors[:, both >= np.quantile(both, 1 - TOP_SHARE)].mean()


def study(recordings):
    """Means over the movements. The held-out map is the other run's unsmoothed estimate."""
    mask = np.all([recording.evidence.mask for recording in recordings], axis=0)
    recordings = [replace(recording, mask=mask) for recording in recordings]
    whole = [replace(recording, find_unsteady=False).unsmoothed() for recording in recordings]
    steady, rows = [recording.unsmoothed() for recording in recordings], []
    for kind, weights in contrasts(list(recordings[0].design)).items():
        results = (compare(recording, weights) for recording in recordings)
        for vector, *runs in zip(weights, *results, strict=True):
            for method in runs[0]:
                maps, row = [run[method] for run in runs], {"Contrast": kind, "Method": method}
                for name, estimates in (("", whole), (", steady", steady)):
                    held_out = np.array([own.estimate(vector)[0] for own in estimates])
                    row[f"Squared error{name}"], row[f"At peaks{name}"] = _errors(maps, held_out)
                active = [own.active["positive"] for own in maps]
                row["Correlation"] = np.corrcoef([own.mean for own in maps])[0, 1]
                rows.append(row | {"Dice": dice(*active), "Active": np.sum(active) / 2})
    return pd.DataFrame(rows).groupby(["Contrast", "Method"], sort=False).mean()


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    table = study(real_recordings(data_folder() / MSC))
    print_table(table, {name: ".0f" if name == "Active" else ".3f" for name in table})


if __name__ == "__main__":
    main()
