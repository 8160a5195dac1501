"""A group's regions of interest and parcels, from its participants' stored fits."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from msgspec import structs

from bids_app.derivatives.fingerprint import fingerprint
from bids_app.derivatives.group.compatibility import unchanged_members
from bids_app.derivatives.group.rows import Row, by_row
from bids_app.derivatives.record import GroupRecord, RoiRecord
from bids_app.derivatives.results import Result
from bids_app.derivatives.rois.definitions import definitions_of
from bids_app.derivatives.rois.group_courses import group_courses
from bids_app.derivatives.rois.members import Member, MemberRegions
from bids_app.derivatives.rois.parcels import lacking_parcels, maps_parcels
from bids_app.derivatives.rois.participant import region_rows
from bids_app.derivatives.rois.publish import Additions, Measured, is_current
from bids_app.derivatives.surfaces import read_geometry
from bids_app.design.group_designs import GroupDesign
from bids_app.errors import DataError
from bids_app.glm.contrasts import Contrast
from bids_app.group.contrasts import GroupContrast, group_contrast
from bids_app.group.mixed_effects import LEAST_COVERAGE
from bids_app.group.roi_terms import term_means
from bids_app.inference.intervals import Means
from bids_app.inputs.structures.atlases import find_atlas
from bids_app.inputs.structures.geometry import Geometry
from bids_app.inputs.structures.places import Locator

log = logging.getLogger(__name__)

MEAN = "mean"  # what tables call the term that is the plain mean

ByContrast = dict[str, Means]  # a fit's means, for each contrast whose conditions it has


@dataclass(frozen=True, eq=False)
class GroupRois:
    """What is to be measured in one group analysis, once its maps are published."""

    output_dir: Path
    bids_dir: Path
    entry: RoiRecord | None  # None if it has only parcels
    is_inherited: bool  # whether the regions are the participants' own
    rows: tuple[Row, ...]
    design: GroupDesign
    contrasts: tuple[Contrast, ...]  # on the group's scale

    def measure(self, result: Result[GroupRecord]) -> Additions:
        """All that the published analysis lacks."""
        record, additions = result.record, Additions()
        fits = [fit for row in self.rows for fit in row.fits]
        members = [
            Member(own, fit, record.regressor_peaks, self.output_dir)
            for own, fit in zip(unchanged_members(record, record.sources), fits, strict=True)
        ]
        job = self._with_earlier(record)
        if self.entry:
            additions.measured = job._regions(result, members, self.entry)
        if lacking_parcels(record):
            job._add_parcels(result, members, additions)
        return additions

    def _with_earlier(self, record: GroupRecord) -> "GroupRois":
        """With the t contrasts and terms of all the record's maps, those of earlier jobs too."""
        contrasts = {own.name: own for own in self.contrasts if own.test == "t"}
        for maps in record.maps:
            if maps.weights and maps.method != "prevalence":
                earlier = Contrast(maps.contrast, maps.expression, tuple(maps.weights_used))
                contrasts.setdefault(maps.contrast, earlier)
        terms = dict(self.design.terms)
        if not self.design.parts:
            terms |= {name: np.array(weights) for name, weights in record.terms.items()}
        design = replace(self.design, terms=terms)
        return replace(self, contrasts=tuple(contrasts.values()), design=design)

    def _regions(
        self, result: Result[GroupRecord], members: Sequence[Member], entry: RoiRecord
    ) -> Measured | None:
        record, definitions = result.record, definitions_of(entry)
        each = [member.definitions(definitions, self.is_inherited) for member in members]
        states = [member.states(own) for member, own in zip(members, each, strict=True)]
        key = fingerprint(entry, record.fingerprints.shared, self.design, self.contrasts, states)
        if is_current(result, key):
            return None
        geometries = _geometries(result)
        found = []
        shares = {
            n: np.zeros((len(definitions), g.structure.output.size)) for n, g in geometries.items()
        }
        for member, own in zip(members, each, strict=True):
            regions, maps = member.measure(own, self.contrasts, geometries, self.bids_dir)
            found.append(regions)
            for name in shares:
                shares[name] += maps[name] / len(members)
        tables = {
            "rois": self._table(found, entry),
            "participants": _participants_table(members, found, entry.negligible),
            "timecourses": group_courses(self.rows, self.design, [own.courses for own in found]),
        }
        return Measured(structs.replace(entry, fingerprint=key, tables={}), tables, shares)

    def _table(self, found: Sequence[MemberRegions], entry: RoiRecord) -> pd.DataFrame:
        sizes = {}
        for name in entry.places:
            sizes[name] = round(
                np.median([own.sizes[name] for own in found if own.sizes[name]] or 0)
            )
        tables = []
        for group, rows in self._regressions([own.means for own in found]):
            for term in group.terms:
                means = term_means(rows, group, term)
                tables.append(region_rows(group.contrast.name, sizes, means, entry.negligible))
                tables[-1].insert(1, "term", term or MEAN)
        if not tables:
            return pd.DataFrame()
        table = pd.concat(tables, ignore_index=True)
        if entry.negligible:
            self._warn_of_slopes(entry.negligible)
        for name in table.loc[table["effect"].isna(), "roi"].unique():
            log.warning(
                "Some of the group's effects in the region %r are n/a. They need it to be measured "
                "in %d%% of the participants, and in two more than the design has columns.",
                name,
                100 * LEAST_COVERAGE,
            )
        return table

    def _warn_of_slopes(self, negligible: float) -> None:
        """A slope is per unit, so any effect is negligible in units that are small enough."""
        for design in self.design.regressions:
            is_number = (design.matrix.nunique() > 3) | design.matrix.columns.isin(design.centres)
            for term, weights in design.terms.items():
                columns = np.flatnonzero(is_number.to_numpy() & (weights != 0))
                if term is None or len(columns) != 1:
                    continue
                steps = np.ptp(design.matrix.to_numpy(float)[:, columns]) / abs(weights[columns[0]])
                if steps > 2:
                    log.warning(
                        "The term %r is a slope, and --negligible holds for one step of it. Your "
                        "participants span %.3g steps, over which a negligible slope adds up to "
                        "%.3g. Set the step that matters with --group-contrast, as in 'decade=10 * "
                        "age'.",
                        *(term, steps, steps * negligible),
                    )

    def _regressions(
        self, fits: Sequence[ByContrast], model: str = "classical"
    ) -> Iterator[tuple[GroupContrast, list[Means]]]:
        """Each contrast of each regression, with the means of the rows that have it.

        By default the people must be as many as for a classical test, which this is.
        """
        for contrast in self.contrasts:
            means = {
                row.name: Means.weighted_sum(
                    [one[contrast.name] for one in own], [fit.weight for fit in row.fits]
                )
                for row, own in by_row(self.rows, fits)
                if all(contrast.name in one for one in own)
            }
            for design in self.design.regressions:
                if design.contrasts and contrast.name not in design.contrasts:
                    continue
                names = list(design.matrix.index)
                having = [number for number, name in enumerate(names) if name in means]
                arguments = names, having, design.matrix, design.terms, design.dependence
                try:
                    group = group_contrast(model, contrast, *arguments)
                except DataError:
                    log.warning(
                        "Too few participants have the contrast %r for the design, so it has no "
                        "group effect in regions or parcels.",
                        contrast.name,
                    )
                else:
                    yield group, [means[names[number]] for number in having]

    def _add_parcels(
        self, result: Result[GroupRecord], members: Sequence[Member], additions: Additions
    ) -> None:
        record, geometries = result.record, _geometries(result)
        outputs = {name: geometry.structure.output for name, geometry in geometries.items()}
        sizes = {name: output.size for name, output in outputs.items()}
        files = find_atlas(record.settings.atlas, record.space, record.density, sizes)
        atlases = Locator(geometries, files).atlases
        found = [member.parcel_means(self.contrasts, atlases, outputs) for member in members]
        lacking = lacking_parcels(record)
        for method in dict.fromkeys(maps.method for maps in lacking):
            means: dict[tuple[str, str | None], dict[str, Means]] = {}
            for name in atlases:
                for group, rows in self._regressions([own[name] for own in found], method):
                    for term in group.terms:
                        own = means.setdefault((group.contrast.name, term), {})
                        own[name] = term_means(rows, group, term, method)
            for maps in (maps for maps in lacking if maps.method == method):
                own = means.get((maps.contrast, maps.term), {})
                if (table := maps_parcels(result, maps, outputs, atlases, own)) is not None:
                    additions.parcels.append((maps, table))


def _geometries(result: Result[GroupRecord]) -> dict[str, Geometry]:
    entries = result.record.structures.items()
    return {name: read_geometry(result.file(entry.surface)) for name, entry in entries}


def _participants_table(
    members: Sequence[Member], found: Sequence[MemberRegions], negligible: float | None
) -> pd.DataFrame:
    tables = []
    for member, own in zip(members, found, strict=True):
        for contrast, means in own.means.items():
            tables.append(region_rows(contrast, own.sizes, means, negligible))
            tables[-1].insert(0, "participant_id", f"sub-{member.record.participant}")
            tables[-1].insert(1, "session", member.record.session)
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
