"""Speed beside PyBaMM in the same run, and the tables of Han et al. Needs `make peers`.

Ours and PyBaMM take turns in blocks, so that other load on the machine affects both. The output is Markdown.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import peer
from benchmarks.common import hardware, print_table, rms
from p2d_bms import Estimator, Mesh, Stepper, load_cell
from p2d_bms.cells.cell import Cell
from p2d_bms.live.simulate import Run, simulate
from p2d_bms.live.surroundings import surroundings
from p2d_bms.model.equations import Equations
from p2d_bms.model.equilibrium import typical_resistance
from p2d_bms.model.state import Drive
from p2d_bms.model.step import rested
from tests.oracles import decoupled_step, naive_step

M50, HAN = load_cell("lg-m50"), load_cell("han2021")
FITTED = Path(__file__).parents[1] / "tests/stored/v1-cells/plain.json"
REFERENCE = Path(__file__).parents[1] / "tests/reference/han2021_1C.csv"
ROWS = 340  # of a discharge that are compared, which ends them before the knee
BLOCKS = 10  # the turns that each side takes
BLOCK = 100  # the steps in each turn
# The largest RMS difference from PyBaMM. At these meshes PyBaMM itself is some mV off, since it is first order at its
# interfaces.
AGREEMENT_V = 0.006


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


def peers(cell: Cell, soc: float, mesh: Mesh, with_compiled: bool) -> dict[str, peer.Peer]:
    names = {"PyBaMM": False} | ({"PyBaMM, compiled": True} if with_compiled else {})
    parameters, thermal = (peer.han2021(cell, soc), "x-full") if cell is HAN else (peer.lg_m50(cell, soc), "lumped")
    return {name: peer.Peer(parameters, mesh, thermal, compiled=compiled) for name, compiled in names.items()}


def ways(cell: Cell, rates: np.ndarray) -> dict[str, tuple[Callable[[int], float], int]]:
    """Return each way of stepping by name, as a function from a step's index to a cell's voltage, and its cells."""
    currents, plant = (rates * cell.nominal_capacity_ah).tolist(), Stepper(cell, 0.6)
    measured = [(float(k), current, *plant.step(current, 1.0)[:3:2]) for k, current in enumerate(currents)]

    def string(cells: int) -> tuple[Callable[[int], float], int]:
        estimator, apart = Estimator(cell, 0.6, horizon_s=0), np.random.default_rng(0).normal(0, 1e-3, cells)
        rows = [
            {"cell_voltages_v": (row[2] + apart).tolist(), "cell_temperatures_c": [row[3]] * cells} for row in measured
        ]
        return lambda k: estimator.step(*measured[k][:2], **rows[k]).voltage_v / cells, cells

    def unlike(cells: int) -> tuple[Callable[[int], float], int]:
        """The cells have deviations of 2 % in SOC, 2 K in temperature and 10 % in resistance, and noisy sensors."""
        random = np.random.default_rng(0)
        apart = random.normal(size=(3, cells))
        socs, warmer_k, ohms = (apart - apart.mean(axis=1, keepdims=True)) * [
            [0.02],
            [2],
            [0.1 * typical_resistance(cell)],
        ]
        plants, rows = [Stepper(cell, 0.6 + soc, ambient_c=25 + k) for soc, k in zip(socs, warmer_k, strict=True)], []
        for current in currents:
            volts, celsius = np.array([plant.step(current, 1.0)[:3:2] for plant in plants]).T
            volts += ohms * current + random.normal(0, 1e-3, cells)
            rows.append({"cell_voltages_v": volts.tolist(), "cell_temperatures_c": celsius.tolist()})
        estimator = Estimator(cell)
        return lambda k: estimator.step(*measured[k][:2], **rows[k]).voltage_v / cells, cells

    stepper, closed, limited = Stepper(cell, 0.6), Estimator(cell, 0.6, horizon_s=0), Estimator(cell, 0.6)
    return {
        "`Stepper.step`": (lambda k: stepper.step(currents[k], 1.0).voltage_v, 1),
        "`Estimator.step`, limits off": (lambda k: closed.step(*measured[k]).voltage_v, 1),
        "`Estimator.step` with a refresh of the limits": (lambda k: limited.step(*measured[k]).voltage_v, 1),
        **{f"Each cell of {cells}, limits off": string(cells) for cells in (10, 96)},
        "Each cell of 96 unlike cells, with a refresh": unlike(96),
    }


def steps(fitted: Cell, with_compiled: bool) -> None:
    """Time single steps, with a new random current each second.

    PyBaMM cannot run all of a fitted cell, so that is compared with PyBaMM's `lg-m50`.
    """
    rates, baselines = np.random.default_rng(0).uniform(-1, 1, BLOCKS * BLOCK), peers(M50, 0.6, Mesh(), with_compiled)
    currents = (rates * M50.nominal_capacity_ah).tolist()
    ours = ways(M50, rates)
    runners = ours | {f"{name}, fitted": way for name, way in ways(fitted, rates).items()}
    runners |= {
        name: (lambda k, baseline=baseline: baseline.step(currents[k], 1.0)[0], 1)
        for name, baseline in baselines.items()
    }
    results: dict[str, list[tuple[float, float]]] = {name: [] for name in runners}
    for block in range(BLOCKS):
        for name, (run, _) in runners.items():
            results[name] += [timed(run, k) for k in range(block * BLOCK, (block + 1) * BLOCK)]
    seconds, volts = ({name: np.array(rows)[:, k] for name, rows in results.items()} for k in (0, 1))
    each = {name: np.median(seconds[name]) / cells for name, (_, cells) in runners.items()}
    rows = [
        [
            name,
            1e6 * each[name],
            *(each[baseline] / each[name] for baseline in baselines),
            agreement_mv(volts[name], volts["PyBaMM"]),
            *([1e6 * each[f"{name}, fitted"], each["PyBaMM"] / each[f"{name}, fitted"]] if name in ours else ["", ""]),
        ]
        for name in (*ours, *baselines)
    ]
    heading = ["One step", "µs", *(f"Times {name}" for name in baselines), "mV RMS from PyBaMM"]
    print_table([*heading, "A fitted cell, µs", "Times PyBaMM"], rows, ".1f")


@cache
def converged(cell: Cell) -> tuple[np.ndarray, ...]:
    """Return the times and voltages of a 1C discharge: PyBaMM's for `han2021`, and else ours on a fine mesh."""
    if cell is HAN:
        return tuple(np.loadtxt(REFERENCE, delimiter=",", skiprows=1, usecols=(0, 2)).T)
    run = discharge(cell, Mesh(40, 20, 40, 80), 0.1)()
    return run.time_s, run.readings.voltage_v


def discharge(cell: Cell, mesh: Mesh, dt_s: float) -> Callable[[], Run]:
    around = surroundings(cell, None, None, False)
    return partial(simulate, Equations(cell, mesh), -cell.nominal_capacity_ah, 1.0, around, dt_s)


def discharges(cases: list[tuple[Cell, int]], with_compiled: bool) -> None:
    """Time a discharge with rows every 10 s, and compare its errors with PyBaMM's and with backward Euler's.

    The error from a converged curve is mostly the mesh's. That from short steps on the same mesh is the steps' alone.
    """
    times_s, speeds, errors = np.arange(ROWS) * 10.0, [], []
    for cell, size in cases:
        mesh, current_a = Mesh(size, 5, size, size), -cell.nominal_capacity_ah
        name, ours = f"`{cell.name}`, mesh {size}", discharge(cell, mesh, 10.0)
        run, row, own_s = ours(), [], []
        own_v = run.readings.voltage_v[:ROWS]
        for baseline in peers(cell, 1.0, mesh, with_compiled and size == 10).values():
            solve = partial(baseline.solve, current_a, np.arange(0, run.time_s[-1], 10.0))
            peer_v = solve()[1][:ROWS]
            pairs = np.array([(median_s(ours, 3), timed(solve)[0]) for _ in range(9)])
            own_s += pairs[:, 0].tolist()
            row += [np.median(pairs[:, 1] / pairs[:, 0]), agreement_mv(own_v, peer_v)]
        speeds.append([name, 1e3 * np.median(own_s), run.solver_steps, *(*row, "")[:3]])

        stepper = Stepper(cell, 1.0, mesh)
        euler_v = np.array([stepper.step(current_a, dt_s).voltage_v for dt_s in np.diff(times_s, prepend=0)])
        true_v, short_v = np.interp(times_s, *converged(cell)), discharge(cell, mesh, 0.1)().readings.voltage_v[::100]
        misses = [x - true_v for x in (own_v, euler_v, peer_v)] + [x - short_v[:ROWS] for x in (own_v, euler_v)]
        errors.append([name, *(1e3 * rms(miss[1:]) for miss in misses)])  # the first row takes no step
    heading = ["A 1C discharge", "ms", "Steps", "Times PyBaMM", "mV RMS from it", "Times PyBaMM, compiled"]
    print_table(heading, speeds, ".2f")
    heading = ["Error, mV RMS", "From the converged curve", "Backward Euler", "PyBaMM"]
    print_table([*heading, "From short steps", "Backward Euler"], errors, ".2f")


def methods(sizes: list[int]) -> None:
    rows = []
    for size in sizes:
        model = Equations(HAN, Mesh(size, 5, size, size))
        arguments = (rested(model, 0.8, 298.15), Drive(-30.0, 298.15, 1.0, False), 10.0)
        slow = [
            partial(jax.jit(partial(way, model, tolerance=1e-3)), *arguments) for way in (naive_step, decoupled_step)
        ]
        calls = [*slow, partial(Stepper(HAN, 0.8, model.mesh).step, -30.0, 10.0)]
        rows.append([size, *(1e3 * median_s(lambda f=f: jax.block_until_ready(f()), 7) for f in calls)])  # type: ignore[misc]
    print_table(["Mesh of one step, in ms", "Naive", "Decoupled only", "Fast"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("steps", "discharges", "methods"))
    parser.add_argument("--no-compile", action="store_true", help="leave out PyBaMM's `compile` option")
    parser.add_argument(
        "--fitted", default=FITTED, metavar="CELL", help="default: one that was fitted to simulated logs"
    )
    arguments = parser.parse_args()
    print(hardware(), f"PyBaMM {peer.pybamm.__version__}.\n")
    parts = {
        "steps": partial(steps, load_cell(arguments.fitted), not arguments.no_compile),
        "discharges": partial(discharges, [(M50, 10), *((HAN, n) for n in (10, 20, 30, 50))], not arguments.no_compile),
        "methods": partial(methods, [10, 20, 30]),
    }
    for name, part in parts.items():
        if arguments.only in (None, name):
            part()


if __name__ == "__main__":
    main()
