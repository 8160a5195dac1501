"""An OUTPUT_DIR with made-up maps whose answers are known, for testing reports without a fit."""

from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.cifti2 import BrainModelAxis, ScalarAxis
from scipy.spatial import ConvexHull

from bids_app.derivatives.publish import publishing
from bids_app.derivatives.record import GroupRecord, ParticipantRecord, from_plain, to_plain
from bids_app.derivatives.statmaps import MapWriter
from bids_app.derivatives.surfaces import geometry_arrays
from bids_app.derivatives.workbench import add_spec, surface_files
from bids_app.geometry.atlas import Atlas
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import CIFTI_NAMES, SUBCORTEX, Structure
from bids_app.glm.contrasts import Contrast
from bids_app.inference.estimate import ANY_EFFECT, Outputs
from bids_app.inference.regions import join_regions, region_table
from bids_app.inputs.structures.geometry import Geometry
from bids_app.settings import ActivationSettings

WHOLE_BRAIN = ("L", "R", SUBCORTEX)
SETTINGS = {
    "HRF": "spm", "HRFDerivatives": 0, "Confounds": ["motion12"], "HighPass": 128.0,
    "DummyScans": None, "FDThreshold": None, "StatsModel": None, "Scaling": True, "AROrder": 2,
    "ARMap": None, "NoiseModel": "local", "Geometry": "midthickness", "Resample": None,
    "PerRun": False, "Uncertainty": "robust", "Hyperprior": "default", "Integration": "laplace",
    "Draws": 1000, "Seed": 0, "Thresholds": [0.0, 0.5, 1.0], "Alpha": 0.01,
    "Direction": "positive", "Classical": False, "ClassicalFWHM": 6.0,
}  # fmt: skip
VOLUMES = 60
_FIELD = {
    "range_mm": 20.0, "range_mm_low": 15.0, "range_mm_high": 27.0,
    "sd": 0.5, "sd_low": 0.4, "sd_high": 0.6,
}  # fmt: skip


def hemisphere(hemi, vertices=500):
    """An ellipsoid where a hemisphere would lie."""
    height = np.linspace(-1, 1, vertices + 2)[1:-1]
    angle = np.arange(vertices) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    points = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])
    centre = [-35 if hemi == "L" else 35, 0, 0]
    return Mesh(points * [30, 80, 55] + centre, ConvexHull(points).simplices)


def nuclei():
    """Four boxes of voxels. As in HCP's files, the first index runs from right to left."""
    affine = np.array([[-2.0, 0, 0, 40], [0, 2, 0, -60], [0, 0, 2, -50], [0, 0, 0, 1]])
    boxes = {
        "BRAIN_STEM": np.s_[17:24, 5:20, 0:20],
        "PALLIDUM_LEFT": np.s_[24:29, 28:40, 22:30],
        "PUTAMEN_LEFT": np.s_[29:37, 28:40, 22:30],
        "PUTAMEN_RIGHT": np.s_[4:12, 28:40, 22:30],
    }
    voxels = [np.mgrid[box].reshape(3, -1).T for box in boxes.values()]
    parts = np.repeat(np.arange(len(boxes)), list(map(len, voxels)))
    return Lattice(np.vstack(voxels), affine, parts, np.array(list(boxes)))


def bump(structure, place):
    """The first contrast peaks on the outside of the left hemisphere and in the left putamen; the
    others on the right hemisphere, and low in the brain stem."""
    centres, width = ([-65, 0, 0], [60, 30, 0]), 600
    if structure.name == SUBCORTEX:
        centres, width = ([-26, 8, 2], [0, -36, -46]), 12
    return 2 * np.exp(-np.sum((structure.points - centres[place > 0]) ** 2, axis=1) / width)


def run_entry(label="run-1", **changes):
    return {
        "Label": label, "RepetitionTime": 2.0, "StartTime": 0.0, "Volumes": VOLUMES,
        "Design": f"{label}_design.tsv", "Nuisance": ["drift_1"], "Censored": [],
        "FramewiseDisplacement": [0.1] * VOLUMES,
    } | changes  # fmt: skip


def make_record(participant="01", fields=("a", "b"), hemispheres="LR", settings=None, **changes):
    settings = SETTINGS | (settings or {})
    activation = ActivationSettings(settings["Thresholds"], direction=settings["Direction"])
    noise = {"ResidualAutocorrelation": [0.02, -0.01], "NeighbourCorrelation": 0.6}
    noise |= {"Label": "run-1", "Vertices": 400}
    side = {"Vertices": 500, "Geometry": "an ellipsoid", "Surface": "", "Runs": [noise]}
    model = {
        "Hyperparameters": dict.fromkeys(fields, _FIELD),
        "Convergence": {"Converged": True, "NewtonSteps": 6},
    }
    return {
        "FormatVersion": 2, "SoftwareVersion": "1.0", "Participant": participant, "Session": None,
        "Task": "motor", "Space": "fsaverage5", "Density": None, "Fields": list(fields),
        "Units": "percent signal change", "Warnings": [], "Notes": [], "Settings": settings,
        "MapNames": [level.name for level in activation.levels],
        "Input": {"Layout": "bids", "Kind": "gifti", "Space": "fsaverage5", "Registration": None},
        "Hemispheres": {hemi: deepcopy(side) | {"Model": model} for hemi in hemispheres},
        "Runs": [run_entry()], "Maps": [], "Command": "", "Sources": [],
        "Format": "cifti" if SUBCORTEX in hemispheres else "gifti",
        "RegressorPeaks": {}, "Regressors": {}, "SharedDesign": {}, "Common": None,
        "Fingerprints": {
            "Fit": "key", "Classical": None, "Maps": "", "Sources": {}, "Contents": {},
        },
    } | changes  # fmt: skip


def typed(record):
    return from_plain(record, ParticipantRecord if record["Participant"] else GroupRecord)


def design_entry(columns, rows, centred=None):
    return {"Columns": columns, "Rows": rows, "Centred": centred or {}, "Regressions": 1}


def maps_entry(field, method):
    entry = {"Contrast": field, "Expression": field, "Weights": {field: 1.0}, "Method": method}
    return entry | {"Run": "", "Term": None, "Files": {}, "Summary": {}}


def group_record(participants=("sub-01", "sub-02"), **changes):
    group = {
        "Participants": list(participants), "Paired": None, "Formula": None,
        "Design": design_entry(["Intercept"], [[1]] * len(participants)),
        "Fingerprints": {
            "Basis": "", "Fits": {f"{name}_task-motor": ["key", None] for name in participants},
        },
        "Terms": {}, "Models": {"population": "Speaks of new people.", "joint": "Of these only."},
    }  # fmt: skip
    record = make_record(None, **(group | changes))
    del record["Runs"]
    return record


def store(output_dir, record, methods=("bayesian",), summary=None, vertices=500, f_tests=()):
    """Write the record with maps of each field by each method, and return its path.

    ``f_tests`` are pairs of a contrast and a term; each gets the maps of the first field.
    """
    record = typed(record)
    structures = {
        name: Structure(nuclei() if name == SUBCORTEX else hemisphere(name, vertices), name)
        for name in record.structures
    }
    contrasts = [Contrast(field, field, ({field: 1.0},)) for field in record.fields]
    wanted = [(own, place, m, None) for place, own in enumerate(contrasts) for m in methods]
    wanted += [
        (own, 0, method, term)
        for own, term in f_tests
        for method in methods
        if method in ("bayesian", "population") or (method == "prevalence" and not term)
    ]
    found = [
        ("", {name: _outputs(record, own, summary, *what) for name, own in structures.items()})
        for what in wanted
    ]
    with TemporaryDirectory() as work, publishing(output_dir, record.names) as files:
        paths = {name: Path(work, f"{name}.npz") for name in structures}
        for name, structure in structures.items():
            np.savez(paths[name], **_surface_arrays(structure))
            surface = files.names.file("surface.npz", structure=name)
            record.structures[name].surface = files.add_file(surface, paths[name])
        for run in getattr(record, "runs", ()):
            columns = [*record.fields, *run.nuisance]
            waves = np.sin(np.outer(np.arange(VOLUMES), np.arange(1, len(columns) + 1)) / 4)
            table = pd.DataFrame(waves, columns=columns).to_csv(sep="\t", index=False)
            files.add(run.design, table.encode())
        like = _axis_file(Path(work), structures) if record.format == "cifti" else None
        record.maps = MapWriter(files, record, like).add_sets([own[0] for own in wanted], found)
        add_spec(files, record, surface_files(paths))
        files.add_record(record)
    return output_dir / record.names.folder / record.names.record


def _mask(structure):
    if structure.name == SUBCORTEX:
        return structure.points[:, 1] > -48
    return np.abs(structure.points[:, 0]) > 8


def _surface_arrays(structure):
    shape, mask = structure.shape, _mask(structure)
    noise = np.where(mask, 0.3, np.nan)
    arrays = {"mask": mask, "noise_variance": noise, "ar": np.column_stack([noise, noise / 2])}
    if structure.name == SUBCORTEX:
        geometry = Geometry(SUBCORTEX, "fsLR", None, shape, mask, shape, mask, {})
        return arrays | geometry_arrays(geometry)
    arrays |= {"midthickness": shape.vertices, "inflated": shape.vertices, "faces": shape.faces}
    return arrays | {"sulc": np.sin(shape.vertices[:, 1] / 9)}


def _axis_file(folder, structures):
    axes = [
        BrainModelAxis.from_mask(np.ones(own.size), CIFTI_NAMES[name])
        if name != SUBCORTEX
        else BrainModelAxis(own.parts, own.shape.voxels, None, own.shape.affine, (40, 40, 40))
        for name, own in structures.items()
    ]
    axis, path = sum(axes[1:], axes[0]), folder / "axis.dscalar.nii"
    nib.Cifti2Image(np.zeros((1, len(axis)), np.float32), (ScalarAxis(["x"]), axis)).to_filename(
        path
    )
    return path


def _outputs(record, structure, summary, contrast, place, method, term):
    is_f_test, levels = contrast.test == "F" or bool(term), record.settings.activation.levels
    maps = _maps(bump(structure, place), record.settings, method, is_f_test)
    if record.participant is None and method == "population":
        maps["n"] = [len(record.participants) - (structure.points[:, 2] < -40)]
    maps = {stat: np.where(_mask(structure), rows, np.nan) for stat, rows in maps.items()}
    about = {}
    if not is_f_test:
        errors = {"MonteCarloError": {"Mean": 0.01, "Variance": 0.05, "Probability": 0.003}}
        about = to_plain(record.structures[structure.name].model) | errors | (summary or {})
    tables = {}
    if method not in ("classical", "prevalence"):
        rows = [(ANY_EFFECT, 1)] if is_f_test else [(level.name, level.sign) for level in levels]
        first = {stat: values[0] for stat, values in maps.items()}
        atlas = None
        if record.settings.atlas:
            atlas = Atlas(np.ones(structure.size, int), {1: f"<{structure.name}> parcel"})
        regions = [
            region_table(structure, first | {"active": active}, name, sign, atlas)
            for (name, sign), active in zip(rows, maps["active"], strict=True)
        ]
        tables["regions"] = join_regions(regions, [name for name, _ in rows])
        if atlas and not is_f_test:
            tables["parcels"] = _parcels(structure, atlas, maps, levels)
    return Outputs(contrast, method, term, maps, about, tables)


def _parcels(structure, atlas, maps, levels):
    peak = np.nanmax(maps["effect"])
    row = {"label": atlas.names[1], "hemisphere": structure.hemispheres([0])[0], "effect": peak}
    row |= {"effect_low": peak - 0.5, "effect_high": peak + 0.5}
    return pd.DataFrame([row | {f"active_{one.name.replace(' ', '_')}": 0.25 for one in levels}])


def _maps(size, settings, method, is_f_test):
    active = [size > threshold + 0.3 for threshold in settings.thresholds]
    sign = 1 if settings.direction == "positive" else -1
    if settings.direction == "both":
        active = [0 * size] * len(active) + active
    if method == "prevalence":
        return {"prevalence": [size > 0.3] if is_f_test else active}
    p = np.where(size > 0.3, 0.002, 1)
    if is_f_test:
        return {"F": [1 + 10 * size], "fwer": [p], "active": [size > 0.3]}
    maps = {"effect": [sign * size], "variance": [0 * size + 0.01], "active": active}
    if settings.fwer < 1 and method in ("bayesian", "population", "joint"):
        maps["fwer"] = [p] * len(settings.activation.signs)
    return maps
