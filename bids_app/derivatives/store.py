"""Stored fits: plain arrays and JSON in one .npz file, with a format version and no pickle.

docs/groups.md describes the format. A change to it needs a new version and a migration here.
"""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.lib.npyio import NpzFile

from bids_app.derivatives.record import FitRecord, from_plain, to_plain
from bids_app.errors import DataError, MissingFitError, SurfbayesError
from bids_app.formats.arrays import save_npz
from bids_app.formats.atomic import atomic_path
from bids_app.formats.rows import read_rows
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import Structure
from bids_app.glm.evidence import BY_LOCATION, RunEvidence
from bids_app.settings import ModelSettings
from bids_app.spatial.adaptive import LocalScales
from bids_app.spatial.hyperparameters import Convergence
from bids_app.spatial.hyperprior import Gaussian
from bids_app.spatial.model import SpatialFit

FORMAT_VERSION = 2
_FIT, _EVIDENCE = "surfbayes fit", "surfbayes evidence"
_RUN_ARRAYS = ("mask", "precision", "score", "noise_maps", "ar", "variance", "residual_acf")
_RUN_FACTS = ("noise_dof", "scaled", "neighbour_correlation")


def save_fit(path: Path, fit: SpatialFit, record: FitRecord | None = None) -> None:
    header = {
        "structure": fit.structure.name,
        "fields": fit.fields,
        "streams": fit.streams,
        "runs": [_facts(run) for run in fit.runs],
        "settings": asdict(fit.settings),
        "convergence": asdict(fit.convergence),
        "record": to_plain(record or FitRecord()),
    }
    arrays = {
        **vars(fit.structure.shape),
        **(vars(fit.scales) if fit.scales else {}),
        "theta_mean": fit.theta.mean,
        "theta_precision": fit.theta.precision,
    }
    for number, run in enumerate(fit.runs):
        arrays |= _arrays(run, f"run{number}_")
    _write(path, _FIT, header, arrays)


def load_fit(path: Path) -> SpatialFit:
    with _opened(path, _FIT) as (header, arrays):
        if header["format_version"] == 1:
            header |= {"structure": "", "settings": header["settings"] | {"prior": "stationary"}}
        structure, fields = Structure(_shape(arrays), header["structure"]), tuple(header["fields"])
        runs = [_run(fields, facts, arrays, f"run{n}_") for n, facts in enumerate(header["runs"])]
        theta = Gaussian(arrays["theta_mean"], arrays["theta_precision"])
        _expect(theta.mean, len(fields), 2)
        _expect(theta.precision, 2 * len(fields), 2 * len(fields))
        for run, _ in zip(runs, header["streams"], strict=True):
            _expect(run.mask, structure.size)
        settings, scales = ModelSettings(**header["settings"]), None
        if settings.prior == "adaptive":
            scales = LocalScales(arrays["scale"], arrays["widening"], arrays["theta_change"])
            _expect(scales.scale, len(fields), structure.size)
            _expect(scales.widening, len(fields), structure.size)
            _expect(scales.theta_change, len(fields), 2)
        return SpatialFit(
            runs=tuple(runs),
            streams=tuple(header["streams"]),
            structure=structure,
            settings=settings,
            theta=theta,
            convergence=Convergence(**header["convergence"]),
            scales=scales,
        )


def load_runs_at(path: Path, rows: np.ndarray) -> list[RunEvidence]:
    """Each run's evidence at some of a stored fit's locations. The others are not read."""
    with _opened(path, _FIT) as (header, arrays):
        runs = []
        for number, facts in enumerate(header["runs"]):
            prefix = f"run{number}_"
            own = {
                name: read_rows(arrays, name, rows)
                if name.removeprefix(prefix) in BY_LOCATION
                else arrays[name]
                for name in arrays
                if name.startswith(prefix)
            }
            runs.append(_run(tuple(header["fields"]), facts, own, prefix))
        return runs


def _shape(arrays: NpzFile) -> Mesh | Lattice:
    if "faces" in arrays:
        return Mesh(arrays["vertices"], arrays["faces"])
    lattice = Lattice(*(arrays[name] for name in ("voxels", "affine", "parts", "names")))
    _expect(lattice.voxels, len(lattice.parts), 3)
    return lattice


def read_record(path: Path) -> FitRecord:
    with _opened(path, _FIT) as (header, _):
        return from_plain(header["record"], FitRecord)


def stored_draws(path: Path) -> int:
    with _opened(path, _FIT) as (header, _):
        return int(header["settings"]["draws"])


def save_evidence(path: Path, run: RunEvidence) -> None:
    _write(path, _EVIDENCE, {"fields": run.fields, "run": _facts(run)}, _arrays(run, ""))


def load_evidence(path: Path) -> RunEvidence:
    with _opened(path, _EVIDENCE) as (header, arrays):
        return _run(tuple(header["fields"]), header["run"], arrays, "")


def _facts(run: RunEvidence) -> dict[str, Any]:
    return {name: getattr(run, name) for name in _RUN_FACTS}


def _arrays(run: RunEvidence, prefix: str) -> dict[str, np.ndarray]:
    arrays = {name: getattr(run, name) for name in _RUN_ARRAYS}
    if run.noise_courses is not None:
        arrays["noise_courses"] = run.noise_courses
    halved = run.noise_maps.astype(np.float16)
    if np.array_equal(halved, run.noise_maps):  # which those of version 1 are not
        arrays["noise_maps"] = halved
    if np.array_equal(run.precision, run.precision.transpose(0, 2, 1)):
        arrays["precision"] = run.precision[:, *np.tril_indices(len(run.fields))]
    return {prefix + name: array for name, array in arrays.items()}


def _run(
    fields: tuple[str, ...], facts: dict, arrays: Mapping[str, np.ndarray], prefix: str
) -> RunEvidence:
    parts: dict[str, Any] = {name: arrays[prefix + name] for name in _RUN_ARRAYS}
    parts["noise_maps"] = parts["noise_maps"].astype(np.float32, copy=False)
    if parts["precision"].ndim == 2:  # the lower triangles, row by row
        low, high = np.sort(np.indices((len(fields),) * 2), axis=0)
        parts["precision"] = parts["precision"].take(high * (high + 1) // 2 + low, axis=1)
    run = RunEvidence(fields, **facts, **parts, noise_courses=arrays.get(prefix + "noise_courses"))
    size = len(run.mask)
    _expect(run.precision, size, len(fields), len(fields))
    _expect(run.score, size, len(fields))
    _expect(run.noise_maps, size, run.noise_maps.shape[-1])
    return run


def _expect(array: np.ndarray, *shape: int) -> None:
    """The compiled loops trust these shapes."""
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError("an array has the wrong shape or is not finite")


def _write(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    whole = {"format": kind, "format_version": FORMAT_VERSION, **header}
    text = json.dumps(whole, default=lambda number: number.item())
    with atomic_path(path) as partial, partial.open("wb") as file:
        save_npz(file, {"header": np.frombuffer(text.encode(), np.uint8), **arrays})


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[tuple[dict[str, Any], NpzFile]]:
    try:
        with path.open("rb") as file, NpzFile(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != kind:
                raise ValueError("it holds something else")
            if header["format_version"] > FORMAT_VERSION:
                raise _NewerError(
                    f"{path} has format version {header['format_version']}, and this surfbayes "
                    f"reads up to version {FORMAT_VERSION}. Upgrade surfbayes."
                )
            yield header, arrays
    except _NewerError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise MissingFitError(
            f"Cannot read the stored fit {path}: {error.strerror}. Check the path, or fit again."
        ) from error
    except _DAMAGE as error:
        raise DataError(
            f"{path} is truncated, damaged or not a stored fit ({error}). "
            "Copy it again, or delete it and fit again."
        ) from error


class _NewerError(DataError):
    pass


_DAMAGE = (
    *(OSError, EOFError, ValueError, LookupError, TypeError, RuntimeError),
    *(zipfile.BadZipFile, zlib.error, msgspec.ValidationError, SurfbayesError),
)
