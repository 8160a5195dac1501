"""The HCP's steps from a volume to fs_LR 32k in wb_command, for tests and a benchmark."""

import subprocess

import numpy as np

from bids_app.formats.images import read_series, read_voxels
from bids_app.geometry.mapping import VoxelNoise, good_voxels
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.resampling import resample_surface
from bids_app.inputs.anatomy.templates import Template
from tests.brains import analysis_of, ball, own, write_gifti, write_mesh, write_volume

REAL_VOLUME = (
    "forrest-localizer/derivatives/mni/sub-02/func/"
    "sub-02_task-objectcategories_run-1_space-MNI152NLin2009aSym_desc-preproc_bold.nii.gz"
)
SIGMA_PER_FWHM = 1 / 2.354820045


def wb(*words):
    command = ["wb_command", *map(str, words)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def native_analysis(folder, volume, n_vertices, hemispheres):
    """Treat the S1200 average as a participant: put its surfaces on an uneven native mesh."""
    surfaces = []
    for hemi in hemispheres:
        template, even = Template("fsLR", "32k", hemi), ball(n_vertices)
        points = even.vertices + 8 * np.sin(even.vertices[:, [1, 2, 0]] / 20)
        sphere = Mesh(100 * points / np.linalg.norm(points, axis=1, keepdims=True), even.faces)
        surfaces.append(own(folder, sphere, "sphere", hemi, registration="msmsulc"))
        standard = template.surface("sphere").mesh
        for kind in ("white", "pial", "midthickness"):
            mesh = resample_surface(template.surface(kind).mesh, standard, sphere)
            surfaces.append(own(folder, mesh, kind, hemi))
        write_mesh(folder / f"{hemi}.sphere.32k.surf.gii", standard, hemi)
        write_gifti(folder / f"{hemi}.cortex.shape.gii", [template.cortex()[0]], hemi)
    return analysis_of("volume", "T1w", None, dict.fromkeys(hemispheres, volume), surfaces=surfaces)


def surface_paths(analysis, hemi):
    return {file.kind: file.path for file in analysis.surfaces if file.hemi == hemi}


def _math(folder, name, expression, **volumes):
    variables = [word for key, path in volumes.items() for word in ("-var", key, path)]
    wb("-volume-math", expression, folder / f"{name}.nii", "-fixnan", 0, *variables)
    return folder / f"{name}.nii"


def find_good_voxels(folder, analysis):
    """Write ribbon.nii and good.nii. Where the HCP uses FSL, wb_command does the same sums."""
    volume = analysis.runs[0].series["L"]
    mean, sd = folder / "mean.nii", folder / "sd.nii"
    wb("-volume-reduce", volume, "MEAN", mean)
    wb("-volume-reduce", volume, "STDEV", sd)
    distances = {}
    for hemi in analysis.hemispheres:
        for kind in ("white", "pial"):
            distances[kind + hemi] = path = folder / f"{kind}{hemi}.nii"
            wb("-create-signed-distance-volume", surface_paths(analysis, hemi)[kind], mean, path)
    between = " || ".join(f"(white{hemi} > 0 && pial{hemi} < 0)" for hemi in analysis.hemispheres)
    ribbon = _math(folder, "ribbon", between, **distances)
    noise = _math(folder, "noise", "ribbon * sd / mean", ribbon=ribbon, sd=sd, mean=mean)
    total, weight = folder / "total.nii", folder / "weight.nii"
    wb("-volume-smoothing", noise, 5, total)
    wb("-volume-smoothing", ribbon, 5, weight)
    relative = _math(folder, "relative", "sd / mean * w / t", sd=sd, mean=mean, w=weight, t=total)
    centre, spread = (
        float(wb("-volume-stats", relative, "-reduce", statistic, "-roi", ribbon))
        for statistic in ("MEAN", "STDEV")
    )
    _math(folder, "good", f"mean > 0 && r < {centre + 0.5 * spread}", mean=mean, r=relative)


def share_good_voxels(folder, volume, projector):
    """Write surfbayes's good voxels, which include more than the HCP's, for the mapping to use."""
    sampler = projector.samplers[0]
    mask = np.zeros(sampler.grid.n_voxels, np.float32)
    mask[sampler.voxels] = good_voxels(VoxelNoise.of(read_voxels(volume, sampler.voxels)), sampler)
    path = folder / f"{projector.hemi}.good.nii"
    write_volume(path, mask.reshape(sampler.grid.shape, order="F"), sampler.grid.affine)


def map_hemisphere(folder, analysis, hemi):
    """Run the steps on the surface, and return the file that each wrote, by name."""
    surfaces, volume = surface_paths(analysis, hemi), analysis.runs[0].series[hemi]
    native, sphere = surfaces["midthickness"], surfaces["sphere"]
    standard, cortex = folder / f"{hemi}.sphere.32k.surf.gii", folder / f"{hemi}.cortex.shape.gii"
    target = folder / f"{hemi}.midthickness.32k.surf.gii"
    steps = ("mapped", "dilated", "resampled", "filled", "smoothed")
    mapped, dilated, resampled, filled, smoothed = paths = [
        folder / f"{hemi}.{step}.func.gii" for step in steps
    ]
    wb("-surface-resample", native, sphere, standard, "BARYCENTRIC", target)
    ribbon = ("-ribbon-constrained", surfaces["white"], surfaces["pial"])
    good = ("-volume-roi", folder / f"{hemi}.good.nii")
    wb("-volume-to-surface-mapping", volume, native, mapped, *ribbon, *good)
    wb("-metric-dilate", mapped, native, 10, dilated, "-nearest")
    areas = ("-area-surfs", native, target)
    wb("-metric-resample", dilated, sphere, standard, "ADAP_BARY_AREA", resampled, *areas)
    wb("-metric-dilate", resampled, target, 30, filled, "-nearest")
    wb("-metric-smoothing", target, filled, 2 * SIGMA_PER_FWHM, smoothed, "-roi", cortex)
    return dict(zip(steps, paths, strict=True)) | {"target": target, "standard": standard}


def correlation(ours, path, hemi="L"):
    """Agreement with a file, each series demeaned, over the vertices where the file has data."""
    theirs = read_series(path, hemi)
    present = theirs.any(axis=0)
    a, b = (np.nan_to_num(series[:, present]).astype(float) for series in (ours, theirs))
    return np.corrcoef((a - a.mean(axis=0)).ravel(), (b - b.mean(axis=0)).ravel())[0, 1]
