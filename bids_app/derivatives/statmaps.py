"""Writing statistical maps and their sidecars, at either level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_app.derivatives.publish import Publication
from bids_app.derivatives.results import map_entities
from bids_app.formats.maps import CiftiLayout, gifti_bytes

_BY_THRESHOLD = ("ppm", "excursion", "active", "prevalence")
_BAYESIAN = {
    "effect": "The posterior mean of the contrast.",
    "variance": "The posterior variance of the contrast.",
    "ppm": "The posterior probability that the effect passes the threshold, for each vertex alone.",
    "excursion": "The joint excursion function: the posterior probability that this vertex and all "
    "likelier ones in its hemisphere pass the threshold.",
    "active": "1 in the largest set of a hemisphere whose vertices all pass the threshold with "
    "posterior probability 1 - alpha (alpha/2 a side for both directions). This is a posterior "
    "statement, not control of the family-wise error.",
    "prevalence": "Of the participants fitted at the vertex, the share who are active there.",
}
# What a sidecar repeats from the record, so that a map can travel alone.
_REPEATED = (
    "SoftwareVersion",
    "Command",
    "Sources",
    "Settings",
    "Regressors",
    "Paired",
    "Formula",
    "Design",
    "Terms",
    "RegressorPeaks",
    "Warnings",
)


@dataclass(frozen=True)
class Subject:
    """What a set of maps is about."""

    contrast: str
    expression: str
    weights: dict[str, float]
    method: str
    run: str = ""
    term: str | None = None


class MapWriter:
    """Adds maps to a publication: CIFTI on the axis of the file ``like``, or else GIFTI."""

    def __init__(self, publication: Publication, record: dict[str, Any], like: Path | None) -> None:
        self._publication, self._record = publication, record
        self._cifti = CiftiLayout(like) if like else None

    def add_set(
        self,
        subject: Subject,
        maps: Mapping[str, Mapping[str, np.ndarray]],
        summary: Mapping[str, dict[str, Any]],
        meanings: Mapping[str, str] | None = None,
    ) -> dict[str, Any]:
        """Write ``maps``, by hemisphere and statistic, and return their entry for the record."""
        entry = {
            "Contrast": subject.contrast,
            "Expression": subject.expression,
            "Weights": subject.weights,
            "Method": subject.method,
            "Run": subject.run,
            "Term": subject.term,
        }
        if meaning := self._record.get("Models", {}).get(subject.method):
            entry["Interpretation"] = meaning
        files = {}
        for statistic in next(iter(maps.values())):
            names = [f"{subject.contrast} {statistic}"]
            description = (_BAYESIAN | dict(meanings or {}))[statistic]
            files[statistic] = self.add_statistic(
                {hemi: values[statistic] for hemi, values in maps.items()},
                self._record["MapNames"] if statistic in _BY_THRESHOLD else names,
                {"Description": description, **entry, **self._units(statistic)},
                map_entities(subject.contrast, subject.term, statistic, subject.method),
                subject.run,
                summary,
            )
        return entry | {"Files": files, "Summary": dict(summary)}

    def add_statistic(
        self,
        values: Mapping[str, np.ndarray],
        map_names: Sequence[str],
        sidecar: dict[str, Any],
        entities: Mapping[str, str | None],
        run: str = "",
        summary: Mapping[str, dict[str, Any]] | None = None,
    ) -> dict[str, str]:
        """Write each hemisphere's N x V ``values``, and return the name of the file with each."""
        if self._cifti:
            parts = [("", list(values), "dscalar.nii", self._cifti.to_bytes(values, map_names))]
        else:
            parts = [
                (hemi, [hemi], "func.gii", gifti_bytes(maps, map_names, hemi))
                for hemi, maps in values.items()
            ]
        files: dict[str, str] = {}
        for entity, hemispheres, extension, content in parts:
            stem = self._publication.names.file("statmap", run, entity, **entities)
            files |= dict.fromkeys(hemispheres, f"{stem}.{extension}")
            self._publication.add(f"{stem}.{extension}", content)
            details = self._details(hemispheres, summary or {})
            self._publication.add_json(f"{stem}.json", sidecar | {"MapNames": map_names} | details)
        return files

    def _units(self, statistic: str) -> dict[str, str]:
        units = self._record["Units"]
        known = {"effect": units, "variance": f"({units})^2"}
        return {"Units": known[statistic]} if statistic in known else {}

    def _details(
        self, hemispheres: Sequence[str], summary: Mapping[str, dict[str, Any]]
    ) -> dict[str, Any]:
        details: dict[str, Any] = {}
        for hemi in hemispheres:
            mesh = self._record["Hemispheres"][hemi]["Mesh"]
            for key, value in {"Geometry": mesh, **summary.get(hemi, {})}.items():
                details.setdefault(key, {})[hemi] = value
        return details | {key: self._record[key] for key in _REPEATED if key in self._record}
