import base64
import io

import numpy as np
import pytest
from PIL import Image

from bids_app.geometry.mesh import Mesh, face_areas
from bids_app.reports import viewer
from bids_app.reports.participant import write_participant_report
from tests.browser import complaints, open_page, viewport
from tests.reports.pages import warm
from tests.stored_results import WHOLE_BRAIN, hemisphere, make_record, store

SECOND = "</script><script>alert(1)"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("viewer")
    store(folder, make_record(fields=["a", SECOND], hemispheres=WHOLE_BRAIN))
    return write_participant_report(folder, "01")


@pytest.fixture
def page(chromium, path):
    open_page(chromium, path)
    yield chromium
    assert complaints(chromium, path) == []


def choose(driver, menu, text):
    options = driver.find_elements("css selector", f"#viewer-{menu} option")
    next(option for option in options if option.text == text).click()


def look_from(driver, side):
    driver.find_element("css selector", f"[data-from={side}]").click()


def coloured(driver):
    """The column of each warm pixel on the canvas, from -0.5 to 0.5, once it has been drawn."""
    url = driver.execute_async_script(
        "requestAnimationFrame(() => arguments[0](document.querySelector('canvas').toDataURL()))"
    )
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(url.split(",")[1]))), int)
    return np.nonzero(warm(pixels))[1] / pixels.shape[1] - 0.5


def test_the_contrast_selector_redraws_with_left_on_the_left(page):
    look_from(page, "above")
    assert coloured(page).max() < 0
    choose(page, "contrast", SECOND)
    assert coloured(page).min() > 0
    assert page.find_element("id", "viewer-status").text.startswith(SECOND)


def test_the_threshold_selector_shows_ever_smaller_regions(page):
    look_from(page, "left")
    sizes = []
    for name in ("active at 0%", "active at 0.5%", "active at 1%"):
        choose(page, "threshold", name)
        sizes.append(len(coloured(page)))
    assert sizes[0] > sizes[1] > sizes[2] > 0
    assert "8 vertices, 866 mm²" in page.find_element("id", "viewer-status").text
    choose(page, "side", "right cortex")
    assert len(coloured(page)) == 0


def test_pointing_reads_the_value_and_dragging_turns_the_cortex(page):
    from selenium.webdriver import ActionChains

    look_from(page, "left")
    canvas = page.find_element("id", "viewer-canvas")
    page.execute_script("arguments[0].scrollIntoView({block: 'center'})", canvas)
    ActionChains(page, duration=0).move_to_element_with_offset(canvas, -10, 0).perform()
    assert page.find_element("id", "viewer-point").text.startswith("Left, vertex 250: about 1.9%")
    before = coloured(page).mean()
    ActionChains(page, duration=0).drag_and_drop_by_offset(canvas, 80, 0).perform()
    assert coloured(page).mean() > before + 0.05


def reading(driver):
    return driver.find_element("id", "viewer-point").text.replace("\N{MINUS SIGN}", "-")


def chosen(driver):
    return driver.execute_script(
        "return [...viewer.querySelectorAll('select')].map(own => own.selectedOptions[0].text)"
    )


def follow(driver, structure, level=1):
    """Click a row of the first contrast's table, and return its cells."""
    link = driver.find_element("css selector", f".regions [data-show^='1-1 {level} {structure} ']")
    link.click()
    driver.execute_async_script("setTimeout(arguments[0])")
    cells = link.find_elements("xpath", "ancestor::tr/td")
    return [cell.text.replace("\N{MINUS SIGN}", "-") for cell in cells]


def press(driver, *keys):
    driver.switch_to.active_element.send_keys(*keys)
    return reading(driver)


def test_a_row_leads_to_its_place_and_the_reading_follows_the_contrast(page):
    *_, vertex, place = follow(page, "L")
    assert chosen(page) == ["a", "active at 0.5%", "left cortex"]
    assert reading(page) == f"Left, vertex {vertex}: about 1.9%\nat {place} mm"
    assert abs(coloured(page).mean()) < 0.03  # it faces the reader
    choose(page, "contrast", SECOND)
    assert reading(page).startswith(f"Left, vertex {vertex}: about 0%")
    choose(page, "side", "right cortex")
    assert reading(page) == ""


def test_the_keyboard_walks_from_vertex_to_vertex_and_turns_the_cortex(page):
    from selenium.webdriver import Keys

    def place(text):
        return np.array(text.split("at ")[1].removesuffix(" mm").split(", "), int)

    look_from(page, "left")
    page.execute_script("document.querySelector('[data-from]').blur()")
    page.find_element("id", "viewer-side").send_keys(Keys.TAB)
    start = place(press(page, Keys.SHIFT, Keys.UP))
    above = place(press(page, Keys.SHIFT, Keys.UP))
    in_front = place(press(page, Keys.SHIFT, Keys.LEFT))
    assert start[0] < -60 and above[2] > start[2] and in_front[1] > above[1]
    before = coloured(page).mean()
    press(page, *[Keys.RIGHT] * 4)
    assert coloured(page).mean() > before + 0.05


def test_a_subcortical_row_leads_to_its_voxel_and_keys_move_in_mm(page):
    from selenium.webdriver import Keys

    assert follow(page, "subcortex")[-1] == "-26, 8, 2"
    assert reading(page) == "Left putamen: about 2%\nat -26, 8, 2 mm"
    assert len(coloured(page)) > 0
    assert press(page, Keys.UP, Keys.PAGE_DOWN).endswith("at -26, 10, 0 mm")
    assert press(page, *[Keys.RIGHT] * 5).startswith("Left pallidum")


@pytest.mark.parametrize("leave", ["away", "reload"])
def test_after_back_the_menus_and_the_picture_agree(page, leave):
    look_from(page, "above")
    choose(page, "contrast", SECOND)
    choose(page, "threshold", "active at 1%")
    before = coloured(page)
    if leave == "away":
        page.get("about:blank")
        page.back()
    else:
        page.refresh()
    assert chosen(page) == [SECOND, "active at 1%", "both hemispheres"]
    assert page.find_element("id", "viewer-status").text.startswith(SECOND)
    np.testing.assert_array_equal(coloured(page), before)


@pytest.mark.parametrize("height", [680, 540])  # the page's own, and that within such a window
def test_the_viewer_and_its_colour_bar_fit_a_small_window(page, height):
    with viewport(page, 1280, height):
        follow(page, "L")
        for name in ("contrast", "canvas", "ramp", "units", "point"):
            box = page.execute_script(
                "return document.getElementById(arguments[0]).getBoundingClientRect()",
                f"viewer-{name}",
            )
            assert 40 < box["top"] < box["bottom"] <= height and box["right"] <= 1280, name


def test_a_request_or_an_error_would_be_noticed(chromium, tmp_path):
    path = tmp_path / "bad.html"
    path.write_text("<img src='absent.png'><script>missing()</script>")
    open_page(chromium, path)
    found = complaints(chromium, path)
    assert (tmp_path / "absent.png").as_uri() in found
    assert any("missing is not defined" in text for text in found)


def test_a_fine_mesh_is_thinned_and_keeps_its_shape():
    mesh = hemisphere("L", 6000)
    kept, faces = viewer.thin(mesh, 2000)
    assert 1000 < len(kept) <= 2000
    area = face_areas(Mesh(mesh.vertices[kept], faces)).sum()
    assert area == pytest.approx(face_areas(mesh).sum(), rel=0.05)
