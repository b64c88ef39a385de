import io
from base64 import b64decode

import numpy as np
import pytest
from PIL import Image

from bilatdask.report.crops import Crop
from bilatdask.report.pages import denoise_report, sweep_report
from tests.report.browser import CHROMIUM, Browser
from tests.report.results import AWKWARD, grid, pair

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    browser = Browser(tmp_path_factory.mktemp("profile"))
    try:
        browser.connect()
        yield browser
    finally:
        browser.close()


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "report.html"
    sweep_report(
        path,
        grid(noise=AWKWARD[2]),
        parameters=["sigma_spatial", "sigma_range"],
        metrics=["psnr"],
        facts=dict(zip(AWKWARD, AWKWARD, strict=True)),
        sheet=[Crop(name, pair().after, name) for name in AWKWARD],
        pairs=[pair(AWKWARD[0], (512, 512))],
        job=AWKWARD[0],
    )
    return path.rename(tmp_path_factory.mktemp("away from its figures") / path.name)


def on_screen(browser, selector):
    box = browser.place(selector)
    shot = Image.open(io.BytesIO(b64decode(browser.call("Page.captureScreenshot")["data"])))
    left, top = (int(box[key] + 0.5) for key in "xy")
    return np.asarray(shot.convert("L"))[top : top + box["height"], left : left + box["width"]]


def test_the_page_stands_alone_and_names_stay_text(browser, sweep):
    browser.open(sweep)
    assert browser.each("img", "e.naturalWidth > 0") == [True] * 9
    assert browser.each(".sheet b") == browser.each(".facts dd") == AWKWARD
    assert browser.each("pre") == AWKWARD[:1]
    assert len(browser.each("script")) == 1
    assert browser.troubles() == []


def test_the_slider_shows_both_images_pixel_for_pixel(browser, sweep):
    browser.open(sweep)
    shown = pair(shape=(512, 512))
    for across in (0.25, 0.8):
        browser.click(".slider", across)
        pixels, cut = on_screen(browser, ".slider")[40:], int(512 * across)
        np.testing.assert_array_equal(pixels[:, : cut - 28], shown.before[40:, : cut - 28])
        np.testing.assert_array_equal(pixels[:, cut + 28 :], shown.after[40:, cut + 28 :])


def test_zooming_keeps_the_residual_in_step(browser, sweep):
    browser.open(sweep)
    browser.click('.zoom [value="4"]')
    browser.value("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    assert browser.each(".view img", "e.clientWidth") == [2048] * 3
    slider, residual = browser.each(".view", "[e.scrollLeft, e.scrollTop]")
    assert slider == residual == pytest.approx([768, 768], abs=20)
    assert browser.troubles() == []


def test_headings_sort_by_value(browser, tmp_path):
    scores = {"a10": 9.0, "a2": np.inf, "a3": None, "a1": 10.0, "a4": -2.0}
    denoise_report(
        tmp_path / "r.html", [], rows=[{"name": n, "psnr": s} for n, s in scores.items()]
    )
    browser.open(tmp_path / "r.html")
    for column, order in [(2, "a4 a10 a1 a2 a3"), (2, "a2 a1 a10 a4 a3"), (1, "a1 a2 a3 a4 a10")]:
        browser.click(f"th:nth-child({column})")
        assert browser.each("td:first-child") == order.split()


def test_it_fits_a_phone(browser, sweep):
    screen = {"width": 380, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.call("Emulation.setDeviceMetricsOverride", **screen)
    try:
        browser.open(sweep)
        assert browser.value("document.documentElement.scrollWidth") <= 380
    finally:
        browser.call("Emulation.clearDeviceMetricsOverride")
