"""What a fit achieved: each log beside the model, where the errors lie, and what the data determined."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.fitting.assessment import Replay, conditions
from p2d_bms.fitting.fit import Fit
from p2d_bms.report.figures import MEASURED, MODEL, panels, time_unit
from p2d_bms.report.ocv import ocv_section
from p2d_bms.report.page import Section

_MAX_POINTS = 3000  # the most residuals of one log in a scatter plot


def fit_sections(result: Fit) -> Iterator[Section]:
    yield from map(_log, result.replays)
    yield _residuals(result)
    yield ocv_section(result.cell)
    yield Section(
        "Parameters",
        "A value counts as determined where the logs at least halved its prior uncertainty. The others rest mostly "
        "on the starting cell. No log shows which electrode a determined value really belongs to. × is a factor on the "
        "starting cell's value, and a curve shows its least and greatest.",
        table=[
            ["Parameter", "Value", "Uncertainty removed", "Verdict"],
            *([f.name, f.text, "" if f.learned is None else f"{f.learned:.0%}", f.verdict] for f in result.findings),
        ],
    )


def _log(replayed: Replay) -> Section:
    series = replayed.log
    unit_s, xlabel = time_unit(series.time_s)
    time = (series.time_s - series.time_s[0]) / unit_s
    labels = ["Voltage / V", "Residual / mV", "Current / A", *["Cell / °C"] * series.has_temperature]
    figure, axes = panels(*labels, xlabel=xlabel, height=1.4)
    axes[0].plot(time, series.voltage_v, color=MEASURED, linewidth=1.4, label="measured")
    axes[0].plot(time, replayed.voltage_v, color=MODEL, linewidth=0.6, label="model")
    axes[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=0.8, fontsize="small")
    axes[1].plot(time, 1e3 * (replayed.voltage_v - series.voltage_v), color=MODEL, linewidth=0.6)
    axes[2].plot(time, series.current_a, color="#455a64", linewidth=0.6)
    if series.has_temperature:
        axes[3].plot(time, series.temperature_c, color=MEASURED, linewidth=1.4)
        axes[3].plot(time, replayed.temperature_c, color=MODEL, linewidth=0.9)
    text = f"Open loop from SOC {replayed.soc[0]:.3f}. The residual is the model less the measurement."
    return Section(series.name, text, figure)


def _residuals(result: Fit) -> Section:
    figure, record = Figure(figsize=(10, 5.6), layout="constrained"), result.cell.fit_record
    assert record is not None
    clouds, curves = figure.subplots(2, 3, sharex="col", sharey="row")
    residuals = [1e3 * (r.voltage_v - r.log.voltage_v) for r in result.replays]
    shifts = 0, 0, -ZERO_CELSIUS
    for replayed, residual in zip(result.replays, residuals, strict=True):
        some = slice(None, None, len(residual) // _MAX_POINTS + 1)
        for panel, x, shift in zip(clouds, conditions(replayed, result.cell.capacity_ah), shifts, strict=True):
            panel.plot(x[some] + shift, residual[some], ".", markersize=1.5, alpha=0.4, label=replayed.log.name)
    reach = 1.5 * np.nanpercentile(np.abs(np.concatenate(residuals)), 99.5)
    clouds[0].set(ylabel="Residual / mV", ylim=(-reach, reach))
    for panel, cloud, curve, shift, label in zip(
        curves, clouds, record.errors, shifts, ("SOC", "C-rate", "Cell / °C"), strict=True
    ):
        x = np.linspace(cloud.dataLim.x0, cloud.dataLim.x1, 200)
        panel.plot(x, 1e3 * curve(x - shift), color=MODEL)
        panel.set_xlabel(label)
    curves[0].set(ylabel="Recorded error / mV", ylim=(0, None))
    for panel in (*clouds, *curves):
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *clouds[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, markerscale=8, frameon=False
    )
    text = "Above, every log's residuals. Below, the RMS error that the file records for each condition on its own."
    return Section("Errors by SOC, load and temperature", text, figure)
