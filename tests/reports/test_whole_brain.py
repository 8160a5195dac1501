"""The subcortex, tested regions, F tests and parcels, in both reports."""

from dataclasses import replace

import numpy as np
import pytest

from bids_app.geometry.structure import SUBCORTEX
from bids_app.glm.contrasts import Contrast
from bids_app.reports.group import write_group_report
from bids_app.reports.participant import write_participant_report
from bids_app.reports.slices import Slices
from tests.browser import complaints, open_page
from tests.reports.pages import Page, warm
from tests.stored_results import (
    WHOLE_BRAIN,
    design_entry,
    group_record,
    make_record,
    nuclei,
    store,
)

EITHER = Contrast("either", "a;b", ({"a": 1.0}, {"b": 1.0}), "F")
TESTED = {"FWER": 0.05, "Atlas": "atlas.dlabel.nii"}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    record = make_record(hemispheres=WHOLE_BRAIN, settings=TESTED, Warnings=["subcortex: Odd."])
    store(folder, record, summary={"RegionsNotPassed": [2, 0, 1]}, f_tests=[(EITHER, None)])
    return write_participant_report(folder, "01")


@pytest.fixture(scope="module")
def page(path):
    return Page(path)


@pytest.fixture(scope="module")
def group_path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("group")
    record = group_record(
        ["sub-01", "sub-02", "sub-03"],
        fields=["a"],
        hemispheres=WHOLE_BRAIN,
        settings=TESTED,
        Formula="1 + site",
        Design=design_entry(["Intercept", "x", "y"], [[1, 0, 0], [1, 1, 0], [1, 0, 1]]),
        FTerms={"site": [[0, 1, 0], [0, 0, 1]]},
    )
    f_tests = [(EITHER, None), (Contrast("a", "a", ({"a": 1.0},)), "site")]
    store(folder, record, ("population", "two-level", "classical", "prevalence"), f_tests=f_tests)
    return write_group_report(folder)


@pytest.mark.parametrize("title", ["Effect", "Active", "F statistic"])
def test_a_slice_cuts_the_active_nucleus_with_left_on_the_left(page, title):
    picture = page.pictures(title, "z = 2")[0]
    columns = np.nonzero(warm(picture))[1] / picture.shape[1]
    assert 0 < columns.max() < 0.25


def test_each_contrast_gets_slices_through_its_own_regions(page):
    (picture,) = page.pictures("Active", "z = \N{MINUS SIGN}46")
    assert warm(picture).any()


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_slices_follow_the_affine_and_outline_parts_that_touch(order):
    lattice = nuclei()
    lattice = replace(
        lattice, voxels=lattice.voxels[:, order], affine=lattice.affine[:, [*order, 3]]
    )
    tile = Slices(lattice).tile(26)
    x, y, z = (tile.view.sample(own) for own in lattice.points.T)
    rows, columns = np.nonzero(tile.view.covered)
    assert (tile.label, set(z)) == ("z = 2", {2})
    assert np.corrcoef(x, columns)[0, 1] > 0.99
    assert np.corrcoef(y, rows)[0, 1] < -0.99
    # The left putamen meets the pallidum at x = -17.
    assert set(x[(tile.view.light < 1) & (y == 8) & (x < 0)]) == {-32, -18, -8}


def test_regions_between_the_slices_are_counted():
    lattice = nuclei()
    active = (lattice.voxels[:, 2] % 2 == 0) & (lattice.parts == 0)  # ten sheets of brain stem
    slices = Slices(lattice)
    levels = slices.choose(active.astype(int))
    assert len(set(levels)) == 6
    assert 22 in levels  # the putamen
    assert slices.missed(active, levels) == 10 - len(set(levels) & set(range(0, 20, 2))) > 0


def test_the_slices_have_the_colour_scale_of_the_cortex(page):
    on_cortex, in_slice = (page.pictures("Effect", view)[0] for view in ("left lateral", "z = 2"))
    for picture in (on_cortex, in_slice):  # both peak at the scale's end, which is yellow
        assert (picture[..., 1] > picture[..., 2] + 100).any()
        assert picture[warm(picture)][:, 1].max() > 235


def test_the_tables_name_structures_and_parcels_and_give_volumes_and_p(page):
    assert "Left putamen, <subcortex> parcel 56 mm³ 7 2.00 1.80 to 2.20 0.0020" in page.text
    assert "Brain stem, <subcortex> parcel" in page.text
    assert "3 parcels, from the largest mean effect" in page.text
    assert "<subcortex> parcel n/a 2.00 1.50 to 2.50 25%" in page.text
    assert "which the prior shrinks" in page.text and "from the joint draws" in page.text
    assert "Subcortex yes 6" in page.text
    assert "Subcortex: Odd." in page.top
    assert "could not show" not in page.text


def test_the_summary_has_a_line_for_the_cortex_and_one_for_the_subcortex(page):
    lines = page.summary.split("a against the baseline")[1].split("b against")[0]
    _, cortex, subcortex = lines.split("1 region above 0%")
    assert "mm²" in cortex and "Left cortex" in cortex
    assert "56 mm³ above 1%" in subcortex and "Left putamen" in subcortex


def test_the_promise_says_whether_regions_were_tested(page, tmp_path):
    assert "at most a 5% chance of showing any" in page.text
    assert "left out: 6 regions above 0% and 3 regions above 1%." in page.text
    assert "regions were not tested" not in page.text
    store(tmp_path, make_record(fields=["a"], hemispheres="L"), f_tests=[(EITHER, None)])
    untested = Page(write_participant_report(tmp_path, "01")).text
    assert untested.count("The regions were not tested") == 2
    assert "chance of showing" not in untested


def test_an_f_test_has_its_statistic_and_no_effect(page):
    section = page.section("results").split("either F test of a; b")[1].split("a against the")[0]
    assert "Peak F" in section
    assert "any effect Left cortex" in section
    assert "Peak effect" not in section
    assert "The F test either asked" in page.text


@pytest.mark.parametrize(
    ("structures", "words"),
    [([SUBCORTEX], "Subcortex only"), (["R", SUBCORTEX], "Right cortex and subcortex only")],
)
def test_an_analysis_of_some_structures_says_so(tmp_path, structures, words):
    store(tmp_path, make_record(fields=["a"], hemispheres=structures))
    page = Page(write_participant_report(tmp_path, "01"))
    assert words in page.text
    assert "No warnings" in page.top
    assert ("on the cortical surface" in page.text) == ("R" in structures)
    assert page.pictures("Noise variance", "z = \N{MINUS SIGN}6")


def test_the_group_shows_both_kinds_of_f_test_and_who_has_data(group_path):
    page = Page(group_path)
    assert "could not show" not in page.text
    assert "a, site against the baseline; across participants, F test of x; y" in page.text
    assert "site : F test of x; y" in page.text
    assert "either F test of a; b" in page.text
    assert "The F test site asked whether x or y" in page.text
    assert warm(page.pictures("Active: any effect", "z = 2")[0]).any()
    assert len(page.pictures("Participants with data", "left lateral")) == 1


def test_each_group_model_has_its_own_promise(group_path):
    promises = Page(group_path).text.split("Active (")[1:5]
    kinds = {text.split(")")[0]: text for text in promises}
    assert "passed a test" in kinds["population"]
    assert "were not tested" in kinds["two-level"]
    assert "a t test at each location" in kinds["classical"]


@pytest.mark.parametrize("report", ["path", "group_path"])
def test_the_rotatable_view_shows_the_cortex_of_a_whole_brain(chromium, request, report):
    path = request.getfixturevalue(report)
    open_page(chromium, path)
    chromium.find_elements("css selector", "#viewer-threshold option")[-1].click()
    assert "8 vertices" in chromium.find_element("id", "viewer-status").text
    assert chromium.execute_script("return document.body.scrollWidth <= innerWidth")
    assert complaints(chromium, path) == []
