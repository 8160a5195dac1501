"""The check of alignment: the sampled surfaces and the labels, over the mean volume."""

import base64
import io
from collections.abc import Iterator

import numpy as np
from markupsafe import Markup
from PIL import Image, ImageDraw

from bids_app.derivatives.alignment import ALIGNMENT, read_alignment
from bids_app.geometry.cuts import Cut
from bids_app.reports.colours import css
from bids_app.reports.page import Guard, Section, render, short
from bids_app.reports.source import Source

_WIDTH = 420  # pixels, at most
_WHITE, _PIAL, _LABELS = (86, 180, 233), (213, 94, 0), (240, 228, 66)
_ENDS = (("P", "A"), ("L", "R"), ("L", "R"))  # of a cut across x, y and z


def alignment_sections(guard: Guard, source: Source) -> Iterator[Section]:
    if source.record.names.file(ALIGNMENT) in source.record.files:
        yield Section("Alignment", guard.figure("the alignment", alignment_figure, source))


def alignment_figure(source: Source) -> Markup:
    alignment = read_alignment(source.result.file(source.record.names.file(ALIGNMENT)))
    cuts = alignment.cuts
    values = np.concatenate([cut.image.ravel() for cut in cuts])
    brightest = float(np.percentile(values[values > 0], 99)) if (values > 0).any() else 1.0
    zoom = max(1, _WIDTH // max(cut.image.shape[1] for cut in cuts))
    legend: dict[str, str] = {}
    if any(len(cut.white) for cut in cuts):
        legend |= {"white surface": css(_WHITE), "pial surface": css(_PIAL)}
    if any((cut.parts >= 0).any() for cut in cuts):
        legend["subcortical structures"] = css(_LABELS)
    images = [
        {
            "source": _data_url(draw_cut(cut, brightest, zoom)),
            "label": f"{'xyz'[cut.axis]} = {short(cut.position)}",
            "ends": _ENDS[cut.axis],
        }
        for cut in cuts
    ]
    distance = None if alignment.shift is None else float(np.linalg.norm(alignment.shift))
    return render("alignment", alignment=alignment, distance=distance, images=images, legend=legend)


def draw_cut(cut: Cut, brightest: float, zoom: int) -> Image.Image:
    """The cut in grey, up to ``brightest``, with ``zoom`` pixels along each side of a voxel."""
    grey, parts = (own.repeat(zoom, 0).repeat(zoom, 1) for own in (cut.image, cut.parts))
    pixels = np.dstack([(255 * grey / brightest).clip(0, 255)] * 3).astype(np.uint8)
    beside = [np.roll(parts, step, axis) for step in (1, -1) for axis in (0, 1)]
    pixels[parts > np.min(beside, axis=0)] = _LABELS
    image = Image.fromarray(pixels)
    pen = ImageDraw.Draw(image)
    for lines, colour in ((cut.white, _WHITE), (cut.pial, _PIAL)):
        for ends in (zoom * (lines.astype(float) + 0.5)).reshape(-1, 4).tolist():
            pen.line(ends, colour)
    return image


def _data_url(image: Image.Image) -> str:
    file = io.BytesIO()
    image.save(file, "PNG")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
