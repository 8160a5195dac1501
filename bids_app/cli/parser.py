"""The command line's options. Nothing heavy is imported, so that --help answers at once."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

from bids_app import settings
from bids_app.cli.values import (
    absolute_path,
    atlas_name_or_path,
    bids_label,
    named_expression,
    number_or,
    positive,
)
from bids_app.errors import UsageError
from bids_app.version import __version__

LEVELS = ("participant", "group")

_Add = Callable[..., None]


class Parser(argparse.ArgumentParser):
    """Raises UsageError, since argparse's own exit code 2 is reserved for BIDS Apps."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=_Formatter, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


class _Formatter(argparse.HelpFormatter):
    def _format_action_invocation(self, action: argparse.Action) -> str:
        if not action.option_strings:
            return super()._format_action_invocation(action)
        flags = ", ".join(flag for flag in action.option_strings if "_" not in flag)
        return f"{flags} {self._format_args(action, action.dest.upper())}".strip()


def _add_option(group: argparse._ArgumentGroup, flags: str, help: str, **options: Any) -> None:
    """Add an option under its hyphen and underscore spellings."""
    names = flags.split()
    names += ["--" + name[2:].replace("-", "_") for name in names if "-" in name[2:]]
    if options.get("nargs") == "+":
        options["action"] = "extend"
    group.add_argument(*names, help=help, **options)


def _data_options(add: _Add) -> None:
    for entity, prefix in (
        ("participant", "sub"),
        ("session", "ses"),
        ("task", "task"),
        ("run", "run"),
    ):
        add(
            f"--{entity}-label",
            f"the {entity}s to take, with or without {prefix}- (default: all)",
            nargs="+",
            type=bids_label(prefix),
            metavar="LABEL",
        )
    add(
        "--bids-filter-file",
        "a JSON file of BIDS entities that the series must have",
        type=absolute_path,
        metavar="FILE",
    )
    add(
        "-d --derivatives",
        "folders of preprocessed data (default: all of BIDS_DIR/derivatives)",
        nargs="+",
        type=absolute_path,
        metavar="DIR",
    )
    add(
        "--pool-sessions",
        "fit a participant's sessions as one; at the group level, ignore their labels",
        action="store_true",
    )
    add("--space", "the space of the series to fit, such as fsLR, fsaverage5 or T1w")
    add("--input-type", "the layout of BIDS_DIR (default: auto)", choices=settings.INPUT_TYPES)
    add(
        "--skip-bids-validation --skip-bids-validator",
        "do not check that BIDS_DIR is a BIDS dataset",
        action="store_true",
    )


def _design_options(add: _Add) -> None:
    add(
        "--contrast",
        'a contrast such as "faces=face - house"; repeatable. Each condition is a contrast too',
        action="append",
        type=named_expression,
        metavar="NAME=EXPRESSION",
    )
    add(
        "--f-contrast",
        'whether any of several contrasts differs from zero, as in "any=face;house"; repeatable',
        action="append",
        type=named_expression,
        metavar="NAME=EXPRESSION;...",
    )
    add(
        "--conjunction",
        'where all of several contrasts exceed the threshold, as in "both=face;house"; repeatable',
        action="append",
        type=named_expression,
        metavar="NAME=CONTRAST;...",
    )
    add("--model", "a BIDS Stats Model", type=absolute_path, metavar="FILE")
    add("--hrf", "the response function (default: spm)", choices=settings.HRFS)
    add(
        "--hrf-derivatives",
        "how many of its derivatives to add as nuisance terms (default: 0)",
        type=int,
        choices=(0, 1, 2),
    )
    add(
        "--hrf-shift",
        "how much later the response comes than the model has it; auto for a shift that is clearly "
        "better, or fit for each participant's own latency (default: 0)",
        type=number_or(float, "seconds", "auto", "fit"),
        metavar="SECONDS",
    )
    add(
        "--confounds",
        "column names, globs, or any of motion6, motion12, motion24, acompcor, tcompcor and none "
        "(default: motion12, the six motion terms and their derivatives)",
        nargs="+",
        metavar="NAME",
    )
    add(
        "--denoise",
        "add this many noise components from the series as confounds; auto chooses on held-out "
        "runs (default: 0)",
        type=number_or(int, "a whole number", "auto"),
        metavar="N",
    )
    add(
        "--high-pass",
        "the longest period kept; 0 gives linear and quadratic drift (default: 128)",
        type=float,
        metavar="SECONDS",
    )
    add(
        "--dummy-scans",
        "leave out this many volumes at the start (default: those flagged or found unsteady)",
        type=int,
        metavar="N",
    )
    add(
        "--fd-threshold",
        "censor volumes whose framewise displacement is above this",
        type=float,
        metavar="MM",
    )
    add(
        "--keep-wild-volumes",
        "fit volumes that are missing or far from the rest of their run, too",
        action="store_true",
    )
    add("--no-scaling", "keep the data's units, not percent signal change", action="store_true")


def _model_options(add: _Add) -> None:
    add("--ar-order", "the noise's autoregressive order (default: by TR)", type=int, metavar="P")
    add(
        "--ar-map",
        "take the AR coefficients from this map, such as the group's mean",
        type=absolute_path,
        metavar="FILE",
    )
    add(
        "--noise-model",
        "one noise process for each vertex, or one for all (default: local)",
        choices=settings.NOISE_MODELS,
    )
    add(
        "--prior",
        "whether the prior's variance follows the signal (default: adaptive, but stationary with "
        "--uncertainty independent)",
        choices=settings.PRIORS,
    )
    add(
        "--uncertainty",
        "whether intervals allow for noise shared between vertices (default: robust)",
        choices=settings.UNCERTAINTIES,
    )
    add(
        "--hyperprior",
        "the prior on each field's range and variance (default: default)",
        choices=settings.HYPERPRIORS,
    )
    add(
        "--integration",
        "integrate over the hyperparameters, or hold them at the mode (default: laplace)",
        choices=settings.INTEGRATIONS,
    )
    add(
        "--structures",
        "whether the subcortex of CIFTI files and volumes is fitted too (default: all)",
        choices=settings.STRUCTURES,
    )
    add(
        "--subcortex-labels",
        "an image of a volume's structures, with FreeSurfer's numbers (default: the space's own)",
        type=absolute_path,
        metavar="FILE",
    )
    add(
        "--geometry",
        "the surface that distances are measured on (default: midthickness)",
        choices=settings.GEOMETRIES,
    )
    add("--resample", "fit on N vertices a hemisphere", type=int, metavar="N")
    add("--per-run", "write maps for each run, not for the runs combined", action="store_true")


def _activation_options(add: _Add) -> None:
    add(
        "--threshold",
        "the effects to exceed, in percent signal change (default: 0 0.5 1)",
        nargs="+",
        type=float,
        metavar="EFFECT",
    )
    add(
        "--alpha",
        "the chance that a structure's active set holds a wrong location (default: 0.01)",
        type=float,
        metavar="P",
    )
    add(
        "--fwer",
        "the chance that a contrast with no effect has anything active; 1 turns the test off "
        "(default: 0.05, but 1 with --uncertainty independent)",
        type=float,
        metavar="P",
    )
    add(
        "--mask",
        "look for activation only there: a sum of parcels, structures, spheres and mask files",
        metavar="PLACE",
    )
    add(
        "--atlas",
        "parcels that name the regions and get a table: hcp-mmp, desikan, a dlabel.nii, a NIfTI "
        "image of labels, or one of two label.gii or annot files",
        type=atlas_name_or_path,
        metavar="ATLAS",
    )
    add("--nifti", "also write effect, variance and active maps as volumes", action="store_true")
    add("--direction", "the sign of interest (default: positive)", choices=settings.DIRECTIONS)
    add("--draws", "the number of posterior draws (default: 1000)", type=int, metavar="N")
    add("--seed", "the seed of the draws (default: 0)", type=int, metavar="N")
    add("--classical", "also fit the classical GLM to smoothed series", action="store_true")
    add(
        "--classical-fwhm",
        "the width of that smoothing (default: 6)",
        type=float,
        metavar="MM",
    )


def _roi_options(add: _Add) -> None:
    named = partial(add, action="append", type=named_expression)
    named(
        "--roi",
        'a region of interest, such as "ffa=R_FFC + sphere(40, -55, -18, 8)"; repeatable',
        metavar="NAME=PLACE",
    )
    named(
        "--localizer",
        "within that region, take each participant's most responsive locations; repeatable",
        metavar="NAME=[TASK:]CONTRAST",
    )
    add("--localizer-top", "how many of them (default: 10)", type=float, metavar="PERCENT")
    add("--negligible", "the largest effect that would not matter", type=float, metavar="EFFECT")


def _group_options(add: _Add) -> None:
    add(
        "--group-model",
        f"any of {', '.join(settings.GROUP_MODELS)} (default: population joint)",
        nargs="+",
        choices=settings.GROUP_MODELS,
        metavar="MODEL",
    )
    add(
        "--group-formula",
        "a design from the columns of participants.tsv and sessions.tsv, such as "
        '"1 + group + age", "1 + group * session" or "1 + age + (1|family)"',
        metavar="FORMULA",
    )
    add(
        "--group-contrast",
        "a contrast of that design's columns; repeatable",
        action="append",
        type=named_expression,
        metavar="NAME=EXPRESSION",
    )
    add(
        "--group-f-contrast",
        "whether any of several contrasts of that design differs from zero; repeatable",
        action="append",
        type=named_expression,
        metavar="NAME=EXPRESSION;...",
    )
    add(
        "--group-variance",
        "whether each group of the design has its own variance between people (default: separate)",
        choices=settings.GROUP_VARIANCES,
    )
    add(
        "--paired",
        "analyse the first session minus the second",
        nargs=2,
        type=bids_label("ses"),
        metavar="SESSION",
    )


def _running_options(add: _Add) -> None:
    add(
        "--nprocs",
        "the number of cores to use (default: the cores granted to this job)",
        type=positive(int),
        metavar="N",
    )
    add(
        "--mem-gb",
        "the memory to plan for (default: nine tenths of what is granted)",
        type=positive(float),
        metavar="GB",
    )
    add(
        "-w --work-dir",
        "keep intermediate files here (default: OUTPUT_DIR/work, emptied on success)",
        type=absolute_path,
        metavar="DIR",
    )
    add(
        "--use-plugin",
        "a YAML file that names a nipype plugin and its plugin_args",
        type=absolute_path,
        metavar="FILE",
    )
    add("--dry-run", "say what would be fitted, and write nothing", action="store_true")
    add("--reports-only", "only draw the reports of the results in OUTPUT_DIR", action="store_true")


def build_parser() -> Parser:
    """The parser of ``surfbayes``. An option that was not given is None."""
    parser = Parser(
        prog="surfbayes",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Find task activation in fMRI on the cortical surface and in the subcortex, "
        "with a spatial Bayesian GLM.",
        epilog="Long options also take the underscore spelling, such as --participant_label.",
    )
    for name, text in (("bids_dir", "the dataset"), ("output_dir", "the folder for the results")):
        parser.add_argument(name, type=absolute_path, metavar=name.upper(), help=text)
    parser.add_argument(
        "level",
        metavar="{participant,group}",
        help="the level of analysis; subject and dataset mean the same two",
    )
    parser.add_argument("-v", "--version", action="version", version=f"%(prog)s {__version__}")
    for title, add_options in (
        ("data", _data_options),
        ("design", _design_options),
        ("model", _model_options),
        ("activation", _activation_options),
        ("regions of interest", _roi_options),
        ("group", _group_options),
        ("running", _running_options),
    ):
        add_options(partial(_add_option, parser.add_argument_group(title)))
    return parser
