"""Writing statistical maps, their tables and their sidecars, at either level."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_app.derivatives.meanings import meaning
from bids_app.derivatives.names import map_entities
from bids_app.derivatives.publish import Publication
from bids_app.derivatives.record import (
    GroupRecord,
    MapSet,
    Record,
    Summary,
    from_plain,
    to_plain,
)
from bids_app.derivatives.tables import describe_columns, table_bytes
from bids_app.derivatives.volumes import VolumeMaps
from bids_app.derivatives.workbench import palette_for
from bids_app.formats.maps import CiftiLayout, gifti_bytes
from bids_app.geometry.structure import SUBCORTEX
from bids_app.glm.contrasts import Contrast
from bids_app.inference.estimate import Outputs
from bids_app.inference.tables import ANY_EFFECT, join_structures
from bids_app.inputs.analysis import Analysis

logger = logging.getLogger(__name__)

_BY_LEVEL = ("ppm", "excursion", "active", "prevalence")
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
    "FTerms",
    "RegressorPeaks",
    "Warnings",
)


class MapWriter:
    """Adds maps to a publication: CIFTI on the axis of the file ``like``, or else GIFTI.

    ``structure_files`` and a participant's ``analysis`` say where the structures lie. With them,
    the subcortex beside GIFTI is written as NIfTI, and so is whatever --nifti asks for.
    """

    def __init__(
        self,
        publication: Publication,
        record: Record,
        like: Path | None,
        structure_files: Mapping[str, Path | str] | None = None,
        analysis: Analysis | None = None,
    ) -> None:
        self._publication, self._record = publication, record
        self._volumes = VolumeMaps(publication.folder, record, structure_files or {}, analysis)
        for warning in self._volumes.warnings:
            logger.warning("%s", warning)
            record.warnings.append(warning)
        self._cifti = CiftiLayout(like) if like else None
        self._repeated = {key: value for key, value in to_plain(record).items() if key in _REPEATED}

    def add_sets(
        self, typed: Iterable[Contrast], found: Iterable[tuple[str, Mapping[str, Outputs]]]
    ) -> list[MapSet]:
        """Write outputs, given by run and structure, and return their entries for the record.

        ``typed`` are the contrasts as users gave them, before they were brought to one scale.
        """
        by_name = {contrast.name: contrast for contrast in typed}
        return [self._add_set(by_name, outputs, run) for run, outputs in found]

    def _add_set(
        self, typed: Mapping[str, Contrast], outputs: Mapping[str, Outputs], run: str
    ) -> MapSet:
        first = next(iter(outputs.values()))
        maps = MapSet.of(typed[first.contrast.name], first.method, run, first.term)
        maps.weights_used = list(first.contrast.rows)
        if isinstance(self._record, GroupRecord):
            maps.interpretation = self._record.models.get(maps.method, "")
        about = to_plain(maps)
        maps.summary = {name: from_plain(own.summary, Summary) for name, own in outputs.items()}
        for statistic in first.maps:
            description = meaning(statistic, maps.method, first.maps)
            maps.files[statistic], volumes = self._add_statistic(
                {name: own.maps[statistic] for name, own in outputs.items()},
                self._row_names(first, statistic),
                {"Description": description, **about, **self._units(statistic)},
                map_entities(maps.contrast, maps.term, statistic, maps.method),
                run,
                maps.summary,
            )
            maps.volumes += volumes
        tables, levels = [own.tables for own in outputs.values()], self._row_names(first, "active")
        for kind, table in join_structures(tables, levels).items():
            if kind == "regions":
                self._volumes.mark_regions(table, {name: own.maps for name, own in outputs.items()})
            self.add_table(maps, kind, table)
        if parcels := [own["parcels"] for own in tables if "parcels" in own]:
            self.add_table(maps, "parcels", pd.concat(parcels, ignore_index=True))
        return maps

    def add_statistic(
        self,
        values: Mapping[str, np.ndarray],
        map_names: Sequence[str],
        sidecar: dict[str, Any],
        entities: Mapping[str, str | None],
    ) -> dict[str, str]:
        """Write each structure's N x V ``values``, of no contrast, and return the file of each."""
        return self._add_statistic(values, map_names, sidecar, entities, "", {})[0]

    def _add_statistic(
        self,
        values: Mapping[str, np.ndarray],
        map_names: Sequence[str],
        sidecar: dict[str, Any],
        entities: Mapping[str, str | None],
        run: str,
        summary: Mapping[str, Summary],
    ) -> tuple[dict[str, str], list[str]]:
        """The name of the file that each structure is read from, and those of any NIfTI files."""
        statistic, method = str(entities["stat"]), sidecar.get("Method", "")
        palette = palette_for(statistic, method, values.values(), self._record.settings)
        names = self._publication.names
        files, volumes = {}, []

        def add(stem: str, extension: str, structures: Sequence[str], content: bytes) -> str:
            details = self._details(structures, summary)
            self._publication.add_json(f"{stem}.json", sidecar | {"MapNames": map_names} | details)
            return self._publication.add(f"{stem}.{extension}", content)

        if self._cifti:
            content = self._cifti.to_bytes(values, map_names, palette)
            stem = names.file("statmap", run, "", **entities)
            files = dict.fromkeys(values, add(stem, "dscalar.nii", list(values), content))
        else:
            for hemi in (name for name in values if name != SUBCORTEX):
                content = gifti_bytes(values[hemi], map_names, hemi, palette)
                stem = names.file("statmap", run, hemi, **entities)
                files[hemi] = add(stem, "func.gii", [hemi], content)
        for volume in self._volumes.files(values, run, entities):
            volumes.append(add(volume.stem, "nii.gz", volume.structures, volume.content))
            if SUBCORTEX in volume.structures:
                files.setdefault(SUBCORTEX, volumes[-1])
        return files, volumes

    def add_table(self, maps: MapSet, kind: str, table: pd.DataFrame) -> None:
        """Write a table of some maps, and list it in their entry."""
        table.insert(0, "contrast", maps.contrast)
        entities = map_entities(maps.contrast, maps.term, None, maps.method)
        stem = self._publication.names.file(kind, maps.run, "", **entities)
        maps.tables[kind] = self._publication.add(f"{stem}.tsv", table_bytes(table, kind))
        self._publication.add_json(
            f"{stem}.json", describe_columns(table, self._record.units, kind)
        )

    def _row_names(self, outputs: Outputs, statistic: str) -> list[str]:
        name = f"{outputs.contrast.name} {statistic}"
        is_f_test = "F" in outputs.maps or outputs.contrast.test == "F"
        if statistic in _BY_LEVEL:
            return [ANY_EFFECT] if is_f_test else self._record.map_names
        if statistic == "fwer" and outputs.method != "classical" and not is_f_test:
            signs = self._record.settings.activation.signs
            return [f"{name} {'positive' if sign > 0 else 'negative'}" for sign in signs]
        return [name]

    def _units(self, statistic: str) -> dict[str, str]:
        units = self._record.units
        known = {"effect": units, "variance": f"({units})^2"}
        return {"Units": known[statistic]} if statistic in known else {}

    def _details(self, structures: Sequence[str], summary: Mapping[str, Summary]) -> dict[str, Any]:
        details: dict[str, Any] = {}
        for name in structures:
            own = to_plain(summary[name]) if name in summary else {}
            for key, value in {"Geometry": self._record.structures[name].mesh, **own}.items():
                details.setdefault(key, {})[name] = value
        return details | self._repeated
