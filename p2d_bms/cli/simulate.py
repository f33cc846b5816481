"""`p2d-bms simulate`"""

from __future__ import annotations

import logging
import math
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from p2d_bms import flags
from p2d_bms.cli import display, options
from p2d_bms.constants import HOUR
from p2d_bms.errors import InputError, number
from p2d_bms.live.blocks import Estimates, objects, rows_in_a_block
from p2d_bms.live.simulate import Run, simulate
from p2d_bms.live.surroundings import surroundings
from p2d_bms.logs.estimate_files import EstimateTable
from p2d_bms.logs.result_files import check_outputs
from p2d_bms.model.equations import Equations
from p2d_bms.replay.trace import Trace
from p2d_bms.report.digits import significant, trimmed

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    check_outputs([arguments.out, arguments.report], [arguments.cell or ""])
    cell = options.cell(arguments)
    charging = arguments.charge is not None
    one_c = cell.nominal_capacity_ah * (1 if charging else -1)
    rate = _c_rate(arguments.charge if charging else arguments.discharge, cell.nominal_capacity_ah)
    model = Equations(cell, options.mesh(arguments), bool(arguments.as_published))
    at_current = partial(
        simulate,
        model,
        soc=float(not charging) if arguments.soc is None else arguments.soc,
        around=surroundings(cell, arguments.ambient, arguments.heat_transfer, arguments.isothermal),
        dt_s=None if arguments.adaptive else arguments.dt,
    )
    result = at_current(rate * one_c, insides=bool(arguments.report))
    if not result.reached_cut_off:
        log.warning("the cell ran far out of its SOC window without reaching the cut-off voltage")
    summary: dict[str, Any] = _summary(result) | {"cell": cell.name}
    regular = f"of {arguments.dt:g} s, which the solver took in {result.solver_steps} of its own"
    end_s = significant(summary["end_time_s"], 4)
    facts = [
        ("Current", f"{trimmed(result.current_a, 4)} A ({rate:.3g}C)"),
        ("End", f"{end_s} s, {summary['end_voltage_v']:.3f} V, SOC {summary['end_soc']:z.3f}"),
        ("Charge", f"{significant(summary['net_ah'], 4)} Ah, {significant(summary['net_wh'], 4)} Wh"),
        ("End temperature", f"{summary['end_temperature_c']:z.1f} °C"),
        ("Steps", f"{summary['steps']}, " + ("adaptive" if arguments.adaptive else regular)),
    ]
    if arguments.out:
        with EstimateTable(arguments.out) as table:
            for block in _blocks(result):
                table.write(block)
    if arguments.report:
        from p2d_bms.report.page import write_page
        from p2d_bms.report.rates import RATES, rates_section
        from p2d_bms.report.run import RunFigures

        trace = Trace(len(result.time_s))
        for block in _blocks(result):
            trace.add(block)
        trace.insides = result.insides
        sections = [*RunFigures(trace).sections(), rates_section({other: at_current(other * one_c) for other in RATES})]
        title = f"Simulated {rate:.3g}C {'charge' if charging else 'discharge'} of {cell.name}"
        subtitle = (
            f"{cell.description or cell.name}. Mesh {model.mesh}." + " Equations as published." * model.as_published
        )
        write_page(arguments.report, title, subtitle, facts, sections)
    facts.append(("Flags", display.counted(summary["flags"])))
    facts += [("Report", str(arguments.report))] * bool(arguments.report)
    display.print_result(arguments.json, summary, [("Cell", cell.name), *facts])


def _c_rate(text: str, capacity_ah: float) -> float:
    amount = r"(\d+\.?\d*|\.\d+)"
    match = re.fullmatch(rf"{amount}C|C/{amount}|{amount}A", text.replace(" ", ""), re.IGNORECASE)
    if not match:
        raise InputError(f"'{text}' is not a rate; write it like 1C, C/20 or 2.5A")
    multiple, hours, amperes = (float(group or 0) for group in match.groups())
    return number("the C-rate", multiple + (1 / hours if hours else 0) + amperes / capacity_ah, 1e-3, 100)


def _blocks(result: Run) -> Iterator[Estimates]:
    rows, size = len(result.time_s), rows_in_a_block(1)
    columns = {"time_s": result.time_s, "current_a": np.full(rows, result.current_a), **result.readings._asdict()}
    whole = Estimates(columns | {"flags": objects(flags.names(int(bits)) for bits in result.readings.flags)})
    return (whole.rows(slice(start, start + size)) for start in range(0, rows, size))


def _summary(result: Run) -> dict[str, Any]:
    readings = result.readings
    if not math.isfinite(readings.voltage_v[-1]):
        raise InputError(f"the model has no finite voltage at {result.time_s[-1]:g} s; check the cell's curves")
    return {
        "current_a": result.current_a,
        "end_time_s": result.time_s[-1],
        "end_voltage_v": readings.voltage_v[-1],
        "end_soc": readings.soc[-1],
        "end_temperature_c": readings.temperature_c[-1],
        "min_anode_potential_v": readings.anode_potential_v.min(),
        "net_ah": result.current_a * result.time_s[-1] / HOUR,
        "net_wh": result.current_a * np.trapezoid(readings.voltage_v, result.time_s) / HOUR,
        "steps": len(result.time_s) - 1,
        "solver_steps": result.solver_steps,
        "reached_cut_off": result.reached_cut_off,
        "flags": dict(Counter(name for bits in readings.flags for name in flags.names(int(bits)))),
    }
