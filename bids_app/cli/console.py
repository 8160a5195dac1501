"""What the user sees: messages and a progress bar on the terminal, and a log file for each job."""

import logging
import os
import platform
import sys
import time
from contextlib import suppress
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn
from rich.text import Text

from bids_app.formats.atomic import write_error

_STYLES = {logging.WARNING: ("Warning: ", "yellow"), logging.ERROR: ("Error: ", "bold red")}
_CONTROL = dict.fromkeys([*range(9), *range(11, 32), 127], "?")


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """Stay silent on a full disk: the write that matters reports it, on the terminal."""


class Terminal(logging.Handler):
    """Shows the package's log, and the progress of a graph. Use it in a ``with`` block."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.addFilter(logging.Filter("bids_app"))
        self.log_file: Path | None = None
        self._handlers: list[logging.Handler] = [self]
        self._out = Console(soft_wrap=True)
        self._err = Console(soft_wrap=True, stderr=True)
        # No refresh thread, since workers are forked from this process.
        self._bar = Progress(
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.description}", markup=False),
            console=self._out,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._bar.add_task("")

    def __enter__(self) -> "Terminal":
        logging.getLogger("bids_app").setLevel(logging.DEBUG)
        logging.getLogger().addHandler(self)
        logging.captureWarnings(True)
        return self

    def __exit__(self, *exception: object) -> None:
        self._hide_bar()
        logging.captureWarnings(False)
        for handler in self._handlers:
            logging.getLogger().removeHandler(handler)
            with suppress(OSError):  # a full disk has been reported by now
                handler.close()

    def keep_log(self, folder: Path, level: str) -> None:
        """From now on, copy every message to a file whose name no other job shares."""
        started = time.strftime("%Y%m%d-%H%M%S")
        path = folder / f"{started}_{level}_{platform.node()}_{os.getpid()}.log"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            handler = _LogFile(path, encoding="utf-8", errors="backslashreplace")
        except OSError as error:
            raise write_error(path, error) from error
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)-7s %(message)s"))
        logging.getLogger().addHandler(handler)
        self._handlers.append(handler)
        self.log_file = path

    def emit(self, record: logging.LogRecord) -> None:
        prefix, style = _STYLES.get(record.levelno, ("", ""))
        stream = sys.stderr if prefix else sys.stdout
        message = record.getMessage().translate(_CONTROL)
        message = message.encode(stream.encoding, "backslashreplace").decode(stream.encoding)
        self._hide_bar()
        (self._err if prefix else self._out).print(Text.assemble((prefix, style), message))

    def show_progress(self, done: int, total: int, running: str) -> None:
        if self._out.is_terminal and done < total:
            self._bar.update(self._task, completed=done, total=total, description=running)
            self._bar.start()
            self._bar.refresh()
        else:
            self._hide_bar()

    def _hide_bar(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()
