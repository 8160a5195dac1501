"""The rows of a group's design, and the stored fits behind each."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from bids_app.derivatives.fits import load_stored, stored_record
from bids_app.derivatives.surfaces import read_geometry
from bids_app.errors import TemporaryError
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.structure import Shape
from bids_app.glm.classical import ClassicalFit
from bids_app.glm.contrasts import Contrast
from bids_app.group.study import Participant, Session
from bids_app.group.voxel_order import classical_fit_in_order
from bids_app.spatial.model import SpatialFit

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class RowFit:
    """One analysis of a participant, as a row takes it."""

    fingerprints: dict[str, str | None]  # by method, those that its stored fits must have
    weight: float = 1.0
    contrasts: dict[str, Contrast] = field(default_factory=dict)  # whose weights are its own


@dataclass(frozen=True)
class Row:
    """A participant, or one session of theirs. Its effect is the weighted sum of its fits'."""

    name: str  # such as sub-01, or sub-01_ses-2
    participant: str  # such as sub-01
    session: str | None  # where the rows are sessions
    fits: tuple[RowFit, ...]


def by_row(rows: Sequence[Row], items: Iterable[_Item]) -> Iterator[tuple[Row, list[_Item]]]:
    """Each row with its own of ``items``, which has one for each fit of each row in turn."""
    remaining = iter(items)
    for row in rows:
        yield row, [next(remaining) for _ in row.fits]


def participants_of(
    rows: Sequence[Row], fit_files: Sequence[Path | str]
) -> list[Participant[SpatialFit]]:
    """The rows as the group models take them. Nothing is loaded until it is asked for."""
    return _participants(rows, [partial(_load, Path(path)) for path in fit_files], "bayesian")


def classical_participants_of(
    rows: Sequence[Row],
    fit_files: Sequence[Path | str],
    structure_files: Sequence[Path | str],
    shape: Shape,
) -> list[Participant[ClassicalFit]]:
    """The same for classical fits, with any voxels in the order of the group's ``shape``."""
    loaders = [
        partial(_load_in_order, Path(path), structure_file=Path(own), shape=shape)
        for path, own in zip(fit_files, structure_files, strict=True)
    ]
    return _participants(rows, loaders, "classical")


def _participants(
    rows: Sequence[Row], loaders: Sequence[partial[Any]], method: str
) -> list[Participant[Any]]:
    participants = []
    for row, own in by_row(rows, loaders):
        sessions = []
        for fit, load in zip(row.fits, own, strict=True):
            peaks = stored_record(load.args[0], method).regressor_peaks
            checked = partial(load, method, fit.fingerprints[method])
            sessions.append(Session(checked, peaks, fit.weight, fit.contrasts))
        participants.append(Participant(row.name, tuple(sessions)))
    return participants


def _load(path: Path, method: str, fingerprint: str) -> Any:
    """A model reads each fit several times, and must get the same one every time."""
    fit = load_stored(path, method)
    if stored_record(path, method).fingerprint != fingerprint:
        raise replaced_meanwhile(f"{path} was fitted again")
    return fit


def _load_in_order(
    path: Path, method: str, fingerprint: str, structure_file: Path, shape: Shape
) -> ClassicalFit:
    fit = _load(path, method, fingerprint)
    if isinstance(shape, Lattice):
        return classical_fit_in_order(fit, read_geometry(structure_file).mesh, shape)
    return fit


def replaced_meanwhile(cause: str) -> TemporaryError:
    return TemporaryError(
        f"{cause} while the group job ran, so nothing is published. Once the participant level "
        "has finished, run the group level again."
    )
