"""Taking an analysis's subcortex from volumes: its own, or those beside its GIFTI series."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from bids_app.errors import DataError, SurfbayesError
from bids_app.formats import limits
from bids_app.formats.images import (
    read_frames,
    read_grid,
    read_header,
)
from bids_app.geometry.lattice import Lattice, voxels_in_grid
from bids_app.geometry.structure import SUBCORTEX
from bids_app.geometry.weights import OUTSIDE_SCAN, typical_level
from bids_app.inputs.analysis import Analysis, Run, RunVolume
from bids_app.inputs.structures import labels
from bids_app.places import file_for

_FIRST_VOLUMES = 3  # enough to see how far a scan reaches


@dataclass(frozen=True)
class _Offer:
    """The runs as volumes of one space and resolution."""

    space: str
    paths: list[Path | None]  # by run
    segmentation: Path | None


def with_labelled_voxels(analysis: Analysis, own_labels: Path | None) -> Analysis:
    """The analysis with a subcortex in each run that can give one; else with a warning why not.

    Only the user's ``own_labels`` can be refused. Others that do not serve cost the subcortex.
    """
    offers = _offers(analysis)
    if own_labels:
        return _with_own_labels(analysis, offers, file_for(own_labels, analysis.participant))
    for offer in offers:
        if found := labels.default_labels(offer.space, offer.segmentation):
            try:
                return _of_volumes(analysis, offer, found)
            except SurfbayesError as error:
                return analysis.warned(f"Only the cortex is fitted. {error}")
    return analysis.warned(*(labels.no_labels_warning(offer.space) for offer in offers[:1]))


def _offers(analysis: Analysis) -> list[_Offer]:
    """Those that have the most runs come first."""
    offers: dict[tuple[str, str | None], _Offer] = {}
    for number, run in enumerate(analysis.runs):
        volumes = run.as_volumes
        if analysis.kind == "volume" and not volumes:
            volumes = (RunVolume(run.series[analysis.hemispheres[0]], analysis.space),)
        for own in volumes:
            empty = _Offer(own.space, [None] * len(analysis.runs), own.segmentation)
            offers.setdefault((own.space, own.resolution), empty).paths[number] = own.path
    return sorted(offers.values(), key=lambda offer: offer.paths.count(None))


def _with_own_labels(analysis: Analysis, offers: Sequence[_Offer], path: Path) -> Analysis:
    if not offers:
        return analysis.warned(
            "--subcortex-labels is not used, since no volumes lie beside the series."
        )
    fitting = [offer for offer in offers if labels.can_label(path, offer.space)]
    if not fitting:
        raise DataError(
            f"The labels {path} lie in {labels.named_space(path)}, by their name, but the volumes "
            f"of {analysis.name} in {offers[0].space}. Give labels in that space, or choose other "
            "volumes with --space."
        )
    offer = min(fitting, key=lambda offer: offer.space != labels.named_space(path))
    warnings = labels.check_owner(path, offer.space, analysis.participant)
    return _of_volumes(analysis.warned(*warnings), offer, path)


def _of_volumes(analysis: Analysis, offer: _Offer, label_file: Path) -> Analysis:
    """The subcortex lies on the grid that most runs have, and is fitted from those runs."""
    grids = {path: read_grid(path) for path in offer.paths if path}
    usual = max(grids, key=lambda path: sum(map(grids[path].matches, grids.values())))
    lattice = labels.read_labelled_lattice(label_file, grids[usual], offer.space)
    if not len(lattice.voxels):
        return analysis.warned(
            f"Only the cortex is fitted, since no structure of {label_file} lies within the field "
            f"of view of {usual}. If it should, check that both are in {offer.space}.",
        )
    runs, warnings = [], labels.other_space_warnings(label_file, offer.space)
    for run, path in zip(analysis.runs, offer.paths, strict=True):
        if obstacle := _obstacle(run, path, lattice, usual):
            warnings.append(f"The subcortex of {run.label or 'the run'} is left out: {obstacle}.")
            runs.append(run)
        else:
            assert path
            runs.append(replace(run, series=run.series | {SUBCORTEX: path}))
    analysis = replace(analysis, runs=tuple(runs)).warned(*warnings)
    if SUBCORTEX not in analysis.structures:
        return analysis
    note = f"The subcortex is taken from the volumes in {offer.space}, as {label_file} labels it."
    notes = (*analysis.notes, note)
    return replace(analysis, volume_space=offer.space, labels=label_file, notes=notes)


def _obstacle(run: Run, path: Path | None, lattice: Lattice, usual: Path) -> str | None:
    """Why a run's volumes cannot give the subcortex, if they cannot."""
    if path is None:
        return "it has no volume in that space"
    header, voxels = read_header(path), voxels_in_grid(lattice, read_grid(path))
    if header.volumes != run.volumes:
        return f"{path} has {header.volumes} volumes, and the surface series {run.volumes}"
    if np.mean(voxels >= 0) < 0.5:
        return f"{path} is on another grid than {usual.name}, and voxels are never interpolated"
    limits.check_series(header.volumes, len(voxels), path)
    with closing(read_frames(path)) as frames:
        sizes = np.max([np.abs(np.nan_to_num(own)) for own in islice(frames, _FIRST_VOLUMES)], 0)
    if sizes.any() and sizes[voxels[voxels >= 0]].max() <= OUTSIDE_SCAN * typical_level(sizes):
        return f"{path} has no signal there"
    return None
