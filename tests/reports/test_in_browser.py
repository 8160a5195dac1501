"""The reports of whole runs, as Chromium shows them."""

from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from tests.browser import complaints, open_page
from tests.reports.pages import Page


@pytest.mark.parametrize(
    ("output", "name"),
    [
        ("demo_output", "sub-01.html"),
        ("demo_output", "group.html"),
        ("msc_output", "sub-MSC01.html"),
        ("forrest_output", "sub-02.html"),
    ],
)
def test_a_report_opens_whole_with_no_error_and_no_request(chromium, request, output, name):
    path = request.getfixturevalue(output) / name
    open_page(chromium, path)
    drawings = set()
    for menu in ("contrast", "threshold"):
        for option in chromium.find_elements("css selector", f"#viewer-{menu} option")[1::-1]:
            option.click()
            drawings.add(
                chromium.execute_script("return viewer.querySelector('canvas').toDataURL()")
            )
    assert len(drawings) == 3
    assert chromium.execute_script("return [...document.images].every(i => i.naturalWidth > 0)")
    assert chromium.execute_script("return document.body.scrollWidth <= innerWidth")
    assert not chromium.find_elements("css selector", ".failed")
    assert complaints(chromium, path) == []
    assert path.stat().st_size < 15e6


def test_every_chart_can_be_saved_with_its_caption_lines_and_legend(chromium, demo_output):
    open_page(chromium, demo_output / "sub-01.html")
    files = chromium.execute_script("""
        addEventListener("click", (event) => event.preventDefault());
        return [...document.querySelectorAll("a[download]")].map((a) => (a.click(), a.href));
    """)
    saved = [ElementTree.fromstring(unquote(own.partition(",")[2])) for own in files]
    charts = chromium.find_elements("css selector", "svg.chart")
    assert sum(len(own.findall("{*}svg")) for own in saved) == len(charts)
    responses = next(own for own in saved if "strongest region" in "".join(own.itertext()))
    assert {"left hand", "observed", "fitted"} <= set(responses.itertext())
    assert len({line.get("stroke") for line in responses.iterfind(".//{*}polyline")}) == 2


def test_the_group_methods_describe_both_levels(demo_output):
    text = Page(demo_output / "group.html").text
    assert "the six motion parameters and their temporal derivatives" in text
    assert "The population model was" in text


def test_the_tongue_region_is_plain_to_see_where_it_belongs(msc_output):
    table = pd.read_csv(next(msc_output.rglob("*contrast-Tongue_regions.tsv")), sep="\t")
    largest = table[table["map"] == "above 1"].iloc[0]
    assert largest["area_mm2"] > 300
    assert np.linalg.norm(largest[["x", "y", "z"]] - np.array([-57, -9, 28])) < 20

    picture = Page(msc_output / "sub-MSC01.html").pictures("Active", "left lateral")[-1]
    yellow = (picture[..., 1] > 170) & (picture[..., 2] < 120)
    assert yellow.mean() > 0.005
    centre = np.median(np.argwhere(yellow), axis=0) / yellow.shape
    np.testing.assert_allclose(centre, [0.35, 0.42], atol=0.1)
