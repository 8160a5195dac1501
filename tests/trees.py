"""Small BIDS and HCP trees, whose images are little more than headers."""

import json
from functools import cache

import nibabel as nib
import numpy as np
import pandas as pd

from bids_app.design.confounds import MOTION
from bids_app.design.designs import plan_designs
from bids_app.design.statsmodel import read_stats_model
from bids_app.inputs.discovery.find import find_analyses
from bids_app.inputs.discovery.hcp import CONDITIONS
from bids_app.settings import DataSettings, DesignSettings
from tests import brains

VOLUMES = 80
CIFTI = "space-fsLR_den-91k_bold.dtseries.nii"
EVENTS = (
    "onset\tduration\ttrial_type\n10\t12\tface\n45.5\t12\thouse\n80\t12\tface\n122\t12\thouse\n"
)


def write(path, content=""):
    """Write text, bytes, a table or JSON."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(sep="\t", index=False, na_rep="n/a")
    elif isinstance(content, dict):
        content = json.dumps(content)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def motion(volumes=VOLUMES, seed=0):
    steps = np.random.default_rng(seed).normal(size=(volumes, 6)) * np.repeat([0.02, 2e-4], 3)
    return pd.DataFrame(steps.cumsum(axis=0), columns=MOTION)


@cache
def _values(volumes):
    return brains.noise(volumes, 4)


def write_series(path, volumes=VOLUMES, tr=2.0):
    path.parent.mkdir(parents=True, exist_ok=True)
    values = _values(volumes)
    if path.name.endswith(".dtseries.nii"):
        return brains.write_cifti(path, {"L": values, "R": values}, tr=tr)
    if path.name.endswith(".gii"):
        return brains.write_gifti(path, values)
    image = nib.Nifti1Image(np.ones((2, 2, 2, volumes), np.float32), np.eye(4))
    image.header.set_zooms((1, 1, 1, tr))
    image.header.set_xyzt_units("mm", "sec")
    image.set_sform(np.eye(4), 1)
    image.to_filename(path)
    return path


class Tree:
    """A BIDS dataset with fMRIPrep's output. Runs are named by their entities."""

    def __init__(self, root, version="23.2.0"):
        self.root, self.prep = root, root / "derivatives" / "fmriprep"
        write(root / "dataset_description.json", {"Name": "test", "BIDSVersion": "1.9.0"})
        self.describe(self.prep, version)

    @staticmethod
    def describe(folder, version, name="fMRIPrep"):
        made = {"GeneratedBy": [{"Name": name, "Version": version}]}
        write(folder / "dataset_description.json", made)

    @staticmethod
    def _place(root, name, kind):
        folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
        return root.joinpath(*folders, kind, name)

    def raw(self, name):
        return self._place(self.root, name, "func")

    def func(self, name):
        return self._place(self.prep, name, "func")

    def anat(self, *names):
        return [write(self._place(self.prep, name, "anat"), "unread") for name in names]

    def add(
        self, run="sub-01_task-a", forms=(CIFTI,), events=EVENTS, confounds="motion", **sidecar
    ):
        """``sidecar`` has the keys of each series' own; None leaves one of the files out."""
        sidecar = {
            key: v for key, v in ({"RepetitionTime": 2.0} | sidecar).items() if v is not None
        }
        for form in forms:
            write_series(self.func(f"{run}_{form}"))
            write(self.func(f"{run}_{form.split('.')[0]}.json"), sidecar)
        if events is not None:
            write(self.raw(f"{run}_events.tsv"), events)
        if confounds is not None:
            table = motion() if isinstance(confounds, str) and confounds == "motion" else confounds
            write(self.func(f"{run}_desc-confounds_timeseries.tsv"), table)
        return self

    def find(self, **options):
        return find_analyses(self.root, DataSettings(**options))

    def analysis(self, **options):
        return only(self.find(**options), "analyses")

    def plan(self, participants=(), pool_sessions=False, **options):
        settings = DesignSettings(**options)
        model = settings.stats_model and read_stats_model(settings.stats_model)
        pools = pool_sessions or bool(model and model.pools_sessions)
        data = DataSettings(participants, pool_sessions=pools)
        found = find_analyses(self.root, data, model and model.input, model and model.joins_tasks)
        return plan_designs(found, settings, model)

    def design(self, **options):
        return only(self.plan(**options), "designs")


def only(found, attribute):
    """The one result, or the error in its place."""
    if found.failures:
        raise found.failures[0][1]
    (result,) = getattr(found, attribute)
    return result


def said(messages, *parts):
    return any(all(part in message for part in parts) for message in messages)


def write_hcp_text(folder, task, volumes):
    """EV files in which the conditions take turns, and motion regressors in mm and degrees."""
    names = CONDITIONS[task]
    order = np.random.default_rng(len(folder.name) + folder.name.endswith("RL")).permutation
    turns = np.concatenate([order(len(names)) for _ in range(2)])
    onsets = np.linspace(8, 0.72 * volumes - 25, len(turns))
    for index, name in enumerate(names):
        rows = (f"{onset:.3f}\t7\t1\n" for onset in onsets[turns == index])
        write(folder / "EVs" / f"{name}.txt", "".join(rows))
    write(folder / "EVs" / "Sync.txt", "35.907\n")
    moved = motion(volumes).to_numpy() * np.repeat([1, 180 / np.pi], 3)
    columns = np.hstack([moved, np.diff(moved, axis=0, prepend=moved[:1])])
    np.savetxt(folder / "Movement_Regressors.txt", columns, "%11.6f", newline=" \n")


def stats_model(path, instructions, x, *later, **run):
    """Write a model with this run node, and these nodes after it."""
    node = {
        "Level": "Run",
        "Name": "run",
        "GroupBy": ["run", "subject"],
        "Transformations": {"Transformer": "pybids-transforms-v1", "Instructions": instructions},
        "Model": {"Type": "glm", "X": x, "Options": {"HighPassFilterCutoffHz": 1 / 128}},
    }
    nodes = [node | run, *later]
    return write(path, {"Name": "test", "BIDSModelVersion": "1.0.0", "Nodes": nodes})


def step(name, inputs, **arguments):
    return {"Name": name, "Input": inputs} | arguments


def later_node(level, name, group_by=("contrast",), model=None, **keys):
    return {"Level": level, "Name": name, "GroupBy": group_by, "Model": model or {"X": [1]}} | keys


def linked_model(path, instructions, x, later, edges):
    """Each edge is a source, a destination and perhaps a filter."""
    content = json.loads(stats_model(path, instructions, x, *later).read_text())
    listed = [dict(zip(("Source", "Destination", "Filter"), edge, strict=False)) for edge in edges]
    return write(path, content | {"Edges": listed})
