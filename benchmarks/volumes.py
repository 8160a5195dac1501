"""The subcortex from volumes, and the check of alignment. It needs SURFBAYES_TEST_DATA.

python -m benchmarks.volumes blobs                  # planted in the amygdala
python -m benchmarks.volumes nulls                  # Forrest, with false designs
python -m benchmarks.volumes agreement BIDS_DIR     # with Forrest as a 91k CIFTI series
python -m benchmarks.volumes alignment
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from nilearn.datasets import load_mni152_gm_template, load_sample_motor_activation_image
from scipy.spatial import KDTree

from benchmarks.comparison import FORREST, Recording, data_folder, print_table
from benchmarks.measuring import SURFBAYES, measure
from benchmarks.mni_study import BOXES, HCP_LABELS, Brain, mni_grid, sampled, write_volume_run
from benchmarks.real_noise import means
from benchmarks.subcortex import whole_brain_null
from bids_app.cli import simulate
from bids_app.derivatives.results import find_results
from bids_app.design.designs import plan_designs
from bids_app.formats.images import read_volume
from bids_app.geometry.labels import labelled_lattice
from bids_app.geometry.lattice import voxels_in_grid
from bids_app.geometry.ribbon import Grid
from bids_app.geometry.structure import SUBCORTEX
from bids_app.glm.checks import check_design
from bids_app.glm.regressors import design_from_events
from bids_app.inputs.anatomy.templates import Template
from bids_app.inputs.discovery.find import find_analyses
from bids_app.inputs.structures.alignment import VolumeRun, check_alignment
from bids_app.inputs.structures.geometry import load_geometry
from bids_app.inputs.structures.subcortex import read_lattice, with_structures
from bids_app.inputs.structures.volumes import Overview, build_projector, sample_run
from bids_app.settings import DataSettings, DesignSettings, SurfaceSettings

_PEOPLE = 6
_TEMPORAL_LOBES = (-48, -36, -36), (48, 12, -3)


def labels():
    return data_folder() / HCP_LABELS


def command(*words):
    measure(SURFBAYES, *words, "--nprocs", 1)


def blobs(folder):
    """Volumes alone, cut down to the temporal lobes. Every other person is stored in LAS."""
    for number, (space, size) in enumerate(itertools.product(BOXES, (2, 3))):
        study, out, brains = folder / f"study{number}", folder / f"out{number}", {}
        simulate.write_descriptions(study)
        for person in range(1, _PEOPLE + 1):
            who, las = f"{person:02d}", (person + number) % 2 == 0
            brains[who] = Brain(mni_grid(space, size, las, _TEMPORAL_LOBES), labels())
            rng = np.random.default_rng([number, person])
            write_volume_run(study, f"sub-{who}/func/sub-{who}_task-motor", space, brains[who], rng)
        command(study, out, "participant", "--subcortex-labels", labels(), "--resample", 2000)
        command(study, out, "group")
        for who in (*brains, None):
            (result,) = find_results(out, who)
            maps = next(own for own in result.maps if own.contrast == "left hand")
            active, effect = (result.read(maps, own, SUBCORTEX)[0] for own in ("active", "effect"))
            lattice, brain = result.lattice(), brains["01"]
            truth = brain.effects()[0, voxels_in_grid(lattice, brain.grid)]
            parts = lattice.names[lattice.parts]
            yield {
                "Case": f"{space}, {size} mm, {'participants' if who else 'group'}",
                "Found": (active[truth > 0.1] == 1).any(),
                "Effect over truth": np.nansum(effect[truth > 0.5]) / truth[truth > 0.5].sum(),
                "Enters the hippocampus": (active[parts == "HIPPOCAMPUS_LEFT"] == 1).any(),
            }


def forrest():
    """Its analysis with the HCP's labels, its design and its sampled run."""
    found = find_analyses(data_folder() / FORREST, DataSettings())
    (design,) = plan_designs(found, DesignSettings()).designs
    analysis = with_structures(design.analysis, "all", labels())
    projectors = [build_projector(analysis, hemi) for hemi in "LR"]
    run = sample_run(analysis.volume_runs[0], projectors, read_lattice(analysis))
    return analysis, design.runs[0], run


def nulls():
    analysis, design, run = forrest()
    recordings = []
    for name, bold in run.series.items():
        own = load_geometry(analysis, name, SurfaceSettings())
        recordings.append(Recording(bold, design.fields, own.mesh, own.mask, design.nuisance))
    return whole_brain_null(recordings, 30)


def agreement(folder, cifti_dir):
    """Each grayordinate is compared with the volume's nearest voxel, if that is within 3 mm."""
    command(data_folder() / FORREST, folder / "a", "participant", "--subcortex-labels", labels())
    command(cifti_dir, folder / "b", "participant")
    (volume,), (cifti,) = (find_results(folder / name, "02") for name in "ab")
    distances, nearest = KDTree(volume.lattice().points).query(cifti.lattice().points)
    for maps, other in zip(volume.maps, cifti.maps, strict=True):
        own, theirs = (
            np.array([result.read(one, name, SUBCORTEX)[0] for name in ("effect", "z", "active")])
            for result, one in ((volume, maps), (cifti, other))
        )
        own = own[:, nearest]
        both = (distances < 3) & np.isfinite(own[0] + theirs[0])
        own, theirs = own[:, both], theirs[:, both]
        yield {
            "Contrast": maps.contrast,
            "Effects correlate": np.corrcoef(own[0], theirs[0])[0, 1],
            "Slope": np.polyfit(theirs[0], own[0], 1)[0],
            "z correlates": np.corrcoef(own[1], theirs[1])[0, 1],
            "Dice of the active sets": 2 * own[2] @ theirs[2] / (own[2].sum() + theirs[2].sum()),
        }


def _planted(brain, effect, ribbons, lattice, rng):
    """The check of a run whose first condition has this effect, in percent by voxel."""
    design = design_from_events(simulate.make_events(), simulate.TR * np.arange(simulate.VOLUMES))
    near = np.flatnonzero(effect > 0.05)
    series = rng.normal(100, 1, (len(design), len(near))) + np.outer(
        design.iloc[:, 0], effect[near]
    )
    overview = Overview(brain.grid, brain.baseline(), brain.grid.points(near), series.astype("f4"))
    run = VolumeRun("", overview, check_design(design, None), simulate.TR)
    return check_alignment([run], list(design), "MNI152NLin2009cAsym", ribbons, lattice)


def alignment():
    """Forrest; then the template's brain, with blobs in its grey matter or a real group's map."""
    analysis, design, run = forrest()
    ribbons = [tuple(own.mesh for own in Template("fsLR", "32k", hemi).ribbon()) for hemi in "LR"]
    regressors = check_design(design.fields, design.nuisance, keep=design.keep)
    runs = [VolumeRun("", run.overview, regressors, design.tr)]
    lattice = read_lattice(analysis)
    found = check_alignment(runs, list(design.fields), analysis.space, ribbons, lattice)
    print(*found.warnings, sep="\n")
    yield _verdict("Forrest", found)

    grid, rng = mni_grid("MNI152NLin2009cAsym", 3), np.random.default_rng(0)
    lattice = labelled_lattice(*read_volume(labels()), grid)
    grey, motor = load_mni152_gm_template(), Path(load_sample_motor_activation_image())
    grey, grey_grid = grey.get_fdata().ravel(order="F"), Grid(grey.shape, grey.affine)
    for distance, _ in itertools.product((0, 3, 8), range(20)):
        direction = rng.normal(size=3)
        brain = Brain(grid, labels(), tuple(distance * direction / np.linalg.norm(direction)))
        points = brain.points
        is_grey = grey[grey_grid.voxels(points)] > 0.5
        offsets = points - rng.choice(points[is_grey])
        blob = 4 * np.exp(-np.sum(offsets**2, axis=1) / (2 * 6**2)) * is_grey
        yield _verdict(f"A blob, moved {distance} mm", _planted(brain, blob, ribbons, lattice, rng))
    for sign in (1, -1):
        brain = Brain(grid, labels())
        effect = sign * sampled(motor, brain.points) / 2
        yield _verdict("A real group's map", _planted(brain, effect, ribbons, lattice, rng))


def _verdict(case, found):
    return {
        "Case": case,
        "Outline": any("outline" in own for own in found.warnings),
        "Strongest voxels": any("strongest" in own for own in found.warnings),
        "Shift in mm": np.linalg.norm(found.shift),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("blobs", "nulls", "agreement", "alignment"))
    parser.add_argument("bids_dir", type=Path, nargs="?")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        studies = {
            "blobs": lambda: blobs(Path(folder)),
            "nulls": nulls,
            "agreement": lambda: agreement(Path(folder), args.bids_dir),
            "alignment": alignment,
        }
        rows = pd.DataFrame(studies[args.what]())
    formats = {name: ".1%" if rows[name].dtype == bool else ".2f" for name in rows.columns[1:]}
    print_table(means(rows, rows.columns[0]), {"Maps": "d"} | formats)


if __name__ == "__main__":
    main()
