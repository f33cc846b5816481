"""A replay's summary in words, for the terminal and the report."""

from __future__ import annotations

from typing import Any

from p2d_bms.cli.display import Facts, counted
from p2d_bms.constants import PLATING_SOC
from p2d_bms.replay.score import SETTLING_S
from p2d_bms.report.digits import duration, share, significant

CLOSED_LOOP = (
    "In closed loop the filter corrects the model until the voltage fits, so a small voltage error does not show "
    "that SOC is right."
)


def facts(summary: dict[str, Any]) -> Facts:
    """Return all but the flags, which a report explains at length."""
    found = [
        ("Samples", f"{summary['samples']}"),
        ("Net charge", f"{significant(summary['net_ah'], 4)} Ah"),
        ("SOC", f"{summary['start_soc']:z.3f} to {summary['end_soc']:z.3f} ± {summary['end_soc_std']:.3f}"),
    ]
    if summary["distrusted_s"]:
        part = share(summary["distrusted_s"] / summary["watched_s"])
        found.append(("SOC not trusted", f"for {duration(summary['distrusted_s'])}, {part} of the time"))
    if summary["cells"] > 1:
        weakest = f"cell {summary['end_weakest_cell']} is the weakest, imbalance {summary['end_imbalance']:.3f}"
        found.append(("String", f"{summary['cells']} cells; {weakest}"))
    if summary["outlier_cells"]:
        named = zip(summary["outlier_cells"], summary["outliers_named_at_s"], strict=True)
        found.append(("Outliers", ", ".join(f"cell {cell} after {duration(at_s)}" for cell, at_s in named)))
    if summary["end_soh"] != 1:
        found.append(("Health", f"{summary['end_soh']:.3f} ± {summary['end_soh_std']:.3f}"))
    return found + _errors(summary) + [("Refused", counted(summary["refusals"]))] * bool(summary["refused"])


def _errors(summary: dict[str, Any]) -> Facts:
    found, loop = [], "open loop" if summary["open_loop"] else "closed loop"
    if (rmse := summary["voltage_rmse_v"]) is not None:
        found.append(("Voltage error", f"{_volts(rmse)} RMS, {_volts(summary['voltage_max_error_v'])} at most, {loop}"))
    if (rmse := summary["cell_voltage_rmse_v"]) is not None:
        found.append(("Each cell's error", f"{_volts(rmse)} RMS"))
    if (rmse := summary["temperature_rmse_c"]) is not None:
        found.append(("Temperature error", f"{rmse:.2f} K RMS, {summary['temperature_max_error_c']:.2f} K at most"))
    if (rmse := summary["anode_potential_rmse_v"]) is not None:
        below = f"{share(summary['anode_potential_below_2_std'])} of readings over 2 σ below the estimate"
        found.append(("Anode potential error", f"{_volts(rmse)} RMS above SOC {PLATING_SOC:g}, with {below}"))
    if summary["soc_rmse"] is not None:
        rmse, largest = (100 * summary[f"soc_{key}"] for key in ("rmse", "max_error"))
        covered = share(summary["soc_within_3_std"])
        text = f"{_percent(rmse)} % SOC RMS, {_percent(largest)} at most, {covered} within 3 σ"
        found.append((f"SOC error after {SETTLING_S:g} s", text))
    return found


def _volts(volts: float) -> str:
    """A whole string's error may be volts."""
    return f"{significant(volts)} V" if volts >= 0.9995 else f"{1e3 * volts:.{1 if volts < 0.09995 else 0}f} mV"


def _percent(percent: float) -> str:
    return f"{percent:.{2 if percent < 0.995 else 1}f}"


def notes(summary: dict[str, Any]) -> list[str]:
    """Return what a reader must know so as not to misread the facts."""
    if summary["open_loop"] or summary["voltage_rmse_v"] is None:
        return []
    cure = " --true-soc scores SOC itself, and --open-loop tests the cell's model."
    return [CLOSED_LOOP + cure * (summary["soc_rmse"] is None)]
