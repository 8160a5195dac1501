import base64
import io

import numpy as np
import pytest
from PIL import Image

from bids_app.geometry.mesh import Mesh, face_areas
from bids_app.reports import viewer
from bids_app.reports.participant import write_participant_report
from tests.browser import complaints, open_page
from tests.reports.pages import warm
from tests.stored_results import hemisphere, make_record, store

SECOND = "</script><script>alert(1)"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("viewer")
    store(folder, make_record(fields=["a", SECOND]))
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
