"""Runs the command in a forked process, which inherits the imports, the kernels and any patches."""

import logging
import os
import signal
import sys
import tempfile
import traceback
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from bids_app.cli.main import main

_HANG_SECONDS = 600


@dataclass(frozen=True)
class Outcome:
    code: int  # negative for a signal
    text: str

    def fails(self, code, *phrases):
        assert self.code == code, self.text
        assert "Traceback" not in self.text
        assert not [phrase for phrase in phrases if phrase not in self.text], self.text


@cache
def _load_once():
    from bids_validator import BIDSValidator

    import bids_app.cli.levels
    from bids_app.geometry.resampling import coarse_sphere
    from bids_app.inputs.discovery.layout import entity_keys

    rng = np.random.default_rng(0)
    design = pd.DataFrame(rng.normal(size=(40, 2)), columns=["a", "b"])
    bold = rng.normal(100, 1, (40, 100))
    fit = bids_app.fit_glm(bold, design, coarse_sphere(100), ar_order=1, draws=20)
    fit.contrast("a").active(0)
    # Each of these takes most of a second the first time that a process needs it.
    BIDSValidator.is_bids("/sub-01/func/sub-01_task-a_events.tsv")
    entity_keys()


@cache
def _load_reports_once():
    import bids_app.reports.group
    import bids_app.reports.participant

    templates = bids_app.reports.page._environment()
    for name in templates.list_templates(["html"]):
        templates.get_template(name)


class Command:
    """A running command, in a process group of its own.

    Reports cost as much as the fits. So ``surfbayes`` draws them only with ``reports=True`` or
    with --reports-only. The other commands always do.
    """

    def __init__(self, *words, entry=main, reports=False):
        _load_once()
        self._reports = reports or entry is not main or "--reports-only" in words
        if self._reports:
            _load_reports_once()
        self._output = tempfile.TemporaryFile("w+", buffering=1, encoding="utf-8")  # noqa: SIM115
        self.pid = os.fork()
        if not self.pid:
            self._run(entry, [str(word) for word in words])

    def _run(self, entry, words):
        code = 1
        try:
            os.setsid()
            signal.alarm(_HANG_SECONDS)
            signal.signal(signal.SIGINT, signal.default_int_handler)
            sys.stdout = sys.stderr = self._output
            logging.getLogger().handlers = []
            if not self._reports:
                sys.modules["bids_app.cli.levels"]._draw_reports = lambda *_: []
            code = entry(words)
        except BaseException:
            traceback.print_exc()
        finally:
            self._output.flush()
            os._exit(code)

    def wait(self):
        try:
            code = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        finally:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
        with self._output as output:
            output.seek(0)
            return Outcome(code, output.read())


def attempt(*words, entry=main, reports=False):
    return Command(*words, entry=entry, reports=reports).wait()


def succeed(*words, entry=main, reports=False):
    """Run the command to a clean end, and return what it said."""
    outcome = attempt(*words, entry=entry, reports=reports)
    assert outcome.code == 0, outcome.text
    assert "no new report" not in outcome.text, outcome.text
    return outcome.text
