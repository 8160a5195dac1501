"""The public mesh, which can also be read from a file."""

from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from bids_app.errors import UsageError
from bids_app.geometry import mesh


class Mesh(mesh.Mesh):
    """A triangle mesh of one hemisphere, best its midthickness.

    Parameters
    ----------
    vertices : array, path or nilearn mesh
        V x 3 coordinates in mm, or V x 2 for a plane. Without ``faces``: a GIFTI or FreeSurfer
        surface file, or one part of a nilearn mesh.
    faces : array, optional
        F x 3 vertex numbers, counted from 0.

    Attributes
    ----------
    vertices : array
        V x 3, in mm.
    faces : array
        F x 3.

    Examples
    --------
    >>> mesh = Mesh("sub-01_hemi-L_midthickness.surf.gii")
    >>> mesh = Mesh(nilearn.datasets.load_fsaverage()["pial"].parts["left"])
    """

    def __init__(self, vertices: Any, faces: ArrayLike | None = None) -> None:
        if faces is None:
            vertices, faces = _arrays_of(vertices)
        super().__init__(vertices, faces)


def only_part(parts: dict[str, Any], what: str) -> Any:
    """The one hemisphere of a nilearn object."""
    if len(parts) != 1:
        raise UsageError(
            f"{what} has the parts {' and '.join(parts)}, which are fitted apart. Give one of "
            "them, as in .parts['left']."
        )
    return next(iter(parts.values()))


def _arrays_of(source: Any) -> tuple[ArrayLike, ArrayLike]:
    if isinstance(source, str | PathLike):
        from bids_app.formats.images import read_mesh

        found = read_mesh(Path(source))
        return found.vertices, found.faces
    if hasattr(source, "parts"):
        source = only_part(source.parts, "The mesh")
    if not (hasattr(source, "coordinates") and hasattr(source, "faces")):
        raise UsageError(
            "Mesh takes vertices and faces, a surface file or a nilearn mesh; got only "
            f"{type(source).__name__}."
        )
    return source.coordinates, source.faces
