"""The live page in headless Chromium, on a real daemon."""

import os
import shutil
import signal

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import Daemon
from tests.web.page import producing, serving

BROWSER = next(
    filter(None, map(shutil.which, [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"])), None
)
MARKUP = '<img src=x onerror="window.hit=1"><b>&amp;#%'
LOW_CELL = 41

pytestmark = pytest.mark.skipif(BROWSER is None, reason="needs Chromium: on PATH, or named by $CHROMIUM")
expect.set_options(timeout=60_000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=["--disable-background-networking"])
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        page.set_default_timeout(60_000)
        yield page
        browser.close()


def tile(page, name):
    return page.locator("#tiles .card", has=page.get_by_role("heading", name=name, exact=True))


def plotted(page, title, name):
    """Return the values of one line, once its plot has been drawn with it."""
    area = page.locator("figure", has_text=title).locator(".plot").element_handle()
    script = "([area, name]) => area.data?.find((trace) => trace.name === name)?.y.filter((y) => y !== null)"
    return page.wait_for_function(script, arg=[area, name]).json_value()


def test_a_cell_a_string_an_id_of_markup_and_a_restart(page, tmp_path):
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    volts = [3.65 if cell == LOW_CELL else 3.8 for cell in range(96)]
    samples = {
        "cell": {"current_a": 0.0, "voltage_v": 3.9, "temperature_c": 25.0},
        "pack": {"current_a": 0.0, "cell_voltages_v": volts},
        MARKUP: {"current_a": 0.0, "voltage_v": 3.6},
    }
    options = ("--state", tmp_path, "--string-cells", 96)
    with Daemon(*options) as daemon, producing(daemon.endpoints["samples"], samples):
        link, alert = page.locator("#link"), page.get_by_role("alert")
        with serving(*daemon.options) as url:
            page.goto(url + "#id=cell")
            expect(link).to_have_text("Live")
            daemon.send(id="once", time_s=0, current_a=0.0, voltage_v=3.7)
            latest = daemon.request("latest")["estimate"]
            expect(tile(page, "State of charge")).to_contain_text(f"{100 * latest['soc']:.1f} %")
            expect(tile(page, "State of charge")).to_contain_text("±")
            expect(tile(page, "Predicted voltage")).to_contain_text("measured 3.900 V")
            expect(tile(page, "Charge limit")).to_contain_text("set by plating")
            assert set(plotted(page, "Voltage, V", "measured")) == {3.9}
            assert plotted(page, "Salt", "salt") == pytest.approx([1000] * 25, abs=1)

            samples["cell"] = {"current_a": -10.0}  # under load, salt gathers in the negative electrode
            expect(tile(page, "Predicted voltage")).to_contain_text("not measured")
            while (salt := plotted(page, "Salt", "salt"))[0] < 1100:
                assert daemon.request("latest")["estimate"]["time_s"] < 600
            assert salt[-1] < 950
            samples["cell"] = {"current_a": 0.0}

            page.select_option("#ids", "pack")
            cells = page.locator("#cells button")
            expect(cells).to_have_count(96)
            expect(cells.nth(LOW_CELL)).to_contain_text(f"{LOW_CELL} W")
            expect(page.locator("#inside-note")).to_contain_text(f"Cell {LOW_CELL}, the weakest")
            lowest = plotted(page, "Surface stoichiometry", "negative")
            cells.nth(7).click()
            expect(page.locator("#inside-note")).to_contain_text("Cell 7, as")
            assert plotted(page, "Surface stoichiometry", "negative")[0] > lowest[0] + 0.05
            page.select_option("#metric", "Measured voltage")
            expect(cells.nth(LOW_CELL)).to_contain_text("3.650")

            page.select_option("#ids", MARKUP)
            daemon.send(id=MARKUP, time_s=1, current_a=0.0, epoch=["<i>"])
            expect(page.locator("#events li", has_text="sample refused")).to_contain_text(MARKUP)
            expect(tile(page, "Predicted voltage")).to_contain_text("measured 3.600 V")
            assert page.title().endswith(f"{MARKUP} · p2d-bms")
            del samples[MARKUP]
            page.set_viewport_size({"width": 390, "height": 800})
            page.wait_for_function("() => document.documentElement.scrollWidth <= 390")
            expect(link).to_have_text("Refused")
            expect(alert).to_contain_text("epoch must be a finite number")
            page.goto(url + "#id=pack")
            expect(link).to_have_text("Live")
            expect(page.locator("#others button")).to_have_text([f"{MARKUP}: stale", "once: stale"])
            page.get_by_role("button", name="once: stale").click()
            expect(link).to_have_text("Stale")
            expect(alert).to_contain_text("No sample has come")
            page.select_option("#ids", "pack")
            assert page.evaluate("document.documentElement.scrollWidth") <= 390
            assert page.locator("img").count() == 0

            daemon.request("checkpoint")
            daemon.stop(signal.SIGKILL)
            expect(link).to_have_text("Daemon gone")
            expect(page.locator("body")).to_have_class("old")
            daemon.start(*options)
            expect(link).to_have_text("Live")
            expect(alert).to_be_hidden()
            page.select_option("#ids", "once")
            expect(alert).to_contain_text("from a checkpoint")
            page.select_option("#ids", "pack")

        expect(link).to_have_text("No connection")
        with serving(*daemon.options, address=url.split("/")[2]):
            expect(link).to_have_text("Live")
    assert page.evaluate("window.hit") is None
    assert not errors
    assert all(request.startswith(url) for request in requests)
