"""A charger that follows the daemon's limit against the best CC-CV.

PyBaMM simulates the cell, an LG M50.

Needs `make peers`. The output is Markdown; `--plot` draws the charges.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from benchmarks import peer
from benchmarks.common import print_table, served
from p2d_bms import Mesh, load_cell
from p2d_bms.report.figures import ALARM, MEASURED, MODEL, panels
from service.charger import charge

CELL = load_cell("lg-m50")
MESH = Mesh(20, 10, 20, 30)
OUTPUTS = (peer.VOLTAGE, peer.TEMPERATURE, peer.ANODE)
START = 0.1  # the SOC at which each charge starts
END = 0.8  # the SOC at which each charge ends
LEAST_ANODE_V = -0.003  # the lowest anode potential that a CC-CV charge may reach
NEEDED_AS = (END - START) * CELL.capacity_ah * 3600  # the charge from START to END, in ampere-seconds


def _until_charged(rows: np.ndarray) -> np.ndarray:
    """Rows of time, current and anode potential, up to where the true SOC reaches its end."""
    charged_as = np.cumsum(rows[:, 1] * np.diff(rows[:, 0], prepend=0))
    if charged_as[-1] < NEEDED_AS:
        raise RuntimeError("the charge stopped short")
    return rows[: np.argmax(charged_as >= NEEDED_AS) + 1]


def follow(celsius: float) -> np.ndarray:
    cell, rng, rows = (
        peer.Peer(peer.lg_m50(CELL, START, celsius), MESH, "lumped", OUTPUTS),
        np.random.default_rng(0),
        [],
    )

    def hold(current_a: float) -> dict[str, float]:
        volts, temperature_c, anode_v = cell.step(current_a, 1.0)
        rows.append([cell.time_s, current_a, anode_v])
        noisy = rng.normal([current_a, volts, temperature_c], [0.005, 0.001, 0.1]).tolist()
        return dict(zip(("time_s", "current_a", "voltage_v", "temperature_c"), [cell.time_s, *noisy], strict=True))

    with served("--cell=lg-m50", f"--ambient={celsius}") as daemon:
        charge(hold, END + 0.01, *daemon.endpoints[:2])
    return _until_charged(np.array(rows))


def best_cc_cv(celsius: float) -> np.ndarray:
    """Bisect for the highest CC-CV current to 4.2 V that keeps the anode potential above its bound."""
    step = peer.pybamm.step
    charged = step.CustomTermination("charged", lambda x: 1.002 * NEEDED_AS / 3600 + x["Discharge capacity [A.h]"])
    # Well past the bound there is nothing more to learn, and PyBaMM may fail.
    plated = step.CustomTermination("plated", lambda x: x[peer.ANODE] - 2 * LEAST_ANODE_V)
    low, high, best = 1.0, 15.0, None
    while high - low > 0.03:
        amperes = (low + high) / 2
        steps = [
            step.current(-amperes, period=1, termination=["4.2 V", charged, plated]),
            step.voltage(4.2, period=1, termination=["0.3 A", charged, plated]),
        ]
        model, parameters = peer.dfn("lumped"), peer.lg_m50(CELL, START, celsius)
        solution = peer.pybamm.Simulation(
            model,
            experiment=peer.pybamm.Experiment([tuple(steps)]),
            parameter_values=parameters,
            var_pts=peer.points(model, MESH),
        ).solve()
        rows = np.column_stack([solution.t, -solution["Current [A]"].entries, solution[peer.ANODE].entries])
        if rows[:, 2].min() > LEAST_ANODE_V:
            low, best = amperes, _until_charged(rows)
        else:
            high = amperes
    assert best is not None
    return best


def fast_charge(plot: Path | None) -> None:
    figure, (current, anode) = panels("Current / A", "Anode potential / mV", xlabel="Time / min")
    table = []
    for celsius, style in ((25, "-"), (0, "--")):
        for name, rows, color in (
            ("following the limit", follow(celsius), MODEL),
            ("best CC-CV", best_cc_cv(celsius), MEASURED),
        ):
            table.append([f"{celsius} °C, {name}", rows[-1, 0] / 60, rows[:, 1].max(), 1e3 * rows[:, 2].min()])
            current.plot(rows[1:, 0] / 60, rows[1:, 1], style, color=color, label=table[-1][0])
            anode.plot(rows[:, 0] / 60, 1e3 * rows[:, 2], style, color=color)
    print_table(["From 10 to 80 %", "Minutes", "Largest current, A", "Lowest anode potential, mV"], table, ".1f")
    if plot:
        current.legend(title="Simulated")
        anode.axhline(0, color=ALARM, linewidth=0.8)
        anode.set_ylim(-15, 100)
        figure.savefig(plot, dpi=90, metadata={"Software": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, metavar="FILE.png")
    arguments = parser.parse_args()
    fast_charge(arguments.plot)


if __name__ == "__main__":
    main()
