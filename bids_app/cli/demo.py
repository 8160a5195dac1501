"""The ``surfbayes-demo`` command: simulate a small study, and run both levels on it."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bids_app.cli import main as surfbayes
from bids_app.cli.environment import job_environment
from bids_app.cli.parser import Parser
from bids_app.cli.values import absolute_path
from bids_app.derivatives.dataset import DEMO_NAME
from bids_app.errors import OutputError, SurfbayesError, UsageError, shown_exit_code

PARTICIPANTS = 5
_CIFTI_SERIES = "derivatives/simulation/sub-01/func/*.dtseries.nii"
_OPTIONS = (
    "--contrast=rightVsLeft=right hand - left hand",
    "--f-contrast=eitherHand=left hand; right hand",
    "--classical",
    "--roi=left hand area=sphere(-38, -22, 56, 8)",
    "--roi=right hand area=sphere(38, -22, 56, 8)",
    "--negligible=0.3",
)
_WHOLE_BRAIN_OPTIONS = (
    "--roi=left putamen=PUTAMEN_LEFT",
    "--conjunction=rightOnly=right hand; rightVsLeft",
    "--nifti",
)
_GROUP_OPTIONS = ("--group-formula=1 + group", "--group-contrast=difference=control - patient")


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        prog="surfbayes-demo",
        description="Simulate a small study of hand movements, and analyse it at both levels.",
    )
    parser.add_argument("dir", type=absolute_path, metavar="DIR", help="a new or empty folder")
    parser.add_argument("--simulate-only", action="store_true", help="only write the study")
    parser.add_argument(
        "--two-groups",
        action="store_true",
        help="simulate patients and controls, as CIFTI with a subcortex, and compare them",
    )
    try:
        args = parser.parse_args(argv)
        folder, output_dir = args.dir, args.dir / "derivatives" / "surfbayes"
        _simulate(folder, output_dir, args.two_groups)
    except (SurfbayesError, KeyboardInterrupt) as error:
        return shown_exit_code(error)
    if args.simulate_only:
        return 0
    options = [*_OPTIONS, *(_WHOLE_BRAIN_OPTIONS if args.two_groups else ())]
    for level in (["participant"], ["group", *(_GROUP_OPTIONS if args.two_groups else ())]):
        if code := surfbayes.main([str(folder), str(output_dir), *level, *options]):
            return code
    print(f"\nThe study is in {folder}. Open these reports in a browser:")
    for report in sorted(output_dir.glob("*.html")):
        print(f"  {report}")
    return 0


def _simulate(folder: Path, output_dir: Path, two_groups: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise OutputError(f"{folder} is a file. Name a new or empty folder.")
    if folder.exists() and any(folder.iterdir()) and _name_of(folder) != DEMO_NAME:
        raise UsageError(f"{folder} holds other files. Name a new or empty folder.")
    if (folder / "sub-01").exists() and any(folder.glob(_CIFTI_SERIES)) != two_groups:
        raise UsageError(f"{folder} holds the other demo study. Name a new or empty folder.")
    with job_environment(output_dir / "work"):
        from bids_app.cli import simulate, simulate_groups

        print(f"Simulating the participants in {folder} ...", flush=True)
        if two_groups:
            simulate_groups.write_study(folder)
        else:
            simulate.write_study(folder, PARTICIPANTS)


def _name_of(dataset: Path) -> str | None:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return json.loads((dataset / "dataset_description.json").read_bytes())["Name"]
    return None
