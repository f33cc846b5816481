"""`p2d-bms fit`"""

from __future__ import annotations

import json
import logging
from argparse import Namespace
from typing import Any

from p2d_bms.cli import display, options
from p2d_bms.fitting import data
from p2d_bms.fitting.dynamics import MAX_ROUNDS
from p2d_bms.fitting.fit import fit
from p2d_bms.logs.reader import Log
from p2d_bms.output import check_outputs, open_output
from p2d_bms.surroundings import kelvin

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    check_outputs([arguments.out], [*arguments.logs, arguments.cell or ""])
    if arguments.ambient is not None:
        kelvin("--ambient", arguments.ambient)
    start = options.cell(arguments)
    logs = [data.read(Log(name, options.log_options(arguments))) for name in arguments.logs]
    log.info("Fitting the OCV, then compiling the model and its derivatives. The fit takes a few minutes at most.")
    rounds = iter(range(MAX_ROUNDS))

    def progress(rms_v: float) -> None:
        log.info("round %d of at most %d: %.1f mV RMS", next(rounds) + 1, MAX_ROUNDS, 1e3 * rms_v)

    document, summary = fit(start, logs, arguments.ambient, progress)
    with open_output(arguments.out) as file:
        file.write(json.dumps(document, indent=1) + "\n")
    if not arguments.json:
        heading = ["Log", "SOC", "Ambient, °C", "Before, mV", "After, mV", "Before, K", "After, K", ""]
        display.print_table(heading, [_row(row) for row in summary["logs"]])
        print()
    facts = [("Capacity", f"{summary['capacity_ah']:.4g} Ah")]
    for name, shown in summary["parameters"].items():
        text = f"× {shown['factor']:.3g}" if "factor" in shown else f"{shown['value']:.5g} {shown['unit']}".strip()
        facts.append((name[0].upper() + name[1:], text + " (not determined)" * (name in summary["undetermined"])))
    shapes = [name for name in summary["undetermined"] if name not in summary["parameters"]]
    facts += [("Not determined either", ", ".join(shapes))] * bool(shapes)
    facts += [("Not fitted, for want of data", ", ".join(summary["not_fitted"]))] * bool(summary["not_fitted"])
    display.print_result(arguments.json, summary, [*facts, ("Written", str(arguments.out))])


def _row(row: dict[str, Any]) -> list[str]:
    volts = [f"{1e3 * row[f'voltage_rmse_{when}_v']:.1f}" for when in ("before", "after")]
    kelvins = [
        f"{x:.2f}" if (x := row[f"temperature_rmse_{when}_c"]) is not None else "" for when in ("before", "after")
    ]
    return [
        row["log"],
        f"{row['soc']:.3f}",
        f"{row['ambient_c']:.1f}",
        *volts,
        *kelvins,
        "slow discharge" * row["slow_discharge"],
    ]
