"""An OUTPUT_DIR with made-up maps whose answers are known, for testing reports without a fit."""

import json
from copy import deepcopy

import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull

from bids_app.derivatives.names import Names, map_entities
from bids_app.derivatives.record import GroupRecord, ParticipantRecord, from_plain
from bids_app.derivatives.tables import table_bytes
from bids_app.formats.maps import gifti_bytes
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import Structure
from bids_app.inference.regions import join_regions, region_table
from bids_app.settings import ActivationSettings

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


def bump(mesh, place):
    """The first contrast peaks on the outside of the left hemisphere, the others on the right."""
    centre = [-65, 0, 0] if place == 0 else [60, 30, 0]
    return 2 * np.exp(-np.sum((mesh.vertices - centre) ** 2, axis=1) / 600)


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
        "Runs": [run_entry()], "Maps": [], "Command": "", "Format": "gifti", "Sources": [],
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


def store(output_dir, record, methods=("bayesian",), summary=None, vertices=500):
    """Write the record with maps of each field by each method, and return its path."""
    names = Names(*(record[key] for key in ("Participant", "Session", "Task", "Space", "Density")))
    folder, fields = output_dir / names.folder, record["Fields"]
    folder.mkdir(parents=True, exist_ok=True)
    meshes = {hemi: hemisphere(hemi, vertices) for hemi in record["Hemispheres"]}
    masks = {hemi: np.abs(mesh.vertices[:, 0]) > 8 for hemi, mesh in meshes.items()}
    for hemi, mesh in meshes.items():
        record["Hemispheres"][hemi]["Surface"] = name = names.file("surface.npz", hemi=hemi)
        noise = np.where(masks[hemi], 0.3, np.nan)
        np.savez(
            folder / name, midthickness=mesh.vertices, inflated=mesh.vertices, faces=mesh.faces,
            sulc=np.sin(mesh.vertices[:, 1] / 9), mask=masks[hemi], noise_variance=noise,
            ar=np.column_stack([noise, noise / 2]),
        )  # fmt: skip
    for run in record.get("Runs", ()):
        columns = [*fields, *run["Nuisance"]]
        waves = np.sin(np.outer(np.arange(VOLUMES), np.arange(1, len(columns) + 1)) / 4)
        pd.DataFrame(waves, columns=columns).to_csv(folder / run["Design"], sep="\t", index=False)

    levels = typed(record).settings.activation.levels
    errors = {"MonteCarloError": {"Mean": 0.01, "Variance": 0.05, "Probability": 0.003}}
    for place, field in enumerate(fields):
        for method in methods:
            entry, regions = maps_entry(field, method), []
            for hemi, mesh in meshes.items():
                entry["Summary"][hemi] = record["Hemispheres"][hemi]["Model"] | errors
                entry["Summary"][hemi] |= summary or {}
                maps = _maps(bump(mesh, place), record["Settings"], method)
                if method not in ("classical", "prevalence"):
                    regions.append(region_table(Structure(mesh, hemi), maps, levels))
                for stat, rows in maps.items():
                    entities = map_entities(field, None, stat, method)
                    name = names.file("statmap.func.gii", hemi=hemi, **entities)
                    values = np.where(masks[hemi], rows, np.nan)
                    (folder / name).write_bytes(gifti_bytes(values, [stat] * len(rows), hemi))
                    entry["Files"].setdefault(stat, {})[hemi] = name
            if regions:
                name = names.file("regions.tsv", **map_entities(field, None, None, method))
                table = join_regions(regions, [level.name for level in levels])
                (folder / name).write_bytes(table_bytes(table))
                entry["Tables"] = {"regions": name}
            record["Maps"].append(entry)
    (folder / names.record).write_text(json.dumps(record))
    return folder / names.record


def _maps(size, settings, method):
    active = [size > threshold + 0.3 for threshold in settings["Thresholds"]]
    sign = 1 if settings["Direction"] == "positive" else -1
    if settings["Direction"] == "both":
        active = [0 * size] * len(active) + active
    if method == "prevalence":
        return {"prevalence": active}
    return {"effect": [sign * size], "variance": [0 * size + 0.01], "active": active}
