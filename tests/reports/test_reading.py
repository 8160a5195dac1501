"""Reading reports in a browser: the summary, the links, the tables, and the page on paper."""

import base64
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_app.derivatives.results import find_results
from bids_app.reports.group import write_group_report
from bids_app.reports.map_files import read_drawing
from bids_app.reports.other_maps import Choices
from bids_app.reports.parcel_names import HCP_MMP
from bids_app.reports.participant import write_participant_report
from bids_app.reports.source import Source
from tests.brains import write_labels
from tests.browser import complaints, open_page, viewport
from tests.commands import succeed
from tests.reports.samples import edit_record
from tests.stored_results import WHOLE_BRAIN, design_entry, group_record, make_record, store
from tests.study import QUICK, VERTICES, one, write_study

WILD = 40


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The report of a real fit: two runs with motion and a wild volume, in both directions."""
    folder = tmp_path_factory.mktemp("fitted")
    bids = write_study(folder / "bids", runs=(1, 2))
    series = one(bids, "*run-2*bold.func.gii")
    image = nib.load(series)
    image.darrays[WILD].data = 1.5 * image.darrays[WILD].data
    image.to_filename(series)
    keys = np.ones(VERTICES, np.int32)
    keys[-179:] = np.arange(2, 181)  # the first parcel covers the patch on top
    areas = sorted(HCP_MMP.names, key=lambda name: name != "FFC")
    atlas = folder / "atlas_hemi-L.label.gii"
    write_labels(atlas, keys, [f"L_{name}_ROI" for name in areas])
    options = {
        "--atlas": atlas,
        "--contrast": "difference=left hand - right hand",
        "--conjunction": "both=left hand;difference",
        "--direction": "both",
        "--fd-threshold": 0.17,
        "--denoise": 2,
        "--roi": "top=sphere(-30, 0, 25, 12)",
        "--mask": "sphere(-30, 0, 25, 28) + sphere(-30, 0, -25, 28)",
    }
    words = [word for pair in options.items() for word in pair]
    succeed(bids, folder / "out", "participant", *QUICK, *words, reports=True)
    return folder / "out" / "sub-01.html"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Made-up results: two tasks, and a group with an outlier, a wide design and a lost map."""
    folder = tmp_path_factory.mktemp("study")
    settings = {"FWER": 0.05, "Atlas": "atlas.dlabel.nii", "Direction": "both"}
    for task in ("faces", "motor"):
        store(folder, make_record("02", ["a"], "L", Task=task))
    columns = [f"a_long_name_of_a_covariate_{number}" for number in range(12)]
    design = design_entry(columns, np.full((2, 12), -12.345).tolist())
    record = group_record(hemispheres=WHOLE_BRAIN, settings=settings, Design=design)
    path = store(folder, record, ("population", "joint"), {"Outliers": {"sub-01": 1, "sub-02": 9}})

    def ask_for_b(stored):
        for maps in stored["Maps"][2:]:
            maps["Weights"] = {"b": 1.0, "a": -1.0}

    edit_record(path, ask_for_b)
    one(folder, "*contrast-a_stat-effect_desc-joint*.nii").unlink()
    (folder / "group.html").touch()
    write_participant_report(folder, "02")
    write_group_report(folder)
    return folder


@pytest.fixture
def show(chromium):
    """Opens a page in a laptop's window. The browser must have nothing to complain of."""
    opened = []

    def show(path):
        open_page(chromium, path)
        opened.append(path)
        return chromium

    with viewport(chromium, 1280, 680):
        yield show
    assert complaints(chromium, opened[0].parent) == []


def texts(driver, selector):
    """Of those elements that can be seen."""
    found = (own.text for own in driver.find_elements("css selector", selector))
    return [" ".join(text.replace("\N{MINUS SIGN}", "-").split()) for text in found if text]


def top_of(driver, element):
    return driver.execute_script("return arguments[0].getBoundingClientRect().top", element)


def test_the_first_screen_has_a_line_for_each_direction_of_what_was_asked_for(show, fitted):
    page = show(fitted)
    above, below, conjunction = texts(page, "#summary table:not(.findings) tbody tr")
    assert above.startswith("difference = left hand - right hand 1 region above 0%")
    assert below.startswith("1 region below 0%")
    assert conjunction.startswith("both conjunction of left hand and (left hand - right hand) 1")
    peak = pd.read_csv(one(fitted.parent, "*difference_peaks.tsv"), sep="\t").query("z > 0").iloc[0]
    assert f"{peak['effect']:.1f}% (z = " in above
    assert f"at {', '.join(str(round(peak[f'{axis}_mm'])) for axis in 'xyz')} Left cortex" in above
    assert top_of(page, page.find_elements("css selector", "#summary tbody")[1]) < 600
    (untested,) = [text for text in texts(page, "#summary p") if text.startswith("Not tested")]
    assert "outside the mask" in untested
    assert "--direction" not in untested
    assert not page.find_elements("css selector", ".failed")


def test_a_folded_contrast_opens_from_its_line(show, fitted):
    page = show(fitted)
    shown = texts(page, "#results figcaption")
    page.find_element("css selector", "#summary summary").click()
    page.find_element("link text", "right hand").click()
    heading = page.find_element("css selector", ":target h3")
    assert heading.text.startswith("right hand")
    assert 40 < top_of(page, heading) < 120
    assert len(texts(page, "#results figcaption")) == len(shown) + 2


def test_a_region_of_interest_has_its_line_and_its_section(show, fitted):
    page = show(fitted)
    row = pd.read_csv(one(fitted.parent, "*_rois.tsv"), sep="\t").query("contrast == 'difference'")
    (line,) = texts(page, "#summary .findings tbody tr")  # those of the conditions are folded
    assert f"top difference present: {row['effect'].item():.2f}%" in line
    page.find_element("css selector", ".findings a").click()
    section = page.find_element("css selector", ":target")
    assert 40 < top_of(page, section) < 120
    assert "Time courses" in texts(section, "figcaption")


def test_a_parcel_has_its_full_name_everywhere_and_its_atlas_is_cited(show, fitted):
    page, name = show(fitted), "fusiform face complex (L_FFC_ROI)"
    assert name in texts(page, "#summary tbody tr")[0]
    assert name in texts(page, ".regions tbody tr")[0]
    page.find_element("css selector", ".regions a").click()
    assert page.find_element("id", "viewer-point").text.endswith(name)
    assert "Glasser et al., 2016" in texts(page, ".methods")[0]
    assert "doi:10.1038/nature18933" in texts(page, ".references a")


def test_an_atlas_that_has_changed_since_the_maps_names_nothing_in_the_viewer(fitted, tmp_path):
    (result,) = find_results(fitted.parent, "01")
    assert Source(result, "").atlases.keys() == {"L"}
    image = nib.load(result.record.settings.atlas)
    image.darrays[0].data = image.darrays[0].data[::-1].copy()
    result.record.settings.atlas = str(tmp_path / "atlas_hemi-L.label.gii")
    image.to_filename(result.record.settings.atlas)
    assert Source(result, "").atlases == {}


def test_a_region_opens_to_its_peaks_by_keyboard(show, fitted):
    page = show(fitted)
    table = page.find_element("css selector", ".regions")
    peaks = pd.read_csv(one(fitted.parent, "*difference_peaks.tsv"), sep="\t").query("region == 1")
    assert not texts(table, ".peak")
    table.find_element("css selector", ".opener").send_keys(" ")
    assert len(texts(table, ".peak")) == len(peaks) > 0
    table.find_element("css selector", ".peak a").send_keys("\n")
    assert f"vertex {peaks['vertex'].iloc[0]}:" in page.find_element("id", "viewer-point").text


def test_every_row_of_a_long_table_can_be_opened_and_closed(show, tmp_path):
    store(tmp_path, make_record(fields=["a"], hemispheres="L"))
    path = one(tmp_path, "*regions.tsv")
    table = pd.read_csv(path, sep="\t")
    table.iloc[[0] * 7 + [1] * 5].to_csv(path, sep="\t", index=False, na_rep="n/a")
    page = show(write_participant_report(tmp_path, "01"))
    counts = [len(texts(page, ".regions a"))]
    for number in (0, 1, 0):
        page.find_elements("css selector", ".opener")[number].click()
        counts.append(len(texts(page, ".regions a")))
    assert counts == [6, 10, 12, 8]


def test_each_run_shows_its_censored_and_wild_volumes(show, fitted):
    page = show(fitted)
    first, second = page.find_elements("css selector", ".run svg")
    assert first.find_elements("css selector", ".censored")
    assert not first.find_elements("css selector", ".wild")
    (mark,) = second.find_elements("css selector", ".wild")
    line = second.find_element("css selector", ".regressor").rect
    place = (mark.rect["x"] + mark.rect["width"] / 2 - line["x"]) / line["width"]
    assert place == pytest.approx(WILD / 119, abs=0.004)
    methods = " ".join(texts(page, ".methods"))
    for words in (
        "or for motion and 1 as wild",
        "2 noise components",
        "Their height and their mass",
    ):
        assert words in methods
    assert "noise_component" not in methods
    assert "Quiet locations (grey)" in texts(page, "figcaption")


def test_the_figure_of_a_region_of_interest_can_be_saved(fitted):
    path = one(fitted.parent, "*stat-roi_statmap.func.gii")
    drawing, brain = read_drawing(path, Choices(map="top"))
    heights = brain.anatomies["L"].midthickness.vertices[drawing.maps["L"][0] > 0, 2]
    assert drawing.title == "top"
    assert heights.min() > 20


def test_the_group_and_its_participants_link_to_each_other(show, study):
    page = show(study / "group.html")
    assert "sub-01 (no report here)" in texts(page, ".people span")
    assert texts(page, ".members a") == ["sub-02"]
    assert "sub-02 (a)" in page.find_element("id", "warnings").text  # the outlier
    page.find_element("link text", "sub-02").click()
    assert texts(page, "#summary h3") == ["Task faces", "Task motor"]
    page.find_elements("css selector", "#summary th a")[1].click()
    assert texts(page.find_element("xpath", "//article[@id='maps-2-1']/.."), "h2") == [
        "Results Task motor"
    ]
    assert 40 < top_of(page, page.find_element("id", "maps-2-1")) < 120
    page.find_element("link text", "Group report").click()
    assert page.title.startswith("Group")


def test_the_population_model_of_what_was_asked_for_leads(show, study):
    page = show(study / "group.html")
    assert texts(page, "#summary th a") == ["b"]
    assert texts(page, "#results .meaning") == ["Speaks of new people."]
    page.find_element("xpath", "//summary[.='The other models']").click()
    page.find_elements("css selector", "#summary th a")[-1].click()
    assert texts(page, ":target h4") == ["Joint model a"]
    (note,) = texts(page, ":target .failed")  # the lost map costs its own figure alone
    assert "stat-effect_desc-joint" in note
    assert len(texts(page, ":target figcaption")) == 1


def test_every_link_within_a_page_has_its_target(show, study):
    lost = """return [...document.querySelectorAll("a[href^='#']")].map(own => own.hash)
        .filter(hash => document.querySelectorAll(`[id="${hash.slice(1)}"]`).length != 1)"""
    assert show(study / "group.html").execute_script(lost) == []
    assert show(study / "sub-02.html").execute_script(lost) == []


@pytest.mark.parametrize("report", ["group", "fitted"])
def test_no_table_is_wider_than_a4(show, study, fitted, report):
    page = show(study / "group.html" if report == "group" else fitted)
    with viewport(page, round(180 / 25.4 * 96), 1000, "print"):
        edges = page.execute_script("""
            for (const own of document.querySelectorAll("details")) own.open = true;
            for (const own of document.querySelectorAll("tr")) own.hidden = false;
            return [...document.querySelectorAll("table")]
                .map(own => own.getBoundingClientRect().right - document.body.clientWidth)""")
    assert len(edges) > 10
    assert max(edges) < 1


def test_on_paper_each_heading_stays_with_its_maps_and_nothing_stays_folded(show, study, tmp_path):
    pdftotext = shutil.which("pdftotext") or pytest.skip("pdftotext is not installed")
    printed = show(study / "group.html").execute_cdp_cmd(
        "Page.printToPDF", {"preferCSSPageSize": True}
    )
    (tmp_path / "a.pdf").write_bytes(base64.b64decode(printed["data"]))
    text = subprocess.check_output([pdftotext, "-layout", tmp_path / "a.pdf", "-"], text=True)
    results = text[text.index("Each contrast has its own") : text.index("Share of participants")]
    pages = [" ".join(page.split()) for page in results.split("\f")]
    headings = [page.count("Population model") + page.count("Joint model") for page in pages]
    assert headings == [page.count("Active regions (") for page in pages]
    assert sum(headings) == 4
    for page in pages:
        for heading in ("b = b \N{MINUS SIGN} a", "a against the baseline"):
            assert heading not in page or "Active regions (" in page.split(heading)[1]
