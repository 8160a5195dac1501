"""What --denoise did: the curve that chose the components, where they came from, and their cost."""

from collections.abc import Iterator, Sequence

import numpy as np
from markupsafe import Markup
from scipy.spatial import KDTree

from bids_app.derivatives.designs import load_design
from bids_app.derivatives.record import ParticipantRecord
from bids_app.design.denoise import Denoising
from bids_app.geometry.structure import SUBCORTEX
from bids_app.glm import components
from bids_app.reports import colours
from bids_app.reports.figures import values_figure
from bids_app.reports.methods_data import span
from bids_app.reports.page import Guard, Section, render
from bids_app.reports.source import Source
from bids_app.reports.timing import line_plot

COLUMN = "noise_component_"  # how the design's columns of components begin


def noise_component_sections(guard: Guard, source: Source) -> Iterator[Section]:
    found = None if source.is_group else source.record.denoising
    if found is None:
        return
    quiet = Markup()
    # The sampled places are on the mesh of the fit, which only a midthickness shares with the maps.
    if found.components and source.record.settings.geometry == "midthickness":
        quiet = guard.figure("the quiet locations", _quiet_figure, source)
    context = {"found": found, "curve": _curve(found), "quiet": quiet, "unit": source.unit}
    yield Section("Noise components", render("noise_components", **context))


def _curve(found: Denoising) -> dict | None:
    if len(found.numbers) < 2:
        return None
    limits = 0, colours.round_up(max(found.errors))
    step = 5 if max(found.numbers) > 7 else 1
    return line_plot(found.numbers, {"fitted": found.errors}, limits, found.components, step, 360)


def _quiet_figure(source: Source) -> Markup:
    """Only a sample of the locations was judged, so each is drawn as the nearest of those."""
    sampled = load_design(source.result.file(source.record.design)).quiet
    assert sampled is not None
    tree, shares = KDTree(sampled[:, :3]), {}
    for name in source.record.structures:
        if name == SUBCORTEX:
            points = source.slices.lattice.points
        else:
            points = source.anatomies[name].midthickness.vertices
        loud = 100 * (1 - sampled[tree.query(points)[1], 3])
        shares[name] = np.where(source.result.diagnostics(name)["mask"], loud, np.nan)
    words = {"title": "Quiet locations (grey)", "units": "% of the runs in which it was not quiet"}
    return values_figure(source.tiles(), shares, colours.share_scale(), ends=False, **words)


def noise_component_sentence(records: Sequence[ParticipantRecord]) -> str:
    found = [record.denoising for record in records if record.denoising]
    if not found:
        return ""
    counts = [record.denoising.components if record.denoising else 0 for record in records]
    if not any(counts):
        return "Held-out runs showed no gain from noise components, so none were included."
    text = (
        f"It also included {span(counts)} noise component{'s' if max(counts) > 1 else ''}, from a "
        f"principal component analysis of the series, smoothed by {components.FWHM:g} mm, at the "
        "locations where the task explained nothing"
    )
    chosen = "; their number was chosen by how well the effects predicted held-out runs"
    return f"{text}{chosen if any(own.numbers for own in found) else ''}."
