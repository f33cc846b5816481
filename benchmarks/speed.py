"""Speed beside PyBaMM in the same run, on han2021, and the tables of Han et al. Needs `make peers`.

Ours and PyBaMM take turns in blocks, so that a busy moment of the machine meets both. The output is Markdown.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks import peer
from benchmarks.common import hardware, print_table, rms
from p2d_bms import Estimator, Mesh, Stepper, load_cell
from p2d_bms.live.simulate import simulate
from p2d_bms.live.surroundings import surroundings
from p2d_bms.model.equations import Equations
from p2d_bms.model.state import Drive
from p2d_bms.model.step import rested
from tests.oracles import decoupled_step, naive_step

CELL = load_cell("han2021")
BLOCKS, BLOCK = 10, 100
AGREEMENT_V = 0.006  # RMS. At these meshes PyBaMM itself is some mV off, being first order at its interfaces


def timed(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = call(*arguments, **keywords)
    return time.perf_counter() - began, result


def median_s(call: Callable[[], Any], runs: int) -> float:
    call()
    return float(np.median([timed(call)[0] for _ in range(runs)]))


def agreement_mv(ours: np.ndarray, theirs: np.ndarray) -> float:
    if not (error := rms(ours - theirs)) < AGREEMENT_V:
        raise RuntimeError(f"the voltages differ by {error * 1e3:.1f} mV RMS, so the times are not of the same work")
    return 1e3 * error


def peers(soc: float, mesh: Mesh, with_compiled: bool) -> dict[str, peer.Peer]:
    names = {"PyBaMM": False} | ({"PyBaMM, compiled": True} if with_compiled else {})
    return {
        name: peer.Peer(peer.han2021(CELL, soc), mesh, "x-full", compiled=compiled) for name, compiled in names.items()
    }


def steps(with_compiled: bool) -> None:
    """A new random current each second."""
    currents = np.random.default_rng(0).uniform(-30, 30, BLOCKS * BLOCK).tolist()
    plant = Stepper(CELL, 0.6)
    measured = [(float(k), current, *plant.step(current, 1.0)[:3:2]) for k, current in enumerate(currents)]

    def string(cells: int, **settings: Any) -> Callable[[int], float]:
        estimator = Estimator(CELL, 0.6, **settings)
        rows = [{"cell_voltages_v": [row[2]] * cells, "cell_temperatures_c": [row[3]] * cells} for row in measured]
        return lambda k: estimator.step(*measured[k][:2], **rows[k]).voltage_v / cells

    stepper, closed, limited = Stepper(CELL, 0.6), Estimator(CELL, 0.6, horizon_s=0), Estimator(CELL, 0.6)
    runners: dict[str, Callable[[int], float]] = {
        "`Stepper.step`": lambda k: stepper.step(currents[k], 1.0).voltage_v,
        "`Estimator.step`, limits off": lambda k: closed.step(*measured[k]).voltage_v,
        "`Estimator.step` with a refresh of the limits": lambda k: limited.step(*measured[k]).voltage_v,
        **{f"Each cell of {cells}, limits off": string(cells, horizon_s=0) for cells in (10, 96)},
    }
    rivals = peers(0.6, Mesh(), with_compiled)
    runners |= {name: lambda k, rival=rival: rival.step(currents[k], 1.0)[0] for name, rival in rivals.items()}  # type: ignore[misc]
    results: dict[str, list[tuple[float, float]]] = {name: [] for name in runners}
    for block in range(BLOCKS):
        for name, run in runners.items():
            results[name] += [timed(run, k) for k in range(block * BLOCK, (block + 1) * BLOCK)]
    seconds, volts = ({name: np.array(rows)[:, k] for name, rows in results.items()} for k in (0, 1))
    each = {
        name: np.median(x) / (int(name.split()[3][:-1]) if name.startswith("Each") else 1)
        for name, x in seconds.items()
    }
    rows = [
        [
            name,
            1e6 * each[name],
            *(each[rival] / each[name] for rival in rivals),
            agreement_mv(volts[name], volts["PyBaMM"]),
        ]
        for name in runners
    ]
    print_table(["One step", "µs", *(f"Times {name}" for name in rivals), "mV RMS from PyBaMM"], rows, ".1f")


def discharges(sizes: list[int], compiled_sizes: list[int]) -> None:
    rows, around = [], surroundings(CELL, None, None, False)
    for size in sizes:
        mesh = Mesh(size, 5, size, size)
        ours = partial(simulate, Equations(CELL, mesh), -30.0, 1.0, around, 10.0)
        run, row = ours(), []
        own_s = median_s(ours, 9)
        for rival in peers(1.0, mesh, size in compiled_sizes).values() if size <= 50 else ():
            solve = partial(rival.solve, -30.0, np.arange(0, 3700, 10.0))
            before_plunge = solve()[1][:340]
            row += [median_s(solve, 5) / own_s, agreement_mv(run.readings.voltage_v[:340], before_plunge)]
        rows.append([size, 1e3 * own_s, *row[:2], *row[2:3], *[""] * (3 - len(row[:3]))])
    print_table(
        ["Mesh of a 1C discharge", "ms", "Times PyBaMM", "mV RMS from it", "Times PyBaMM, compiled"], rows, ".1f"
    )


def methods(sizes: list[int]) -> None:
    rows = []
    for size in sizes:
        model = Equations(CELL, Mesh(size, 5, size, size))
        arguments = (rested(model, 0.8, 298.15), Drive(-30.0, 298.15, 1.0, False), 10.0)
        slow = [
            partial(jax.jit(partial(way, model, tolerance=1e-3)), *arguments) for way in (naive_step, decoupled_step)
        ]
        calls = [*slow, partial(Stepper(CELL, 0.8, model.mesh).step, -30.0, 10.0)]
        rows.append([size, *(1e3 * median_s(lambda f=f: jax.block_until_ready(f()), 7) for f in calls)])  # type: ignore[misc]
    print_table(["Mesh of one step, in ms", "Naive", "Decoupled only", "Fast"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("steps", "discharges", "methods"))
    parser.add_argument("--no-compile", action="store_true", help="leave out PyBaMM's `compile` option")
    arguments = parser.parse_args()
    print(hardware(), f"PyBaMM {peer.pybamm.__version__}.\n")
    parts = {
        "steps": partial(steps, not arguments.no_compile),
        "discharges": partial(discharges, [10, 20, 30, 40, 50, 100], [] if arguments.no_compile else [10]),
        "methods": partial(methods, [10, 20, 30]),
    }
    for name, part in parts.items():
        if arguments.only in (None, name):
            part()


if __name__ == "__main__":
    main()
