"""Draw docs/images/motor.png from the results of the Midnight Scan Club's motor runs.

python -m benchmarks.motor_figure OUTPUT_DIR docs/images/motor.png
"""

import argparse
import io
from pathlib import Path

from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from bids_app.derivatives.results import find_results
from bids_app.reports import colours, cortex, figures
from bids_app.reports.source import Source

PANELS = (
    ("Tongue", "Tongue", "Left lateral"),
    ("RHand", "Right hand", "Left lateral"),
    ("RFoot", "Right foot", "Left medial"),
)


def draw(source: Source) -> Figure:
    sets = {m.contrast: m for m in source.result.maps if m.method == "bayesian"}
    tiles = {tile.label: tile for tile in cortex.make_tiles(source.anatomies, 900)}
    scale = colours.effect_scale([source.effect(sets["RHand"])["L"]])
    layers = figures.nested_layers(source.levels)

    figure = Figure(figsize=(10, 4.3), dpi=110)
    figure.subplots_adjust(0.005, 0.01, 0.98, 0.92, wspace=0.02, hspace=0.04)
    axes = figure.subplots(2, 4, width_ratios=[1, 1, 1, 0.5])
    for column, (contrast, title, view) in enumerate(PANELS):
        maps, tile = sets[contrast], tiles[view]
        axes[0, column].set_title(f"{title} ({view.lower()})")
        axes[0, column].imshow(figures.paint_values(tile, source.effect(maps)["L"], scale))
        axes[1, column].imshow(figures.paint_sets(tile, source.read(maps, "active")["L"], layers))
    for axis in axes.flat:
        axis.set_axis_off()
    key = ScalarMappable(Normalize(scale.low, scale.high), ListedColormap(scale.bar() / 255))
    bar = axes[0, 3].inset_axes((0.15, 0.1, 0.13, 0.8))
    figure.colorbar(key, cax=bar, extend="both", label="Effect\n(% signal change)")
    patches = [Patch(color=c / 255, label=f"{source.levels[row].name}%") for row, c in layers]
    title = f"Active, with joint\nprobability {1 - source.activation.alpha:g}"
    axes[1, 3].legend(handles=patches[::-1], title=title, loc="center left", frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output_dir", type=Path)
    parser.add_argument("picture", type=Path)
    arguments = parser.parse_args()
    (result,) = find_results(arguments.output_dir, "MSC01")
    picture = io.BytesIO()
    draw(Source(result, "")).savefig(picture)
    # Without the alpha channel the file is smaller.
    Image.open(picture).convert("RGB").save(arguments.picture, optimize=True)


if __name__ == "__main__":
    main()
