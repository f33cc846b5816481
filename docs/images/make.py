"""Take the pictures of the live page and of the tutorial's reports. All that they show is simulated.

    .venv/bin/python docs/images/make.py my-cell

The folder is the one that the tutorial leaves. This needs the `test` extra, and Chromium on PATH.
"""

import shutil
import sys
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from p2d_bms import Stepper, load_cell, read_log
from tests.support import Daemon
from tests.web.page import serving, state

HERE = Path(__file__).parent
CELLS, ROWS = 96, 1500


def string_samples():
    """Simulate US06 on unlike cells, of which one is low and a few are poorly cooled."""
    rng, cell = np.random.default_rng(0), load_cell("lg-m50")
    socs, cooling = rng.normal(0.85, 0.005, CELLS), np.full(CELLS, 10.0)
    socs[41], cooling[60:64] = 0.81, 6.0
    cells = [Stepper(cell, soc, ambient_c=25, heat_transfer=h) for soc, h in zip(socs, cooling, strict=True)]
    for time_s, current_a in enumerate((1.6 * read_log("us06")["current_a"][:ROWS].clip(max=2.2)).tolist()):
        outputs = [x.step(current_a, 1.0) for x in cells]
        volts = [x.voltage_v for x in outputs] + rng.normal(0, 0.001, CELLS)
        celsius = [x.temperature_c for x in outputs] + rng.normal(0, 0.1, CELLS)
        readings = {"cell_voltages_v": volts.tolist(), "cell_temperatures_c": celsius.tolist(), "ambient_c": 25.0}
        yield {"id": "simulated pack", "time_s": time_s, "current_a": current_a} | readings


def live_page(page, name, samples, *options):
    with Daemon(*options) as daemon, serving(*daemon.options) as url:
        page.goto(url)
        state(url, lambda view: view["daemon"]["state"] == "live")
        for sample in samples:
            daemon.step(**sample)
        time.sleep(2)
        bottom = page.locator("#lists").bounding_box()["y"] + 8
        page.screenshot(path=HERE / name, full_page=True, clip={"x": 0, "y": 0, "width": 1366, "height": bottom})


def main():
    folder = Path(sys.argv[1]).resolve()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        for report, heading in (("fit", "simulated_pulses.csv"), ("replay", "State of charge")):
            page.goto((folder / f"{report}.html").as_uri())
            page.get_by_alt_text(heading).first.screenshot(path=HERE / f"tutorial-{report}.png")
        log = read_log(folder / "simulated_bms.csv", current_sign="discharge-positive", end=945)
        rows = [dict(zip(log, row, strict=True)) for row in np.column_stack(list(log.values())).tolist()]
        live_page(page, "tutorial-live.png", rows, "--cell", folder / "pouch.json")
        live_page(page, "live-page.png", string_samples())


if __name__ == "__main__":
    main()
