"""The ``surfbayes-figure`` command: one map as a figure at print size."""

import argparse
import math
import sys
from collections.abc import Sequence
from dataclasses import replace

from bids_app.cli.environment import job_environment
from bids_app.cli.parser import Parser, absolute_path
from bids_app.errors import SurfbayesError, UsageError, shown_exit_code
from bids_app.wording import listed

_FORMATS = (".png", ".pdf", ".svg")


def _size(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of 0 or more")
    return value


def build_parser() -> Parser:
    parser = Parser(
        prog="surfbayes-figure",
        description="Draw a map at print size: 180 mm wide, at 300 dots an inch. A map of "
        "surfbayes is drawn on its own surfaces, with what is active outlined.",
    )
    add = parser.add_argument
    add("statmap", type=absolute_path, metavar="STATMAP", help="a CIFTI, GIFTI or NIfTI file")
    add("out", type=absolute_path, metavar="OUT", help="a .png, .pdf or .svg file to write")
    add(
        "--views",
        nargs="+",
        metavar="VIEW",
        help="of the cortex: lateral, medial, ventral, dorsal, anterior, posterior; of voxels: "
        "axial, coronal, sagittal (default: lateral medial ventral axial)",
    )
    add("--vmax", type=_size, metavar="X", help="where the colours end (default: from the map)")
    add(
        "--threshold",
        type=_size,
        metavar="X",
        help="leave values nearer to zero than X clear; on an effect, outline what is active at X",
    )
    add("--map", metavar="MAP", help="which of the file's maps: its number from 1, or its name")
    add("--title", metavar="TEXT", help="in place of the map's name; '' for none")
    add("--units", metavar="TEXT", help="the colour bar's label (default: the map's own units)")
    add("--no-outline", action="store_true", help="outline neither what is active nor a mask")
    add(
        "--surface",
        type=absolute_path,
        nargs="+",
        default=(),
        metavar="MESH",
        help="each hemisphere's midthickness, for another program's map on no standard mesh",
    )
    add(
        "--space",
        choices=("fsLR", "fsaverage"),
        help="the mesh of another program's map, where neither its name nor its size tells",
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    try:
        args = build_parser().parse_args(argv)
        with job_environment(args.out.parent, leave_nothing=True):
            _draw(args)
    except (SurfbayesError, KeyboardInterrupt) as error:
        return shown_exit_code(error)
    return 0


def _draw(args: argparse.Namespace) -> None:
    if args.out.suffix.lower() not in _FORMATS:
        raise UsageError(f"{args.out} must end in {listed(_FORMATS, 'or')}.")
    if args.vmax == 0:
        raise UsageError("--vmax must be above 0.")
    from bids_app.reports.map_files import read_drawing
    from bids_app.reports.other_maps import Choices
    from bids_app.reports.plot import save

    choices = Choices(args.map, args.vmax, args.threshold, args.surface, args.space)
    drawing, brain = read_drawing(args.statmap, choices)
    if args.title is not None:
        drawing = replace(drawing, title=args.title)
    if args.units is not None:
        if not drawing.bar:
            raise UsageError("This map has no colour bar. Leave out --units.")
        drawing = replace(drawing, bar=replace(drawing.bar, units=args.units))
    if args.no_outline:
        drawing = replace(drawing, outlined={}, searched={})
    save(drawing, brain.rows(args.views), args.out)


if __name__ == "__main__":
    sys.exit(main())
