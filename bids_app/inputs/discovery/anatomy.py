"""Finding a participant's own surfaces among the derivatives."""

from collections.abc import Sequence

from bids_app.errors import DataError
from bids_app.inputs.analysis import SurfaceFile
from bids_app.inputs.discovery.layout import BidsFile, Dataset
from bids_app.inputs.discovery.selection import Selection

_MESHES = ("midthickness", "white", "pial", "inflated", "sphere")
_OF_THE_FILE = ("sub", "hemi", "space", "den", "desc")  # the other entities name the anatomy
_NATIVE = (None, "fsnative", "T1w")

_Role = tuple[str, str, str | None, str | None, str | None]


def _role(surface: SurfaceFile) -> _Role:
    return surface.hemi, surface.kind, surface.space, surface.density, surface.registration


def _surface(file: BidsFile) -> SurfaceFile | None:
    kind = "white" if file.suffix == "smoothwm" else file.suffix
    hemi, space, density, desc = map(file.get, ("hemi", "space", "den", "desc"))
    is_mesh = kind in _MESHES and file.extension == ".surf.gii"
    if hemi not in ("L", "R") or not (is_mesh or (kind, file.extension) == ("sulc", ".shape.gii")):
        return None
    if kind == "sphere" and desc in ("reg", "msmsulc") and not density:
        registration = "msmsulc" if desc == "msmsulc" else space or "fsaverage"
        return SurfaceFile(file.path, hemi, kind, registration=registration)
    if desc not in (None, "preproc"):
        return None
    if space in _NATIVE:
        return None if density else SurfaceFile(file.path, hemi, kind)
    return SurfaceFile(file.path, hemi, kind, space, density)


def _anatomies(
    dataset: Dataset, participant: str, selection: Selection
) -> dict[tuple[str | None, str], list[SurfaceFile]]:
    """The surfaces by session and by the entities that tell one anatomy from another."""
    found: dict[tuple[str | None, str], list[SurfaceFile]] = {}
    for file in sorted(dataset.files(participant), key=lambda file: file.suffix == "smoothwm"):
        if (surface := _surface(file)) and selection.takes_anatomy(file.entities):
            key = file.get("ses"), file.spelled(file.without(_OF_THE_FILE))
            found.setdefault(key, []).append(surface)
    return found


def _freesurfer_spheres(
    dataset: Dataset, participant: str, session: str | None
) -> list[SurfaceFile]:
    """FreeSurfer's own registration, which fMRIPrep did not export before 23.1."""
    names = [f"sub-{participant}_ses-{session}", f"sub-{participant}"]
    for home in (dataset.root / "sourcedata", dataset.root.parent):
        for name in names:
            folder = home / "freesurfer" / name / "surf"
            paths = {hemi: folder / f"{hemi.lower()}h.sphere.reg" for hemi in "LR"}
            if found := {hemi: path for hemi, path in paths.items() if path.is_file()}:
                return [
                    SurfaceFile(path, hemi, "sphere", registration="fsaverage")
                    for hemi, path in found.items()
                ]
    return []


def find_surfaces(
    datasets: Sequence[Dataset], participant: str, session: str | None, selection: Selection
) -> tuple[tuple[SurfaceFile, ...], list[str]]:
    """The surfaces of one anatomy, and notes on the choice. The series' dataset comes first.

    The anatomy is the session's own, else the participant's, else the only one in another session.
    """
    anatomies = (_anatomies(dataset, participant, selection) for dataset in datasets)
    if not (offered := next(filter(None, anatomies), None)):
        return (), []
    keys = (
        [key for key in offered if key[0] == session]
        or [key for key in offered if key[0] is None]
        or list(offered)
    )
    if len(keys) > 1:
        examples = " and ".join(str(offered[key][0].path) for key in keys[:2])
        raise DataError(
            f"sub-{participant} has several anatomies that could belong to these runs, such as "
            f"{examples}. Choose one with --bids-filter-file, "
            'such as {"t1w": {"session": "1"}}.'
        )
    own_session, surfaces = keys[0][0], offered[keys[0]]
    notes = [f"The participant's surfaces are those in {surfaces[0].path.parent}."]
    # A run that reused a precomputed anatomy writes only the surfaces that it added.
    if not any(s.kind in ("midthickness", "pial") and s.space is None for s in surfaces):
        surfaces = surfaces + next(filter(None, (rest.get(keys[0]) for rest in anatomies)), [])
    if not any(surface.registration for surface in surfaces):
        surfaces = surfaces + _freesurfer_spheres(datasets[0], participant, own_session)
    chosen: dict[_Role, SurfaceFile] = {}
    for surface in surfaces:
        chosen.setdefault(_role(surface), surface)
    return tuple(chosen.values()), notes
