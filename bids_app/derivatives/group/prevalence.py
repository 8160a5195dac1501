"""Prevalence: the share of the participants who are active at each location."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bids_app.derivatives.fingerprint import file_state
from bids_app.derivatives.group.cohorts import Member
from bids_app.derivatives.group.rows import Row, by_row, participants_of
from bids_app.derivatives.record import MapSet, ParticipantRecord
from bids_app.derivatives.results import read_result
from bids_app.derivatives.surfaces import read_geometry
from bids_app.design.contrasts import on_common_scale
from bids_app.errors import SurfbayesError
from bids_app.formats import bundles
from bids_app.formats.arrays import read_arrays, write_arrays
from bids_app.geometry.lattice import Lattice, to_voxels
from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import Contrast
from bids_app.group.models import fit_group_model
from bids_app.group.study import Participant, common_peaks, gather_study
from bids_app.inference.estimate import Outputs
from bids_app.inference.masks import SearchMask
from bids_app.inference.participant import participant_estimates
from bids_app.settings import ActivationSettings, ModelSettings
from bids_app.spatial.model import SpatialFit

_FEWEST_IN_BATCH, _MOST_BATCHES = 4, 16


@dataclass(frozen=True)
class Criteria:
    """What every participant is judged by, whatever their own maps were made with."""

    contrasts: tuple[Contrast, ...]  # as typed; they are brought to each participant's own scale
    model: ModelSettings
    activation: ActivationSettings
    structures: int  # how many the family-wise error is held over
    mask: SearchMask | None = None

    def of_row(self, row: Row, records: Sequence[ParticipantRecord]) -> Iterator[Contrast]:
        """The contrasts that a row has, on its own scale."""
        peaks = common_peaks(record.regressor_peaks for record in records)
        for typed in self.contrasts:
            forms = [
                _definition(record, typed.name) if typed.name in fit.contrasts else typed
                for fit, record in zip(row.fits, records, strict=True)
            ]
            if all(set(c.fields) <= set(r.fields) for c, r in zip(forms, records, strict=True)):
                yield on_common_scale(forms[0], peaks)

    def answered_by(
        self, records: Sequence[ParticipantRecord], contrast: Contrast
    ) -> MapSet | None:
        """A participant's own maps of a contrast, if they were judged in this way."""
        record, asked, own = records[0], self.activation, records[0].settings.activation
        if len(records) > 1 or record.common or record.settings.model != self.model:
            return None
        if replace(own, thresholds=asked.thresholds) != asked:
            return None
        if contrast.test != "F" and not set(asked.thresholds) <= set(own.thresholds):
            return None
        if len(record.structures) != self.structures and asked.fwer < 1:
            return None
        wanted = "bayesian", "", contrast.test, contrast.rows
        for maps in record.maps:
            rows = tuple(maps.weights_used) or maps.definition.rows
            if (maps.method, maps.run, maps.definition.test, rows) == wanted:
                return maps
        return None


def _definition(record: ParticipantRecord, name: str) -> Contrast:
    return next(maps.definition for maps in record.maps if maps.contrast == name)


def batches(
    rows: Sequence[Row], records: Sequence[ParticipantRecord], criteria: Criteria
) -> list[range]:
    """The numbers of the rows that each step should count.

    Reading maps is quick, so there is more than one step only where many must be drawn afresh.
    """
    costly = [
        number
        for number, (row, own) in enumerate(by_row(rows, records))
        if any(criteria.answered_by(own, c) is None for c in criteria.of_row(row, own))
    ]
    size = max(_FEWEST_IN_BATCH, -(-len(costly) // _MOST_BATCHES))
    starts = [0, *costly[size::size]]
    return [range(*ends) for ends in zip(starts, [*starts[1:], len(rows)], strict=True)]


@dataclass
class Counts:
    """By contrast, the rows that were counted, and 2 x levels x V sums: of active and of fitted."""

    rows: dict[str, list[str]] = field(default_factory=dict)
    sums: dict[str, np.ndarray] = field(default_factory=dict)

    def add(self, contrast: str, rows: Sequence[str], sums: np.ndarray) -> None:
        self.rows.setdefault(contrast, []).extend(rows)
        self.sums[contrast] = self.sums.get(contrast, 0) + sums

    def save(self, path: Path) -> None:
        arrays = {str(number): sums for number, sums in enumerate(self.sums.values())}
        write_arrays(path, bundles.pack(arrays | {"rows": list(self.rows.items())}))

    @classmethod
    def total(cls, paths: Sequence[Path]) -> "Counts":
        counts = cls()
        for stored in map(bundles.unpack, map(read_arrays, paths)):
            for number, (contrast, rows) in enumerate(stored["rows"]):
                counts.add(contrast, rows, stored[str(number)])
        return counts

    def outputs(self, contrasts: Sequence[Contrast], rows: Sequence[Row]) -> Iterator[Outputs]:
        for contrast in (contrast for contrast in contrasts if contrast.name in self.sums):
            (active, fitted), counted = self.sums[contrast.name], self.rows[contrast.name]
            shares = (active / np.where(fitted > 0, fitted, np.nan)).astype(np.float32)
            left_out = sorted({row.name for row in rows} - set(counted))
            summary = {"Participants": counted, "LeftOut": left_out}
            yield Outputs(contrast, "prevalence", None, {"prevalence": shares}, summary)


def count_active(
    rows: Sequence[Row],
    files: Sequence[tuple[str, str]],
    batch: Sequence[int],
    criteria: Criteria,
    structure: Structure,
) -> Counts:
    """Count the rows whose numbers are in ``batch``, on the output locations of ``structure``.

    ``files`` has the record and the stored fit of each of the rows' fits. A person counts once:
    where the rows are sessions, each has its share of them.
    """
    counts, sessions = Counts(), Counter(row.participant for row in rows)
    paired = list(by_row(rows, files))
    for row, own in (paired[number] for number in batch):
        for contrast, active in _active_maps(row, own, criteria, structure).items():
            sums = np.array([active == 1, np.isfinite(active)]) / sessions[row.participant]
            counts.add(contrast, [row.name], sums)
    return counts


def _active_maps(
    row: Row, files: Sequence[tuple[str, str]], criteria: Criteria, group: Structure
) -> dict[str, np.ndarray]:
    """The participant's own maps where they answer the question, and else new ones."""
    state = file_state(Path(files[0][0]))
    results = [read_result(Path(record)) for record, _ in files]
    contrasts = list(criteria.of_row(row, [result.record for result in results]))
    maps = {}
    with suppress(SurfbayesError, KeyError):
        written = dict(_written(results, contrasts, criteria, group.name))
        if file_state(results[0].path) == state:  # else another job has just replaced them
            maps = written
    lacking = [contrast for contrast in contrasts if contrast.name not in maps]
    if not lacking and not isinstance(group.shape, Lattice):
        return maps
    surface = results[0].record.for_group.structures[group.name].surface
    own = read_geometry(results[0].file(surface)).structure
    if lacking:
        (participant,) = participants_of([row], [fit for _, fit in files])
        maps |= _drawn(participant, lacking, criteria, own, group)
    if isinstance(own.shape, Lattice) and isinstance(group.shape, Lattice):
        return {name: to_voxels(values, own.shape, group.shape) for name, values in maps.items()}
    return maps


def _written(
    results: Sequence[Member], contrasts: Sequence[Contrast], criteria: Criteria, structure: str
) -> Iterator[tuple[str, np.ndarray]]:
    levels = results[0].record.settings.activation.levels
    for contrast in contrasts:
        maps = criteria.answered_by([result.record for result in results], contrast)
        if maps and (criteria.mask is None or _has_mask(results[0], maps, criteria.mask)):
            active = results[0].read(maps, "active", structure)
            if contrast.test != "F":
                active = active[[levels.index(level) for level in criteria.activation.levels]]
            yield contrast.name, active


def _has_mask(result: Member, maps: MapSet, mask: SearchMask) -> bool:
    """The same words may have named other locations when the participant's maps were made."""
    searched = result.read_all(maps, "mask")
    return searched.keys() == mask.locations.keys() and all(
        np.all(np.isnan(own) | (own == mask.locations[name])) for name, own in searched.items()
    )


def _drawn(
    participant: Participant[SpatialFit],
    contrasts: Sequence[Contrast],
    criteria: Criteria,
    structure: Structure,
    group: Structure,
) -> Mapping[str, np.ndarray]:
    first, *others = participant.sessions
    if others:  # the joint model of one participant gives the sessions' difference or mean
        study = gather_study([participant])
        estimates = fit_group_model(study, "joint", contrasts, None, None, criteria.model)
    else:
        estimates = participant_estimates(participant.load(first).under(criteria.model), contrasts)
    maps, structures, inside = {}, criteria.structures, None
    if criteria.mask:
        structures, inside = criteria.mask.structures, criteria.mask.locations[group.name]
        if isinstance(structure.shape, Lattice) and isinstance(group.shape, Lattice):
            inside = to_voxels(inside.astype(float), group.shape, structure.shape) == 1
    for estimate in estimates:
        found, _ = estimate.output_maps(structure, criteria.activation, structures, inside)
        maps[estimate.contrast.name] = found["active"]
    return maps
