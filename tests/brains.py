"""Small made-up hemispheres, and writers of the image files that they come in."""

from functools import cache

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, SeriesAxis
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiLabel, GiftiMetaData
from scipy.spatial.transform import Rotation

from bids_app.geometry.lattice import Lattice
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.resampling import coarse_sphere
from bids_app.inputs.analysis import Analysis, Run, SurfaceFile

STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}


@cache
def ball(n_vertices, radius=100.0, turn=0.0):
    sphere = coarse_sphere(n_vertices)
    return Mesh(
        radius * Rotation.from_rotvec([turn, 0, turn]).apply(sphere.vertices.copy()), sphere.faces
    )


def cortex(sphere, hemi="L", offset=0.0):
    """A lumpy surface, ``offset`` mm out, whose shape depends only on the place on the sphere."""
    direction = sphere.vertices / np.linalg.norm(sphere.vertices, axis=1, keepdims=True)
    radius = 22 + offset + 2 * np.sin(4 * direction[:, 1]) * np.cos(3 * direction[:, 2])
    centre = (-30 if hemi == "L" else 30, 0, 0)
    return Mesh(radius[:, None] * direction + centre, sphere.faces)


def sheet(side, spacing=1.0):
    """A flat square of ``side`` x ``side`` vertices."""
    index = np.arange(side * side).reshape(side, side)
    a, b, c, d = (index[i : side - 1 + i, j : side - 1 + j].ravel() for i in (0, 1) for j in (0, 1))
    faces = np.concatenate([np.column_stack([a, c, d]), np.column_stack([a, d, b])])
    return Mesh(spacing * np.column_stack(np.divmod(index.ravel(), side)), faces)


def voxel_box(shape, names=("PUTAMEN_LEFT", "PALLIDUM_LEFT"), sides=(2.0, 2.0, 2.0)):
    """A box of voxels, cut along its first axis into equal parts."""
    voxels = np.indices(shape).reshape(3, -1).T
    parts = voxels[:, 0] * len(names) // shape[0]
    return Lattice(voxels, np.diag([*sides, 1]), parts, np.array(names))


def stored_otherwise(lattice, seed=0, flip=True):
    """The same voxels, shuffled within each part and with x reversed; and where each came from."""
    shuffled = np.random.default_rng(seed).permutation(len(lattice.voxels))
    order = shuffled[np.argsort(-lattice.parts[shuffled], kind="stable")]
    mirror = np.eye(4, dtype=int)
    if flip:
        mirror[0] = -1, 0, 0, lattice.voxels[:, 0].max()
    voxels = lattice.voxels[order] @ mirror[:3, :3].T + mirror[:3, 3]
    return Lattice(voxels, lattice.affine @ mirror, lattice.parts[order], lattice.names), order


def noise(volumes, places, seed=0):
    return np.random.default_rng(seed).normal(100, 1, (volumes, places)).astype(np.float32)


def _write_gifti(path, arrays, hemi):
    meta = GiftiMetaData({"AnatomicalStructurePrimary": STRUCTURES[hemi]} if hemi else {})
    if arrays[0].data.ndim == 2 and len(arrays) == 2:
        arrays[0].meta = meta
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(GiftiImage(darrays=arrays, meta=meta).to_xml())
    return path


def write_mesh(path, mesh, hemi=None):
    points = GiftiDataArray(mesh.vertices.astype(np.float32), "pointset")
    return _write_gifti(path, [points, GiftiDataArray(mesh.faces, "triangle")], hemi)


def write_gifti(path, series, hemi=None, **options):
    arrays = [GiftiDataArray(np.asarray(row, np.float32), **options) for row in series]
    return _write_gifti(path, arrays, hemi)


def write_labels(path, keys, names, hemi="L"):
    """``names`` are those of the keys 1, 2 and so on."""
    image = GiftiImage(darrays=[GiftiDataArray(np.asarray(keys, np.int32), "label")])
    image.meta["AnatomicalStructurePrimary"] = STRUCTURES[hemi]
    for key, name in enumerate(["???", *names]):
        image.labeltable.labels.append(GiftiLabel(key, 0, 0, 0, 1))
        image.labeltable.labels[-1].label = name
    image.to_filename(path)
    return path


def write_cifti(path, series, masks=None, tr=2.0):
    """``series`` and ``masks`` are by hemisphere. A few voxels come first, to shift the rows."""
    axis = BrainModelAxis.from_mask(np.ones((2, 2, 2)), "ThalamusLeft", np.eye(4))
    columns = [np.zeros((len(next(iter(series.values()))), 8), np.float32)]
    for hemi, values in series.items():
        mask = masks[hemi] if masks else np.ones(values.shape[1], bool)
        axis += BrainModelAxis.from_mask(mask, STRUCTURES[hemi])
        columns.append(values[:, mask])
    data = np.hstack(columns)
    nib.Cifti2Image(data, (SeriesAxis(0, tr, len(data)), axis)).to_filename(path)
    return path


def write_volume(path, data, affine):
    nib.Nifti1Image(data, affine).to_filename(path)
    return path


def own(folder, mesh, kind, hemi="L", space=None, density=None, registration=None):
    """Write one of a participant's surfaces."""
    path = folder / f"hemi-{hemi}_{space}_{density}_{registration}_{kind}.surf.gii"
    return SurfaceFile(write_mesh(path, mesh, hemi), hemi, kind, space, density, registration)


def analysis_of(kind, space, density, *series, surfaces=()):
    """An analysis with a run for each of ``series``: a left hemisphere's path, or paths by side."""
    runs = tuple(
        Run(f"run-{number}", paths if isinstance(paths, dict) else {"L": paths}, 0, 2, 0, (), None)
        for number, paths in enumerate(series, 1)
    )
    return Analysis("01", None, "motor", "bids", kind, space, density, runs, tuple(surfaces))
