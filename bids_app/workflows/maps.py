"""Maps on their way from the step that makes one hemisphere's to the step that writes both."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_app.derivatives.names import Names
from bids_app.derivatives.results import RECORD_VERSION
from bids_app.derivatives.statmaps import MapWriter, Subject
from bids_app.formats.arrays import read_arrays, write_arrays
from bids_app.inference import t_tests as classical_tests
from bids_app.inference.excursions import Effect, map_names
from bids_app.inputs.structures.series import Geometry
from bids_app.settings import ActivationSettings
from bids_app.version import __version__
from bids_app.workflows.request import Request
from bids_app.workflows.steps import Receipt


@dataclass(frozen=True, eq=False)
class Made:
    """One hemisphere's maps, N x V by statistic, on the mesh of the outputs."""

    subject: Subject
    maps: dict[str, np.ndarray]
    summary: dict[str, Any]


def made_from(
    effect: Effect | classical_tests.ClassicalEffect,
    subject: Subject,
    summary: dict[str, Any],
    geometry: Geometry,
    activation: ActivationSettings,
) -> Made:
    maps = {
        statistic: geometry.to_output(values, nearest=statistic not in ("effect", "variance"))
        for statistic, values in effect.maps(activation).items()
    }
    if isinstance(effect, classical_tests.ClassicalEffect):
        return Made(subject, maps, summary | {"DegreesOfFreedom": effect.dof})
    error = effect.monte_carlo_error(activation.alpha)
    return Made(subject, maps, summary | {"MonteCarloError": error})


def save_made(path: Path, hemi: str, made: Iterable[Made]) -> Receipt:
    arrays: dict[str, np.ndarray] = {}
    sets = []
    for index, one in enumerate(made):
        keys = {statistic: f"{index}_{statistic}" for statistic in one.maps}
        arrays |= {keys[statistic]: values for statistic, values in one.maps.items()}
        sets.append({"subject": asdict(one.subject), "summary": one.summary, "keys": keys})
    write_arrays(path, arrays)
    return Receipt.of(path, hemi=hemi, sets=sets)


def write_made(writer: MapWriter, upstream: Sequence[Receipt]) -> list[dict[str, Any]]:
    """Write the maps that the steps before saved, and return their entries for the record."""
    found: dict[tuple[str, ...], dict[str, tuple[Path, dict[str, Any]]]] = {}
    for receipt in upstream:
        for one in receipt.facts.get("sets", ()):
            key = tuple(one["subject"][name] for name in ("contrast", "method", "run", "term"))
            found.setdefault(key, {})[receipt.facts["hemi"]] = receipt.paths[0], one
    entries = []
    for sides in found.values():
        maps, summary = {}, {}
        for hemi, (path, one) in sides.items():
            stored = read_arrays(path, one["keys"].values())
            maps[hemi] = {statistic: stored[key] for statistic, key in one["keys"].items()}
            summary[hemi], subject = one["summary"], Subject(**one["subject"])
        meanings = classical_tests.MEANING if subject.method == "classical" else None
        entries.append(writer.add_set(subject, maps, summary, meanings))
    return entries


def begin_record(names: Names, request: Request, settings: Mapping[str, Any]) -> dict[str, Any]:
    """What the records of both levels share. ``settings`` are those of the series' fit."""
    model, activation = request.model, request.activation
    return {
        "FormatVersion": RECORD_VERSION,
        "SoftwareVersion": __version__,
        "Command": request.command,
        "Participant": names.participant,
        "Session": names.session,
        "Task": names.task,
        "Space": names.space,
        "Density": names.density,
        "Units": "percent signal change" if settings["Scaling"] else "data units",
        "MapNames": list(map_names(activation)),
        "Settings": {
            **settings,
            "Uncertainty": model.uncertainty,
            "Hyperprior": model.hyperprior,
            "Integration": model.integration,
            "Draws": model.draws,
            "Seed": model.seed,
            "Thresholds": list(activation.thresholds),
            "Alpha": activation.alpha,
            "Direction": activation.direction,
            "Classical": request.classical,
        },
    }
