"""The exported estimator on QEMU's Cortex-M7, beside the host's. Emulation counts instructions, not time."""

from __future__ import annotations

import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from p2d_bms import Estimator, load_cell
from p2d_bms.flags import names

PACKAGES = {"arm-none-eabi-gcc": "gcc-arm-none-eabi libnewlib-arm-none-eabi", "qemu-system-arm": "qemu-system-arm"}
_HERE = Path(__file__).parent
_TARGET = ["-mcpu=cortex-m7", "-mfpu=fpv5-d16", "-mfloat-abi=hard", "-mthumb", "-Os", "-fno-math-errno"]
_QEMU = ["qemu-system-arm", "-M", "mps2-an500", "-display", "none", "-monitor", "none", "-serial", "none"]
# The largest accepted difference from the host in each field.
_SAME = {"soc": 1e-6, "voltage_v": 1e-5, "charge_limit_a": 1e-3, "discharge_limit_a": 1e-3}


class Result(NamedTuple):
    flash_bytes: int
    ram_bytes: int  # with the stack
    stack_bytes: int
    instructions: np.ndarray  # of each sample
    differences: dict[str, float]  # each field's largest difference from the host


def missing() -> str:
    return " ".join(packages for command, packages in PACKAGES.items() if not shutil.which(command))


def run(cell: str, samples: np.ndarray, folder: Path, limit_period_s: float = 1.0) -> Result:
    """`samples` has rows of time, current, voltage and temperature. Raise if the results are not the host's."""

    def call(*command: str | Path) -> str:
        return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True, timeout=900).stdout

    call(sys.executable, "-m", "p2d_bms", "export", "--cell", cell, f"--limit-period={limit_period_s}", "--out", ".")
    linking = ["-nostartfiles", "--specs=nano.specs", "-T", _HERE / "board.ld", "-lm"]
    call("arm-none-eabi-gcc", *_TARGET, "-I.", _HERE / "main.c", "p2d.c", *linking, "-o", "firmware")
    code, data, zeroed = map(int, call("arm-none-eabi-size", "firmware").splitlines()[1].split()[:3])
    samples.astype("<f8").tofile(folder / "samples")
    call(*_QEMU, "-semihosting-config", "enable=on,target=native", "-icount", "shift=0", "-kernel", "firmware")
    rows = np.fromfile(folder / "estimates", "<f8").reshape(-1, 6)
    stack, (instructions, *values, flags) = int(rows[-1, 0]), rows[:-1].T

    estimator = Estimator(load_cell(cell), limit_period_s=limit_period_s)
    host = [estimator.step(*sample) for sample in samples.tolist()]
    apart = {
        key: float(np.abs(x - [getattr(e, key) for e in host]).max()) for key, x in zip(_SAME, values, strict=True)
    }
    if not all(apart[key] <= _SAME[key] for key in _SAME) or [list(names(int(x))) for x in flags] != [
        e.flags for e in host
    ]:
        raise RuntimeError(f"the firmware's estimates or flags are not the host's: {apart}")
    return Result(code + data, data + zeroed + stack, stack, instructions, apart)
