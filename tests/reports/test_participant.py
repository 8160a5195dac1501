import errno
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bids_app.errors import MissingInputError, StorageError
from bids_app.reports import charts
from bids_app.reports.participant import write_participant_report
from tests.reports.pages import Page, cool, warm
from tests.stored_results import VOLUMES, make_record, run_entry, store


def report(folder, record, **options):
    store(folder, record, **options)
    return Page(write_participant_report(folder, "01"))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return report(tmp_path_factory.mktemp("plain"), make_record())


@pytest.mark.parametrize("title", ["Effect", "Active"])
def test_left_is_left_and_the_front_faces_outward(plain, title):
    (a_left, b_left), (a_right, b_right) = (
        plain.pictures(title, f"{side} lateral") for side in ("left", "right")
    )
    assert warm(a_left).any()
    assert not warm(a_right).any()
    assert not warm(b_left).any()
    assert np.nonzero(warm(b_right))[1].mean() > 0.6 * b_right.shape[1]
    assert not warm(plain.pictures(title, "left medial")[0]).any()
    views = [image["alt"].split(", ")[-1] for image in plain.images[:4]]
    assert views == ["left lateral", "right lateral", "left medial", "right medial"]


def test_a_sound_fit_shows_every_diagnostic_and_no_warning(plain):
    assert "No warnings" in plain.top
    for words in (
        "percent signal change",
        "Correlations between regressors",
        "0.10 mm on average",
        "fitted: 950 vertices",
        "Noise variance",
        "AR coefficient",
        "Correlation of neighbours",
        "20.0 15.0 to 27.0 0.250 0.160 to 0.360",
        "Left cortex yes 6",
    ):
        assert words in plain.text


def test_the_highest_threshold_lies_on_top_in_whatever_order_they_were_given(tmp_path, plain):
    page = report(tmp_path, make_record(fields=["a"], settings={"Thresholds": [1.0, 0.0, 0.5]}))
    picture = page.pictures("Active", "left lateral")[0]
    np.testing.assert_array_equal(picture, plain.pictures("Active", "left lateral")[0])
    assert picture[picture.shape[0] // 2, picture.shape[1] // 2, 1] > 200  # yellow, not red


@pytest.mark.parametrize("direction", ["negative", "both"])
def test_negative_regions_are_cool_and_peak_at_their_lowest(tmp_path, direction):
    page = report(tmp_path, make_record(fields=["a"], settings={"Direction": direction}))
    (picture,) = page.pictures("Active", "left lateral")
    assert cool(picture).any()
    assert not warm(picture).any()
    table = pd.read_csv(next(tmp_path.rglob("*regions.tsv")), sep="\t")
    assert list(table["map"]) == ["below 0", "below -0.5", "below -1"]
    assert (table["peak_effect"] < -1.9).all()


def test_the_classical_map_stands_beside_the_bayesian_one(tmp_path):
    record = make_record(fields=["a"], hemispheres="L", settings={"Classical": True})
    page = report(tmp_path, record, methods=("classical", "bayesian"))
    titles = [image["alt"].split(" (")[0] for image in page.images[:12:3]]
    assert titles == ["Effect", "Classical effect", "Active regions", "Classical active regions"]


def test_a_missing_hemisphere_is_named_and_leaves_no_gap(tmp_path):
    page = report(tmp_path, make_record(hemispheres="L"))
    assert "Left cortex only" in page.text
    assert "Nothing is active" in page.text
    assert not any("right" in image["alt"] for image in page.images)


def test_names_stay_text_in_the_page(tmp_path, plain):
    names = ["=1+1", "</script><script>x"]
    page = report(tmp_path, make_record(fields=names, Warnings=["<b>{{ 1 + 1 }}"]))
    assert page.tags.count("script") == plain.tags.count("script")
    assert all(f"{name} against the baseline" in page.text for name in names)
    assert "<b>{{ 1 + 1 }}" in page.top


def test_every_task_is_in_one_report_and_its_warnings_are_named(tmp_path):
    store(
        tmp_path,
        make_record(fields=["a"], hemispheres="L", Task="faces", Warnings=["run-1, hemi-L: Odd."]),
    )
    page = report(tmp_path, make_record(fields=["a"], hemispheres="L", Session="2"))
    assert "Task faces: Left hemisphere, run-1: Odd." in page.top
    assert "Results Task motor, session 2" in page.text


def test_worrying_diagnostics_are_put_at_the_top(tmp_path):
    run = run_entry(Censored=list(range(15)), FramewiseDisplacement=[None] + [0.8] * (VOLUMES - 1))
    settings = {"Uncertainty": "independent", "Draws": 100}
    record = make_record(hemispheres="L", Runs=[run], settings=settings)
    record["Hemispheres"]["L"]["Runs"][0]["ResidualAutocorrelation"] = [0.1, -0.3]
    design = store(tmp_path, record).with_name(run["Design"])
    table = pd.read_csv(design, sep="\t")
    table.assign(b=table["a"] + table["b"] / 4).to_csv(design, sep="\t", index=False)
    top = Page(write_participant_report(tmp_path, "01")).top
    for words in ("0.80 mm", "25% of", "a and b correlate", "not white", "robust", "--draws 500"):
        assert words in top


def test_a_figure_that_fails_leaves_a_note_and_costs_nothing_else(
    tmp_path, plain, monkeypatch, caplog
):
    monkeypatch.setattr(charts, "timeline", lambda *_: 1 / 0)
    page = report(tmp_path, make_record())
    note = "could not show the design of run-1: division by zero"
    assert page.text.count(note) == 2
    assert note in page.top
    assert note in caplog.text
    assert len(page.images) == len(plain.images)
    assert len(list(tmp_path.rglob("*regions.tsv"))) == 2


@pytest.mark.parametrize(
    ("lost", "kept"),
    [("*contrast-a_stat-effect*", "above 1% Right"), ("*surface.npz", "Range (mm)")],
)
def test_a_lost_file_is_named_and_the_rest_is_shown(tmp_path, lost, kept):
    store(tmp_path, make_record())
    path = min(tmp_path.rglob(lost))
    path.unlink()
    page = Page(write_participant_report(tmp_path, "01"))
    assert page.top.count(path.name) == 1
    assert kept in page.text


def test_a_full_disk_is_an_error_and_not_a_note(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    store(tmp_path, make_record(fields=["a"], hemispheres="L"))
    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(StorageError, match=r"sub-01\.html"):
        write_participant_report(tmp_path, "01")


def test_a_participant_without_results_is_an_error(tmp_path):
    with pytest.raises(MissingInputError, match="sub-07"):
        write_participant_report(tmp_path, "07")
