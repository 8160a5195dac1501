import re

import numpy as np
import pytest

from bids_app.derivatives.record import Timing, from_plain
from bids_app.reports.participant import write_participant_report
from bids_app.reports.timing import timing_figure, verdict
from tests.reports.pages import Page
from tests.stored_results import make_record, store


def timing(best=0.0, applied=0.0, is_clear=False):
    shifts = np.arange(-10.0, 11)
    return {
        "Shifts": shifts, "Scores": 0.5 * np.exp(-((shifts - best) ** 2) / 9), "Best": best,
        "IsClear": is_clear, "Applied": applied, "Place": [-30.2, 5, 60], "Lags": [-10, 0, 10, 20],
        "Responses": {"<a>": {"Observed": [None, 0, 1, -0.2], "Fitted": [None] * 4}},
    }  # fmt: skip


@pytest.mark.parametrize(
    ("found", "words"),
    [
        (timing(), "where it was modelled"),
        (timing(-0.5), "0.5 s earlier than it was modelled, which is too small"),
        (timing(6, is_clear=True), "6 s later than it was modelled, and clearly so"),
        (timing(6, 2, is_clear=True), "4 s later than it was modelled, and clearly so"),
        (timing(-6, -6, is_clear=True), "6 s earlier than the events have it, and it was modelled"),
    ],
)
def test_the_sentence_says_what_the_check_found(found, words):
    assert words in verdict(from_plain(found, Timing))


def test_the_curve_peaks_at_the_mark_of_a_shift_that_was_applied():
    html = timing_figure(from_plain(timing(6, 6, is_clear=True), Timing), "percent")
    line = re.search(r'points="([^"]*)"', html)[1]
    points = np.array([point.split(",") for point in line.split()], float)
    assert points[points[:, 1].argmin(), 0] == float(re.search(r'dashed" d="M(\S+)', html)[1])


def test_the_report_draws_the_check_and_its_methods_give_the_shift(tmp_path):
    found = {"Timing": timing(6, 6, is_clear=True), "settings": {"HRFShift": "auto"}}
    store(tmp_path, make_record(fields=["a"], hemispheres="L", **found))
    page = Page(write_participant_report(tmp_path, "01"))
    assert "strongest region, around \N{MINUS SIGN}30, 5, 60 mm <a>" in page.text
    assert "shift was taken; it was 6 s" in page.text
    assert "No warnings" in page.top


def test_a_fitted_shift_between_the_steps_of_the_curve_is_no_cause_for_doubt(tmp_path):
    found = {"Timing": timing(6, 5.8, is_clear=True), "settings": {"HRFShift": "fit"}}
    store(tmp_path, make_record(fields=["a"], hemispheres="L", **found))
    text = Page(write_participant_report(tmp_path, "01")).text
    assert "fitted to be 5.8 s later than the events have it" in text
    assert "fitted the participant best; the shift was 5.8 s" in text
    assert "check the onsets" not in text
