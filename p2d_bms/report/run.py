"""The figures of a replay or a simulation over time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from p2d_bms.replay.trace import Trace
from p2d_bms.report.figures import ALARM, CURRENT, MEASURED, MODEL, TimeAxis, error_axis, legend_above
from p2d_bms.report.flags import flags_section, shade_flags
from p2d_bms.report.page import Section

_MOST_MV = 3000  # a larger error, as a whole string may have, is drawn in volts
_HOT_SPOT_K = 0.5  # the hottest point is drawn if its peak is this far above that of the mean


class RunFigures:
    def __init__(self, trace: Trace, closed_loop: bool = False) -> None:
        self._trace, self._closed_loop = trace, closed_loop
        self._time, self._raised = TimeAxis.between(0.0, trace.duration_s), trace.flags.raised

    def sections(self) -> Iterator[Section]:
        if self._raised:
            yield flags_section(self._time, self._raised, self._trace.rows)
        yield self._voltage()
        yield self._soc()
        yield self._temperature()
        yield self._anode()
        if self._trace.line("charge_limit_a"):
            yield self._limits()
        if len(self._trace.insides) > 1 and self._trace.duration_s:
            yield self._inside()

    def _line(self, panel: Axes, name: str, colour: str = MODEL, **style: Any) -> None:
        self._time.line(panel, self._trace.line(name), colour, **style)

    def _section(self, heading: str, text: str, figure: Figure, *flags: str) -> Section:
        text += shade_flags(self._time, figure.axes, self._raised, *flags)
        legend_above(figure)
        return Section(heading, text, figure)

    def _voltage(self) -> Section:
        error = self._trace.line("voltage_error_v")
        unit, scale = ("V", 1.0) if error and np.nanmax(np.abs(error[1])) > _MOST_MV / 1e3 else ("mV", 1e3)
        figure, axes = self._time.panels("Voltage / V", *[f"Error / {unit}"] * bool(error), "Current / A", height=1.9)
        self._line(axes[0], "measured_voltage_v", MEASURED, label="measured", linewidth=1.6)
        self._line(axes[0], "voltage_v", label="predicted" if error else "model")
        self._line(axes[-1], "current_a", CURRENT)
        text = "Positive current charges."
        if error:
            self._time.line(axes[1], error, scale=scale)
            error_axis(axes[1], scale * error[1])
            how = (
                "Each prediction starts from a state that all earlier measurements have corrected, so it can be close "
                "even where SOC is wrong."
                if self._closed_loop
                else "The model runs open loop: no measurement corrects it."
            )
            text = f"The error is the prediction less the measurement. {how} {text}"
        faults = "voltage_implausible", "voltage_stuck", "voltage_jumped", "current_held", "current_noisy"
        return self._section("Voltage", text, figure, "voltage_low", "voltage_high", "salt_depleted", *faults)

    def _soc(self) -> Section:
        error, std, low, high = map(self._trace.line, ("soc_error", "soc_std", "soc_low", "soc_high"))
        figure, axes = self._time.panels("SOC", *["Error / % SOC"] * bool(error))
        text = "The negative electrode's lithium or sodium, within the cell's window."
        self._line(axes[0], "soc", linewidth=1.4, label="estimate" if std else "model")
        if low and high:
            self._time.band(axes[0], low, high, label="three standard deviations")
        if error and std:
            self._line(axes[0], "reference_soc", MEASURED, linestyle="--", linewidth=1.2, label="reference")
            self._time.line(axes[1], error, scale=100, linewidth=1.4)
            self._time.band(axes[1], (std[0], -std[1]), std, scale=300)
            error_axis(axes[1], 100 * error[1], at_least=300 * float(np.nanmedian(std[1])))
            text += " The reference is the true starting SOC plus the log's own charge count"
            text += ", so it misses whatever flowed in a gap." if "gap" in self._raised else "."
        elif std:
            text += " There is no reference to check it against: the band is the filter's own uncertainty."
        return self._section("State of charge", text, figure, "empty", "full", "soc_revised", "current_held")

    def _temperature(self) -> Section:
        figure, (panel,) = self._time.panels("Temperature / °C")
        self._line(panel, "measured_temperature_c", MEASURED, label="measured")
        self._line(panel, "temperature_c", label="model", linewidth=1.4)
        mean, hottest = self._trace.line("temperature_c"), self._trace.line("temperature_max_c")
        if mean and hottest and np.nanmax(hottest[1]) > np.nanmax(mean[1]) + _HOT_SPOT_K:
            self._time.line(panel, hottest, ALARM, label="hottest point")
        text = f"The mean through the {'string' if self._trace.cells else 'cell'}."
        faults = "temperature_implausible", "ambient_implausible"
        return self._section("Temperature", text, figure, "temperature_low", "temperature_high", *faults)

    def _anode(self) -> Section:
        figure, (panel,) = self._time.panels("Anode potential / V")
        anode, low = self._trace.line("anode_potential_v"), self._trace.line("anode_potential_low_v")
        self._line(panel, "measured_anode_potential_v", MEASURED, label="measured")
        self._time.line(panel, anode, label="model")
        if anode and low:
            self._time.band(panel, low, anode, label="two standard deviations below")
        panel.axhline(0, color=ALARM, linewidth=0.8, linestyle="--")
        panel.update_datalim([(0, 0)], updatex=False)
        text = "At the separator face" + ", of the worst cell" * bool(self._trace.cells)
        return self._section("Anode potential", f"{text}. Lithium or sodium plates below zero.", figure, "plating_risk")

    def _limits(self) -> Section:
        figure, (panel,) = self._time.panels("Current / A")
        self._line(panel, "current_a", CURRENT, label="current", linewidth=0.6)
        self._line(panel, "charge_limit_a", MEASURED, label="charge limit", linewidth=1.3)
        self._line(panel, "discharge_limit_a", scale=-1, label="discharge limit", linewidth=1.3)
        text = "The largest currents that could be held for the horizon."
        return self._section("Current limits", text, figure, "limits_fallback")

    def _inside(self) -> Section:
        pictures = self._trace.insides
        centres = self._time.place(np.array([time_s for time_s, _ in pictures]))
        times = np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])
        inside = {key: np.array([picture[key] for _, picture in pictures]).T for key in pictures[0][1]}  # type: ignore[literal-required]
        across, radii = inside["edges_m"][:, 0] * 1e6, inside["shell_edges"][:, 0]
        negative, positive = inside["negative_surface"], inside["positive_surface"]
        separator = np.full((len(across) - 1 - len(negative) - len(positive), len(centres)), np.nan)
        maps = [
            ("Electrolyte\nposition / µm", across, inside["electrolyte_mol_m3"], "mol/m³", "viridis"),
            ("Particle surfaces\nposition / µm", across, np.vstack([negative, separator, positive]), "θ", "magma"),
            ("Negative particles\nradius, relative", radii, inside["negative_shells"], "θ", "magma"),
            ("Positive particles\nradius, relative", radii, inside["positive_shells"], "θ", "magma"),
        ]
        figure, axes = self._time.panels(*(label for label, *_ in maps), height=1.8, legend=False)
        for panel, (_, edges, values, unit, colours) in zip(axes, maps, strict=True):
            panel.grid(False)
            mesh = panel.pcolormesh(times, edges, values, cmap=colours)
            figure.colorbar(mesh, cax=panel.inset_axes((1.015, 0, 0.015, 1)), label=unit)
        for edge in across[[len(negative), -1 - len(positive)]]:
            axes[0].axhline(edge, color="white", linewidth=0.6)
        text = (
            f"Electrolyte and particle concentration, from {len(pictures)} snapshots. Position runs from the negative "
            "collector, through the separator, to the positive one. θ is the share of a particle's sites that are "
            "filled; the two lower maps are means over each electrode."
        )
        text += " This is the string's weakest cell." * bool(self._trace.cells)
        if "gap" in self._raised:
            self._time.shade(axes, self._raised["gap"].spans, "white", facecolor="white", linewidth=0, zorder=2)
            text += " Gaps are blank."
        return Section("Inside the cell", text, figure)
