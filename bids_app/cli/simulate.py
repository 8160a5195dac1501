"""A simulated study of hand movements, laid out as BIDS with fMRIPrep's derivatives."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from bids_app.derivatives.dataset import DEMO_NAME
from bids_app.formats.atomic import write_bytes, write_text
from bids_app.formats.maps import gifti_bytes
from bids_app.formats.text import json_bytes
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.smoothing import smoothing_operator
from bids_app.glm.regressors import design_from_events
from bids_app.inputs.anatomy.templates import Template

CONDITIONS = ("left hand", "right hand")
TR, VOLUMES = 2.0, 120

# Each hand's patches: the centre in MNI mm, the peak in percent, and the standard deviation in mm.
_HAND_AREA, _MOTOR_PLANNING = (38, -22, 56), (8, -8, 58)
_PATCHES = ((_HAND_AREA, 2.0, 8.0), (_MOTOR_PLANNING, 1.2, 7.0))
_NOISE_PERCENT, _NOISE_FWHM, _AR = 1.0, 4.0, 0.3
_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")


def make_events() -> pd.DataFrame:
    onsets = np.arange(10.0, TR * VOLUMES - 20, 28)
    conditions = np.resize(CONDITIONS, len(onsets))
    return pd.DataFrame({"onset": onsets, "duration": 14.0, "trial_type": conditions})


def true_effects(mesh: Mesh, shift: np.ndarray | float = 0.0) -> np.ndarray:
    """Each hand's effect (2 x V), in the opposite hemisphere. ``shift`` moves the patches."""
    effects = np.zeros((len(CONDITIONS), mesh.n_vertices))
    for effect, side in zip(effects, (1, -1), strict=True):
        if side * mesh.vertices[:, 0].mean() > 0:
            for centre, peak, width in _PATCHES:
                offsets = mesh.vertices - np.multiply(centre, (side, 1, 1)) - shift
                effect += peak * np.exp(-(offsets**2).sum(axis=1) / (2 * width**2))
    return effects


def simulate_series(mesh: Mesh, effects: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A run (time x vertex) with noise that is correlated in time and along the surface."""
    noise = rng.standard_normal((mesh.n_vertices, VOLUMES), dtype=np.float32)
    return with_response((smoothing_operator(mesh, _NOISE_FWHM) @ noise).T, effects)


def with_response(noise: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """A run from ``noise`` (time x location), which is made correlated in time in place."""
    for volume in range(1, VOLUMES):
        noise[volume] += _AR * noise[volume - 1]
    design = design_from_events(make_events(), TR * np.arange(VOLUMES))[list(CONDITIONS)]
    percent = design.to_numpy() @ effects + _NOISE_PERCENT * noise / noise.std(axis=0)
    return (1000 + 10 * percent).astype(np.float32)


def _motion(rng: np.random.Generator) -> pd.DataFrame:
    steps = rng.normal(0, (0.02,) * 3 + (0.0004,) * 3, (VOLUMES, 6))  # mm and radians
    table = pd.DataFrame(steps.cumsum(axis=0), columns=list(_MOTION))
    displacement = (table.diff().abs() * ([1] * 3 + [50] * 3)).sum(axis=1, skipna=False)
    derivatives = table.diff().add_suffix("_derivative1")
    return table.join(derivatives).assign(framewise_displacement=displacement)


def write_table(path: Path, table: pd.DataFrame) -> None:
    write_text(path, table.to_csv(sep="\t", index=False, na_rep="n/a", float_format="%.6g"))


def write_descriptions(bids_dir: Path) -> None:
    raw = {"Name": DEMO_NAME, "BIDSVersion": "1.10.0"}
    derived = raw | {"DatasetType": "derivative", "GeneratedBy": [{"Name": "simulation"}]}
    write_bytes(bids_dir / "dataset_description.json", json_bytes(raw))
    write_bytes(bids_dir / "derivatives/simulation/dataset_description.json", json_bytes(derived))
    sidecar = {"TaskName": "motor", "RepetitionTime": TR}
    write_bytes(bids_dir / "task-motor_bold.json", json_bytes(sidecar))
    timing = json_bytes({"StartTime": 0})  # the series are simulated at the start of each volume
    write_bytes(bids_dir / "derivatives/simulation/task-motor_bold.json", timing)


def write_run(
    bids_dir: Path,
    stem: Path,
    space: str,
    series: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> None:
    """Write events, confounds and series. ``stem`` is like sub-01/func/sub-01_task-motor."""
    derived = bids_dir / "derivatives" / "simulation" / stem
    write_table(Path(f"{bids_dir / stem}_events.tsv"), make_events())
    write_table(Path(f"{derived}_desc-confounds_timeseries.tsv"), _motion(rng))
    for hemi, values in series.items():
        content = gifti_bytes(values, [f"volume {index}" for index in range(VOLUMES)], hemi)
        write_bytes(Path(f"{derived}_hemi-{hemi}_{space}_bold.func.gii"), content)


def write_study(bids_dir: Path, participants: int) -> None:
    """One run for each participant on fsaverage5. Their effects differ in size and place."""
    templates = {hemi: Template.of("fsaverage5", None, hemi) for hemi in "LR"}
    meshes = {hemi: one.surface("midthickness").mesh for hemi, one in templates.items()}
    cortex = {hemi: one.cortex()[0] for hemi, one in templates.items()}
    write_descriptions(bids_dir)
    rows = []
    for number in range(1, participants + 1):
        name, rng = f"sub-{number:02d}", np.random.default_rng(number)
        size, shift = rng.normal(1, 0.1), rng.normal(0, 1, 3)
        series = {
            hemi: simulate_series(mesh, size * true_effects(mesh, shift), rng) * cortex[hemi]
            for hemi, mesh in meshes.items()
        }
        write_run(
            bids_dir, Path(name, "func", f"{name}_task-motor"), "space-fsaverage5", series, rng
        )
        rows.append({"participant_id": name, "age": rng.integers(20, 70)})
    write_table(bids_dir / "participants.tsv", pd.DataFrame(rows))
