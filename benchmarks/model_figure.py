"""Draw docs/images/smoothing.png: one real run unsmoothed, smoothed, and by surfbayes.

python -m benchmarks.model_figure docs/images/smoothing.png
"""

import io
import sys

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.comparison import MSC, data_folder, effect_of, real_recordings
from bids_app.geometry.inflation import inflate
from bids_app.inference.posterior import draw_posterior
from bids_app.reports import colours
from bids_app.reports.raster import FROM_LEFT, rasterise

CONTRAST = "RHand"


def main():
    run = real_recordings(data_folder() / MSC)[0]
    models = {
        "Each vertex alone": run.classical(0),
        "Smoothed by 6 mm": run.classical(),
        "surfbayes": draw_posterior(run.bayesian()),
    }
    maps = {name: effect_of(model, CONTRAST).mean for name, model in models.items()}
    view = rasterise(inflate(run.mesh), FROM_LEFT, 700, 500)
    scale = colours.effect_scale([maps["surfbayes"]])
    figure = Figure(figsize=(10, 2.6), dpi=110, layout="constrained")
    axes = figure.subplots(1, len(maps))
    for axis, (name, values) in zip(axes, maps.items(), strict=True):
        axis.imshow(view.picture(scale.paint(view.sample(values), np.array(colours.CORTEX))))
        axis.set_title(name)
        axis.set_axis_off()
    key = ScalarMappable(Normalize(scale.low, scale.high), ListedColormap(scale.bar() / 255))
    figure.colorbar(key, ax=list(axes), shrink=0.7, extend="both", label="% signal change")
    figure.savefig(picture := io.BytesIO())
    Image.open(picture).convert("RGB").save(sys.argv[1], optimize=True)


if __name__ == "__main__":
    main()
