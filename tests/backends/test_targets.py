"""The generated code under sanitizers, and on other processors by emulation."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from benchmarks import cortex_m7
from p2d_bms import Estimator, Mesh
from p2d_bms.backends.c import toolchain
from p2d_bms.backends.c.lower import lower
from p2d_bms.backends.kernel import estimator_program
from p2d_bms.backends.machine import Machine
from p2d_bms.estimation.state import Design
from p2d_bms.live.records import Sample
from p2d_bms.model.equations import Equations
from p2d_bms.storage.states import Shape
from tests.backends.logs import eventful
from tests.support import needs

CELLS = 5
SANITIZED = ["-O0", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
BLED = [0.01 * cell for cell in range(CELLS)]
TARGETS = {
    "sanitizers": pytest.param(["gcc", *SANITIZED], [], 2, marks=needs("gcc")),
    "neon": pytest.param(
        ["aarch64-linux-gnu-gcc", "-static"], ["qemu-aarch64"], 2, marks=needs("aarch64-linux-gnu-gcc", "qemu-aarch64")
    ),
    "clang, in eight lanes": pytest.param(["clang", "-O1", "-Wno-psabi"], [], 8, marks=needs("clang")),
}


@pytest.fixture(scope="module")
def source(m50):
    return lower(estimator_program(Design(Equations(m50, Mesh()))), vectors=True)


@pytest.mark.parametrize(("compiler", "emulator", "lanes"), TARGETS.values(), ids=TARGETS)
def test_lanes_give_the_hosts_results(m50, source, tmp_path, compiler, emulator, lanes):
    units = toolchain.write_units(source, tmp_path, 1)
    flags = [*toolchain.FLAGS, *compiler[1:], f"-DP2D_LANES={lanes}"]
    subprocess.run(
        [compiler[0], *flags, *units, Path(__file__).with_name("driver.c"), "-lm", "-o", tmp_path / "run"], check=True
    )

    estimator, rows = Estimator(m50, limit_period_s=30), eventful(m50, CELLS, 60)
    samples = [
        Sample(
            *row[:2], cell_voltages_v=row[2 : 2 + CELLS], cell_temperatures_c=row[2 + CELLS :], cell_balancing_a=BLED
        )
        for row in rows.tolist()
    ]
    inputs = np.array([estimator._encoder_for(Shape(CELLS, True)).inputs(sample) for sample in samples])
    host = Machine(estimator.prepare(CELLS), CELLS)
    expected = np.array([host.run(row).copy() for row in inputs])

    room, size = -(-CELLS // lanes) * lanes, source.sizes
    sizes = (
        size["s"],
        size["w"],
        size["c"] * room,
        size["v"] * room,
        size["t"] * lanes,
        inputs.shape[1],
        expected.shape[1],
    )
    command = [*emulator, tmp_path / "run", *map(str, (*sizes, CELLS))]
    done = subprocess.run(
        command,
        input=inputs.tobytes(),
        capture_output=True,
        timeout=300,
        env={"ASAN_OPTIONS": "detect_leaks=0", "PATH": os.environ["PATH"]},
    )
    assert done.returncode == 0, done.stderr.decode()
    np.testing.assert_allclose(np.frombuffer(done.stdout).reshape(expected.shape), expected, rtol=1e-6, atol=1e-7)


@needs(*cortex_m7.PACKAGES)
def test_the_export_fits_a_cortex_m7_and_gives_the_hosts_results(m50, tmp_path):
    rows = eventful(m50, seconds=60)
    cortex_m7.export("lg-m50", 1, 10, tmp_path)
    taken = rows[np.abs(rows[:, 1]) < 1e3]
    result = cortex_m7.run(tmp_path, cortex_m7.FOR_A_CELL, taken, Estimator(m50, limit_period_s=10))
    assert result.flash_bytes <= 256_000
    assert result.ram_bytes <= 128_000
