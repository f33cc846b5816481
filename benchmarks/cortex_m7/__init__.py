"""The exported estimator on QEMU's Cortex-M7, beside the host's. Emulation counts instructions, not time."""

from __future__ import annotations

import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from p2d_bms import Estimator
from p2d_bms.flags import names

PACKAGES = {"arm-none-eabi-gcc": "gcc-arm-none-eabi libnewlib-arm-none-eabi", "qemu-system-arm": "qemu-system-arm"}
_HERE = Path(__file__).parent
_TARGET = ["-mcpu=cortex-m7", "-mfloat-abi=hard", "-mthumb", "-Os", "-fno-math-errno"]
# The processor's floating-point units. With the second, which has only single precision, software emulates double.
DOUBLE, SINGLE = "fpv5-d16", "fpv5-sp-d16"
_QEMU = ["qemu-system-arm", "-M", "mps2-an500", "-display", "none", "-monitor", "none", "-serial", "none"]
# The largest accepted difference from the host in each field.
_SAME = {"soc": 1e-6, "voltage_v": 1e-5, "charge_limit_a": 1e-3, "discharge_limit_a": 1e-3}


class Board(NamedTuple):
    flash_bytes: int
    ram_bytes: int
    fpu: str = DOUBLE


FOR_A_CELL, FOR_A_MODULE = Board(256_000, 128_000), Board(256_000, 384_000)


class Result(NamedTuple):
    flash_bytes: int
    ram_bytes: int  # with the stack
    stack_bytes: int
    instructions: np.ndarray  # of each sample
    differences: dict[str, float]  # each field's largest difference from the host


def missing() -> str:
    return " ".join(packages for command, packages in PACKAGES.items() if not shutil.which(command))


def export(cell: str, cells: int, limit_period_s: float, folder: Path) -> None:
    options = "--cell", cell, f"--cells={cells}", f"--limit-period={limit_period_s}", "--out", "."
    _call(folder, sys.executable, "-m", "p2d_bms", "export", *options)


def _call(folder: Path, *command: str | Path) -> str:
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True, timeout=1800).stdout


def run(folder: Path, board: Board, samples: np.ndarray, estimator: Estimator) -> Result:
    """Build and run the export in `folder`. Raise if it does not fit, or if its results are not the `estimator`'s.

    `samples` has rows of time, current, each cell's voltage and each cell's temperature.
    """
    call, cells = partial(_call, folder), samples.shape[1] // 2 - 1
    sizes = f"-Wl,--defsym=flash_bytes={board.flash_bytes},--defsym=ram_bytes={board.ram_bytes}"
    linking = ["-nostartfiles", "--specs=nano.specs", sizes, "-T", _HERE / "board.ld", "-lm"]
    target = [*_TARGET, f"-mfpu={board.fpu}"]
    call("arm-none-eabi-gcc", *target, "-I.", _HERE / "main.c", "p2d.c", *linking, "-o", "firmware")
    code, data, zeroed = map(int, call("arm-none-eabi-size", "firmware").splitlines()[1].split()[:3])
    samples.astype("<f8").tofile(folder / "samples")
    call(*_QEMU, "-semihosting-config", "enable=on,target=native", "-icount", "shift=0", "-kernel", "firmware")
    rows = np.fromfile(folder / "estimates", "<f8").reshape(-1, 6)
    stack, (instructions, *values, flags) = int(rows[-1, 0]), rows[:-1].T

    host = [
        estimator.step(*row[:2], cell_voltages_v=row[2 : 2 + cells], cell_temperatures_c=row[2 + cells :])
        if cells > 1
        else estimator.step(*row)
        for row in samples.tolist()
    ]
    apart = {
        key: float(np.abs(x - [getattr(e, key) for e in host]).max()) for key, x in zip(_SAME, values, strict=True)
    }
    if not all(apart[key] <= _SAME[key] for key in _SAME) or [list(names(int(x))) for x in flags] != [
        e.flags for e in host
    ]:
        raise RuntimeError(f"the firmware's estimates or flags are not the host's: {apart}")
    return Result(code + data, data + zeroed + stack, stack, instructions, apart)
