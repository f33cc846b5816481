"""Compiling lowered source with the host's C compiler."""

from __future__ import annotations

import os
import platform
import re
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from p2d_bms.backends.c.lower import Source
from p2d_bms.backends.program import count

_HEADERS = Path(__file__).parent
_MAX_JOBS = 8  # the most compiler processes at a time
_CHARACTERS_A_JOB = 60_000  # one more compiler process is used for each so many characters of source
# No flag may change a result, except by fused multiply-add. In particular, NaN and infinity carry meaning.
FLAGS = ["-std=gnu99", "-O2", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
_NATIVE = ["-march=native"] if platform.machine() in ("x86_64", "AMD64") else ["-mcpu=native"]


class BuildFailed(RuntimeError):
    pass


def write_units(source: Source, folder: Path, jobs: int) -> list[Path]:
    """Write source files of about equal length, to be compiled in parallel. The first holds the entry point."""
    layout, units = source.layout, [""] * jobs
    for function in sorted(source.functions, key=lambda x: -len(x.body)):
        shortest = units.index(min(units, key=len))
        units[shortest] += f"__attribute__((noinline)) {function.head}\n{{\n{function.body}\n}}\n"
    for name, fields in (("INPUTS", layout.inputs), ("OUTPUTS", layout.outputs)):
        units[0] += f"#define P2D_{name} {count(fields, False)}\n#define P2D_CELL_{name} {count(fields, True)}\n"
    units[0] += f'#define P2D_RUN {source.functions[-1].call()}\n#include "{_HEADERS / "entry.h"}"\n'
    start = f'#include "{_HEADERS / "host.h"}"\n{source.size_macros()}' + "".join(
        f"{x.head};\n" for x in source.functions
    )
    paths = [folder / f"unit{k}.c" for k in range(jobs)]
    for path, unit in zip(paths, units, strict=True):
        tables = "".join(source.tables[name] for name in dict.fromkeys(re.findall(r"\btable\d+\b(?=\[)", unit)))
        path.write_text(start + tables + unit, encoding="utf-8")
    return paths


def shared_library(source: Source, compiler: Sequence[str], lanes: int) -> bytes:
    length = sum(len(function.body) for function in source.functions)
    jobs = min(os.cpu_count() or 1, _MAX_JOBS, length // _CHARACTERS_A_JOB + 1)
    flags = [
        *FLAGS,
        *_NATIVE,
        f"-DP2D_LANES={lanes}",
        "-fPIC",
        "-fvisibility=hidden",
        *shlex.split(os.environ.get("P2D_BMS_CFLAGS", "")),
    ]
    try:
        with tempfile.TemporaryDirectory(prefix="p2d-") as name:
            units, library = write_units(source, Path(name), jobs), Path(name, "kernel.so")
            _run([[*compiler, *flags, "-c", str(unit), "-o", f"{unit}.o"] for unit in units])
            _run([[*compiler, *flags, "-shared", *(f"{unit}.o" for unit in units), "-o", str(library), "-lm"]])
            return library.read_bytes()
    except OSError as error:
        raise BuildFailed(str(error)) from None


def _run(commands: list[list[str]]) -> None:
    running = [subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) for command in commands]
    errors = [process.communicate()[1].decode(errors="replace") for process in running]
    for process, error in zip(running, errors, strict=True):
        if process.returncode:
            lines = error.strip().splitlines() or [f"exit status {process.returncode}"]
            raise BuildFailed(next((line for line in lines if "error" in line), lines[-1])[:300])
