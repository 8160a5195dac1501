"""How many volumes of ordinary runs the rule for wild volumes leaves out.

SURFBAYES_TEST_DATA=DIR python -m benchmarks.wild_volumes
"""

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.comparison import FORREST, MSC, data_folder, print_table, real_recordings
from bids_app.glm.checks import check_design
from bids_app.glm.regressors import design_from_events, drift
from bids_app.glm.unsteady import unsteady_volumes
from bids_app.glm.wild import wild_volumes


def bids_runs(folder):
    for run in real_recordings(folder):
        yield run.bold[:, run.mask], run.design, run.nuisance, run.tr


def haxby_files(folder):
    """The brain mask, and each run's series (time x voxel), events and motion."""
    func = folder / "haxby-slice" / "sub-01" / "func"
    mask = nib.load(func / "sub-01_desc-brain_mask.nii.gz").get_fdata() > 0
    runs = []
    for path in sorted(func.glob("*_bold.nii.gz")):
        stem = path.name.removesuffix("bold.nii.gz")
        events = pd.read_table(func / f"{stem}events.tsv")
        motion = pd.read_table(func / f"{stem}desc-confounds_timeseries.tsv")
        runs.append((nib.load(path).get_fdata()[mask].T, events, motion))
    return mask, runs


def haxby_runs(folder):
    for bold, events, motion in haxby_files(folder)[1]:
        times = 2.5 * np.arange(len(bold))
        yield bold, design_from_events(events, times), motion.join(drift(times)), 2.5


def hcp_runs(folder):
    stored = np.load(folder / "hcp-working-memory" / "parcels.npz")
    events = pd.read_table(folder / "hcp-working-memory" / "events.tsv")
    by_run = events.groupby([events.columns[0], events.columns[1]])
    tr = float(stored["tr"])
    for subject, series in zip(stored["subjects"], stored["bold"], strict=True):
        for run, bold in zip(stored["runs"], series, strict=True):
            times = tr * np.arange(len(bold))
            own = by_run.get_group((int(subject), str(run)))
            yield bold, design_from_events(own, times), drift(times), tr


def count(runs):
    """The volumes, and the wild ones beyond the unsteady first, in all and in the worst run."""
    volumes, found = [], []
    for bold, design, nuisance, tr in runs:
        regressors = check_design(design, nuisance)
        first = unsteady_volumes(bold, np.ptp(bold, axis=0) > 0, regressors, tr)
        volumes.append(len(bold))
        found.append(len(np.setdiff1d(wild_volumes(bold, regressors), first)))
    return {
        "Series": len(volumes),
        "Volumes": sum(volumes),
        "Wild": sum(found),
        "Share": sum(found) / sum(volumes),
        "In the worst run": max(np.divide(found, volumes)),
    }


def main():
    folder = data_folder()
    studies = {
        "MSC": bids_runs(folder / MSC),
        "Forrest": bids_runs(folder / FORREST),
        "Haxby": haxby_runs(folder),
        "HCP": hcp_runs(folder),
    }
    table = pd.DataFrame({name: count(runs) for name, runs in studies.items()}).T
    formats = dict.fromkeys(("Series", "Volumes", "Wild"), ",.0f")
    print_table(table.rename_axis("Data"), formats | {"Share": ".2%", "In the worst run": ".1%"})


if __name__ == "__main__":
    main()
