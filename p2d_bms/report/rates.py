"""Voltage and temperature at several rates: the figure of Han et al."""

from __future__ import annotations

from typing import TYPE_CHECKING

from p2d_bms.report.figures import panels
from p2d_bms.report.page import Section

if TYPE_CHECKING:
    from p2d_bms.live.simulate import Run

RATES = (0.5, 1.0, 2.0)


def rates_section(runs: dict[float, Run]) -> Section:
    figure, (voltage, temperature) = panels("Voltage / V", "Temperature / °C", xlabel="Time / s")
    for rate, run in runs.items():
        voltage.plot(run.time_s, run.readings.voltage_v, label=f"{rate:g}C")
        temperature.plot(run.time_s, run.readings.temperature_c)
    voltage.legend()
    ends = ", ".join(f"{run.time_s[-1]:.0f} s at {rate:g}C" for rate, run in runs.items())
    text = f"The same start and surroundings at three rates. They end after {ends}."
    return Section("Voltage and temperature at 0.5C, 1C and 2C", text, figure)
