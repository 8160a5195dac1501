"""Whether an analysis's volumes lie where the surfaces and labels that sample them do."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from bids_app.formats import bundles
from bids_app.formats.images import read_volume
from bids_app.geometry.cuts import Cut, cut_volume
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.outline import Outline, fit_outline
from bids_app.geometry.ribbon import Grid
from bids_app.glm.checks import Regressors
from bids_app.glm.screening import screening_t
from bids_app.inputs.anatomy.templates import template_brain
from bids_app.inputs.structures.labels import is_mni
from bids_app.inputs.structures.volumes import Overview
from bids_app.wording import listed

# The strongest voxels of a comparison: at most so many, above this t and half of the largest.
_MOST_VOXELS, _FEWEST_VOXELS, _LEAST_T = 30, 5, 6.0
_OUTSIDE_MM, _OUTSIDE_SHARE = 4.0, 0.4
_LARGEST_SHIFT_MM = 5.0
_BULGE_MM, _BULGE_SHARE = 8.0, 0.25
_NAMED = 3  # comparisons in a warning
_REMEDY = "Look at the report's figure of the alignment, and check the registration."

Ribbons = Sequence[tuple[Mesh, Mesh]]  # each hemisphere's white and pial surfaces


@dataclass(frozen=True, eq=False)
class VolumeRun:
    """A run as the check takes it."""

    label: str
    overview: Overview
    regressors: Regressors
    tr: float


@dataclass(frozen=True, eq=False)
class Alignment:
    """What the check found, and the slices of the first run's mean that the report draws."""

    space: str
    shift: list[float] | None  # of the outline from the template's, in mm; the largest of any run
    outside: float | None  # the largest share of a comparison's strongest voxels in no structure
    warnings: list[str]
    cuts: list[Cut]

    def to_arrays(self) -> dict[str, np.ndarray]:
        values = vars(self) | {"cuts": len(self.cuts)}
        for number, cut in enumerate(self.cuts):
            small = {"white": cut.white.astype(np.float16), "pial": cut.pial.astype(np.float16)}
            values |= {f"{name}{number}": own for name, own in (vars(cut) | small).items()}
        return bundles.pack(values)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Alignment":
        values = bundles.unpack(arrays)
        cuts = [
            Cut(*(values[f"{field.name}{number}"] for field in fields(Cut)))
            for number in range(values["cuts"])
        ]
        return cls(values["space"], values["shift"], values["outside"], values["warnings"], cuts)


def check_alignment(
    runs: Iterable[VolumeRun],
    field_names: Sequence[str],
    space: str,
    ribbons: Ribbons,
    lattice: Lattice | None,
) -> Alignment:
    """Compare the brain's outline with the template's, and the task's effects with the structures.

    The first needs an MNI152 ``space``, and the second the ``ribbons`` that the cortex was sampled
    between. The runs are taken one at a time.
    """
    first, shifts, warnings = None, [], {}
    points, t_maps = [], []
    for run in runs:
        overview = run.overview
        first = first or (overview.mean, overview.grid)
        if is_mni(space) and (fit := fit_outline(overview.mean, overview.grid, _template())):
            shifts.append(fit.shift)
            if found := _misfit(fit.shift, fit.points, fit.excess):
                warnings[run.label] = found
        if ribbons:
            points.append(overview.points)
            t_maps.append(screening_t(overview.series, run.regressors, run.tr))
    assert first, "an analysis has a run"
    messages = [_outline_warning(warnings, space)] if warnings else []
    strays = _strays(points, t_maps, field_names, ribbons, lattice) if ribbons else []
    worst = sorted(
        (own for own in strays if own.share >= _OUTSIDE_SHARE), key=lambda own: -own.share
    )
    if worst:
        messages.append(_stray_warning(worst, has_subcortex=lattice is not None))
    planes = _planes(ribbons, lattice, worst[0].place if worst else None)
    return Alignment(
        space=space,
        shift=max(shifts, key=np.linalg.norm).round(1).tolist() if shifts else None,
        outside=max((own.share for own in strays), default=None),
        warnings=messages,
        cuts=cut_volume(*first, planes, ribbons, lattice),
    )


@cache
def _template() -> Outline:
    values, grid = read_volume(template_brain())
    mask = values.reshape(grid.shape, order="F")[::3, ::3, ::3] > 0
    return Outline.of(mask, Grid(mask.shape, grid.affine @ np.diag([3, 3, 3, 1])))


def _in_mm(point: np.ndarray) -> str:
    return "({:z.0f}, {:z.0f}, {:z.0f})".format(*point)


def _misfit(shift: np.ndarray, points: np.ndarray, excess: np.ndarray) -> str | None:
    beyond = excess > _BULGE_MM
    if np.linalg.norm(shift) >= _LARGEST_SHIFT_MM:
        centre = points.mean(axis=0)
        place = points[np.argmax((points - centre) @ shift)]
        return (
            f"it lies {np.linalg.norm(shift):.0f} mm off, by {_in_mm(shift)} mm in x, y and z, and "
            f"reaches {_in_mm(place)}"
        )
    if beyond.mean() >= _BULGE_SHARE:
        return (
            f"{beyond.mean():.0%} of it lies over {_BULGE_MM:g} mm outside, as at "
            f"{_in_mm(points[excess.argmax()])}"
        )
    return None


def _outline_warning(by_run: Mapping[str, str], space: str) -> str:
    labels = listed(filter(None, by_run))
    return (
        f"The volumes may be misaligned. The brain's outline{f' in {labels}' if labels else ''} "
        f"does not fit that of {space}: {next(iter(by_run.values()))}. {_REMEDY}"
    )


@dataclass(frozen=True, eq=False)
class _Strays:
    """Those of a comparison's strongest voxels that lie in no structure."""

    comparison: str
    share: float
    place: np.ndarray  # of the one that is both strongest and furthest
    t: float
    distance: float  # from there to the nearest structure, in mm


def _strays(
    points: Sequence[np.ndarray],
    t_maps: Sequence[np.ndarray],
    field_names: Sequence[str],
    ribbons: Ribbons,
    lattice: Lattice | None,
) -> list[_Strays]:
    places, combined = _combined(points, t_maps)
    meshes = [mesh for ribbon in ribbons for mesh in ribbon]
    sampled = [mesh.vertices for mesh in meshes]
    sampled += [
        (white.vertices + pial.vertices)[white.faces].mean(1) / 2 for white, pial in ribbons
    ]
    tree = KDTree(
        np.vstack([*sampled, *([lattice.points] if lattice else [])]), balanced_tree=False
    )
    names = [*map(repr, field_names), *(f"{name!r} against the rest" for name in field_names)]
    found = []
    for name, t in zip(names, combined, strict=True):
        strong = np.flatnonzero(t >= max(_LEAST_T, t.max(initial=0) / 2))
        strong = strong[np.argsort(-t[strong], kind="stable")[:_MOST_VOXELS]]
        if len(strong) >= _FEWEST_VOXELS:
            distances = tree.query(places[strong])[0]
            outside = distances > _OUTSIDE_MM
            best = int(np.argmax(outside * t[strong] * distances))
            voxel, share = strong[best], float(outside.mean())
            found.append(_Strays(name, share, places[voxel], t[voxel], distances[best]))
    return found


def _combined(
    points: Sequence[np.ndarray], t_maps: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The runs' t values at each place in mm, added as Stouffer's method adds z scores."""
    every = np.vstack(points)
    keys = np.rint(every + 0.01).astype(np.int64) @ (1, 2**20, 2**40)
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    rows = np.hstack(t_maps)
    sums = np.array([np.bincount(places, row) for row in rows])
    counts = np.array([np.bincount(places, row != 0) for row in rows])
    return every[first], sums / np.sqrt(np.maximum(counts, 1))


def _stray_warning(strays: Sequence[_Strays], *, has_subcortex: bool) -> str:
    examples = "; ".join(
        f"{own.share:.0%} for {own.comparison}, such as t = {own.t:.1f} at {_in_mm(own.place)}, "
        f"{own.distance:.0f} mm away"
        for own in strays[:_NAMED]
    )
    where = "every structure" if has_subcortex else "the cortex"
    other = "" if has_subcortex else ", or the voxels lie in the subcortex, which was not fitted"
    return (
        f"Many of the task's strongest voxels lie over {_OUTSIDE_MM:g} mm outside {where}, so the "
        f"maps miss them: {examples}. The volumes may be misaligned, or the surfaces miss this "
        f"part of the cortex, as a template's can{other}. {_REMEDY}"
    )


def _planes(
    ribbons: Ribbons, lattice: Lattice | None, stray: np.ndarray | None
) -> list[tuple[int, float]]:
    """Two along each axis. The second passes through a stray voxel, if there is one."""
    if ribbons:
        points = np.vstack([pial.vertices for _, pial in ribbons])
    else:
        points = lattice.points if lattice else np.zeros((1, 3))
    low, span = points.min(axis=0), np.ptp(points, axis=0)
    usual = low + span * (0.33, 0.57, 0.45)  # in MNI space, through the amygdala or the striatum
    second = low + span * (0.78, 0.27, 0.25) if stray is None else stray
    return [(axis, round(place[axis])) for place in (usual, second) for axis in range(3)]
