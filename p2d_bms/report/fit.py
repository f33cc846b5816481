"""What a fit achieved: each log beside the model, where the errors lie, and what the data determined."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.fitting.assessment import Replay, conditions
from p2d_bms.fitting.fit import Fit
from p2d_bms.replay.thinning import peak_rows, thinned
from p2d_bms.report.figures import CURRENT, MEASURED, MODEL, TimeAxis, error_axis, legend_above
from p2d_bms.report.ocv import ocv_section
from p2d_bms.report.page import Section

_BUCKETS = 1000  # a scatter plot has the first, last, lowest and highest error of this many parts of each log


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
    time = TimeAxis.between(series.time_s[0], series.time_s[-1])
    labels = ["Voltage / V", "Error / mV", "Current / A", *["Cell / °C"] * series.has_temperature]
    figure, axes = time.panels(*labels, *["Anode / V"] * series.has_reference, height=1.4)

    def draw(panel: Axes, values: np.ndarray, colour: str, label: str = "", linewidth: float = 0.7) -> None:
        time.line(panel, thinned(series.time_s, values), colour, linewidth=linewidth, label=label)

    errors = 1e3 * (replayed.voltage_v - series.voltage_v)
    draw(axes[1], errors, MODEL)
    error_axis(axes[1], errors)
    draw(axes[2], series.current_a, CURRENT)
    pairs = [(series.voltage_v, replayed.voltage_v)]
    pairs += [(series.temperature_c, replayed.temperature_c)] * series.has_temperature
    pairs += [(series.anode_v, replayed.anode_v)] * series.has_reference
    for panel, (measured, modelled) in zip([axes[0], *axes[3:]], pairs, strict=True):
        draw(panel, measured, MEASURED, linewidth=1.4, label="measured")
        draw(panel, modelled, MODEL, label="model")
    legend_above(figure)
    text = f"Open loop from SOC {replayed.soc[0]:z.3f}. The error is the model less the measurement."
    return Section(series.name, text, figure)


def _residuals(result: Fit) -> Section:
    figure, record = Figure(figsize=(10, 5.6), layout="constrained"), result.cell.fit_record
    assert record is not None
    clouds, curves = figure.subplots(2, 3, sharex="col", sharey="row")
    residuals = [1e3 * (r.voltage_v - r.log.voltage_v) for r in result.replays]
    shifts = 0, 0, -ZERO_CELSIUS
    for replayed, residual in zip(result.replays, residuals, strict=True):
        some = peak_rows(np.arange(len(residual)) * _BUCKETS // len(residual), residual)
        for panel, x, shift in zip(clouds, conditions(replayed, result.cell.capacity_ah), shifts, strict=True):
            panel.plot(x[some] + shift, residual[some], ".", markersize=1.5, alpha=0.4, label=replayed.log.name)
    clouds[0].set_ylabel("Error / mV")
    error_axis(clouds[0], np.concatenate(residuals))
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
    text = (
        "Above, every log's errors; a long log is thinned to its peaks. Below, the RMS error that the file records for "
        "each condition on its own."
    )
    return Section("Errors by SOC, load and temperature", text, figure)
