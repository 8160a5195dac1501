"""The ``surfbayes`` command: arguments in, exit code out."""

import gc
import logging
import shlex
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

from bids_app.cli.arguments import make_execution, make_request
from bids_app.cli.environment import check_platform, job_environment
from bids_app.cli.parser import build_parser
from bids_app.errors import SurfbayesError, TemporaryError, shown_exit_code
from bids_app.version import __version__
from bids_app.workflows.failures import Failure, as_user_error
from bids_app.workflows.request import Execution, Request

if TYPE_CHECKING:
    from bids_app.cli.console import Terminal

logger = logging.getLogger(__name__)

# The BIDS execution draft's names for the two levels.
LEVEL_ALIASES = {"subject": "participant", "dataset": "group"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one level of the analysis, and return the exit code."""
    argv = sys.argv[1:] if argv is None else list(argv)
    try:
        args = build_parser().parse_args(argv)
        check_platform()
        args.level = LEVEL_ALIASES.get(args.level, args.level)
        request = make_request(args, shlex.join(["surfbayes", *argv]))
        execution = make_execution(args)
    except SurfbayesError as error:
        return shown_exit_code(error)

    from bids_app.cli.console import Terminal

    with Terminal() as terminal:
        try:
            with _signals_interrupt():
                return _summarise(_run(args.level, request, execution, terminal))
        except KeyboardInterrupt as stop:
            logger.error(
                "Stopped by %s. Run the same command again to go on from the finished steps.",
                stop.args[0] if stop.args else "Ctrl-C",
            )
            return TemporaryError.exit_code
        except Exception as cause:
            logger.debug("The job ended here:", exc_info=True)
            failure = as_user_error(cause)
            logger.error("%s", failure)
            return failure.exit_code


def _run(
    level: str, request: Request, execution: Execution, terminal: "Terminal"
) -> Sequence[Failure]:
    from bids_app.derivatives.dataset import check_folders, update_bidsignore

    check_folders(request.bids_dir, request.output_dir, execution.work_dir)
    if not execution.dry_run:
        terminal.keep_log(request.output_dir / "logs", level)
        update_bidsignore(request.output_dir)  # also when every result is already there
    logger.debug("Version %s: %s", __version__, request.command)
    with job_environment(execution.work_dir, leave_nothing=execution.dry_run):
        with _without_collections():
            from bids_app.cli.levels import run_level
        return run_level(level, request, execution, terminal.show_progress)


@contextmanager
def _without_collections() -> Iterator[None]:
    """The imports make a million objects and no garbage."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _summarise(failures: Sequence[Failure]) -> int:
    """Name what failed. Each error was shown when it happened; the first gives the exit code."""
    if not failures:
        return 0
    names = dict.fromkeys(failure.name for failure in failures)
    logger.error("No new results for %s. The causes are given above.", ", ".join(names))
    return failures[0].error.exit_code


@contextmanager
def _signals_interrupt() -> Iterator[None]:
    """Treat a scheduler's or a closed terminal's signal as Ctrl-C, so that the job tidies up."""

    def interrupt(number: int, frame: object) -> NoReturn:
        for other in previous:
            signal.signal(other, signal.SIG_IGN)
        raise KeyboardInterrupt(
            "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name
        )

    previous = {
        number: signal.signal(number, interrupt)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        if signal.getsignal(number) != signal.SIG_IGN  # as under nohup
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
