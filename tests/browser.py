"""Headless Chromium, set up so that it downloads nothing and reports to nobody."""

import json
import os
import shutil
from contextlib import contextmanager

import pytest

_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--window-size=1280,1000",
    "--disable-features=BackForwardCache",  # so that Back loads a page anew, as it does for a file
)


def start_chromium():
    """A selenium driver; the test is skipped where there is no browser."""
    browser, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser and driver):
        pytest.skip("chromium and chromedriver are not installed")
    os.environ.update(SE_AVOID_STATS="true", SE_OFFLINE="true")
    webdriver = pytest.importorskip("selenium.webdriver")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for flag in (*_FLAGS, *(["--no-sandbox"] if os.geteuid() == 0 else [])):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(executable_path=driver))


def open_page(driver, path):
    """Load the file with empty logs."""
    driver.get("about:blank")
    complaints(driver, path)
    driver.get(path.as_uri())


def complaints(driver, path):
    """The console's messages, and the requests for anything but the page, since the last call."""
    events = [json.loads(entry["message"])["message"] for entry in driver.get_log("performance")]
    requested = [
        event["params"]["request"]["url"]
        for event in events
        if event["method"] == "Network.requestWillBeSent"
    ]
    outside = [url for url in requested if not url.startswith(("data:", path.as_uri()))]
    return [*(entry["message"] for entry in driver.get_log("browser")), *outside]


@contextmanager
def viewport(driver, width, height, media=""):
    """Within this, the page has exactly this size, and any ``media``, such as print."""
    size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": media})
    try:
        yield
    finally:
        driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
        driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
