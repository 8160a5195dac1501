"""The command's work as a nipype workflow, for use inside another."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike, fspath
from typing import Any

from nipype.pipeline.engine import Workflow

from bids_app.cli.arguments import make_request
from bids_app.cli.parser import LEVELS, build_parser
from bids_app.derivatives.dataset import check_folders
from bids_app.errors import UsageError, suggestion
from bids_app.settings import check_choice
from bids_app.workflows.base import init_study_wf

_FOR_THE_COMMAND = ("nprocs", "mem_gb", "use_plugin", "dry_run", "reports_only", "help", "version")


def init_surfbayes_wf(
    bids_dir: str | PathLike[str],
    output_dir: str | PathLike[str],
    levels: Sequence[str] = LEVELS,
    **options: Any,
) -> Workflow:
    """Build one nipype graph of a study, from its files to the group's maps and the reports.

    The dataset is searched and checked here, so bad input raises before anything runs. Nothing is
    written until the graph runs. Results in ``output_dir`` that still hold are not made again.

    Parameters
    ----------
    bids_dir : path
        A BIDS dataset with its derivatives, or an HCP tree.
    output_dir : path
        The folder for the results.
    levels : sequence of str
        ``"participant"``, ``"group"`` or both.
    **options
        The command's long flags, with underscores. A switch takes True, and a flag with several
        values a list. Contrasts may be a dict of names and expressions. ``work_dir`` becomes the
        workflow's ``base_dir``. Processes and memory are set in ``Workflow.run``.

    Returns
    -------
    nipype.Workflow
        Named ``surfbayes_wf``. Its ``outputnode`` has ``participant_maps``, ``group_maps`` and
        ``reports``, each a list of files.

    Examples
    --------
    >>> workflow = init_surfbayes_wf("study", "out", contrast={"faces": "face - house"})
    >>> workflow.run("MultiProc", plugin_args={"n_procs": 4})
    """
    levels = [levels] if isinstance(levels, str) else list(levels)
    for level in levels or [""]:
        check_choice("levels", level, LEVELS)
    words = [*_words(options), "--", fspath(bids_dir), fspath(output_dir), levels[0]]
    args = build_parser().parse_args(words)
    request = make_request(args, f"init_surfbayes_wf, as in: {shlex.join(['surfbayes', *words])}")
    check_folders(request.bids_dir, request.output_dir, args.work_dir or request.output_dir)
    workflow = init_study_wf(request, levels, "surfbayes_wf")
    workflow.base_dir = args.work_dir and str(args.work_dir)
    return workflow


def _words(options: Mapping[str, Any]) -> Iterator[str]:
    """The options as the command takes them, so that they are checked in the same way."""
    flags = build_parser()._option_string_actions
    actions = {flag[2:]: one for flag, one in flags.items() if flag.startswith("--")}
    for name, value in options.items():
        if name in _FOR_THE_COMMAND:
            raise UsageError(f"{name} is for the command. Choose how to run it in Workflow.run.")
        if name not in actions:
            known = {action.dest for action in actions.values()}.difference(_FOR_THE_COMMAND)
            raise UsageError(f"{name!r} is not an option. {suggestion(name, sorted(known))}")
        flag, takes = f"--{name}", actions[name].nargs
        if value is None or value is False:
            continue
        if takes == 0:
            if value is not True:
                raise UsageError(f"{name} must be True or False; got {value!r}.")
            yield flag
        elif takes == 2:
            yield from (flag, *_values(value))
        else:
            yield from (f"{flag}={one}" for one in _values(value))


def _values(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        return [f"{name}={expression}" for name, expression in value.items()]
    is_several = hasattr(value, "__iter__") and not isinstance(value, str)
    return [str(one) for one in (value if is_several else [value])]
