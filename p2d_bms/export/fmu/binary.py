"""Compiling the FMU's sources into a shared library."""

from __future__ import annotations

import os
import shlex
import subprocess
import tempfile
from pathlib import Path

from p2d_bms.backends import native
from p2d_bms.errors import InputError

# Nothing is tuned to this processor, since an FMU is passed on to other machines.
_FLAGS = ["-std=c99", "-O2", "-fPIC", "-shared", "-fvisibility=hidden", "-DFMI2_OVERRIDE_FUNCTION_PREFIX"]


def find_compiler() -> list[str]:
    if command := native.compiler():
        return command
    named = os.environ.get("CC", "").strip()
    cause = f"CC names '{named}', which was not found" if named else "none of cc, gcc and clang was found"
    raise InputError(f"an FMU's binary needs a C compiler, and {cause}; install gcc or clang, or set CC to its path")


def shared_library(sources: dict[str, str], compiler: list[str], identifier: str) -> bytes:
    # A DLL records the name that it was built with. On other platforms the name does not matter.
    output = f"{identifier}.dll"
    flags = [*_FLAGS, *shlex.split(os.environ.get("P2D_BMS_CFLAGS", ""))]
    command = [*compiler, *flags, "-o", output, *(name for name in sources if name.endswith(".c")), "-lm"]
    command[0] = os.path.abspath(command[0]) if os.path.dirname(command[0]) else command[0]  # it runs in another folder
    try:
        with tempfile.TemporaryDirectory(prefix="p2d-") as folder:
            for name, text in sources.items():
                Path(folder, name).write_text(text, encoding="utf-8")
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
            if done.returncode == 0:
                return Path(folder, output).read_bytes()
        lines = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
        cause = next((line for line in lines if "error" in line), lines[-1])[:300]
    except OSError as error:
        cause = str(error)
    raise InputError(f"{compiler[0]} could not build the FMU's binary: {cause}. Set CC to a gcc or clang that works")


def platform_of(library: bytes) -> tuple[str, str]:
    """Return FMI's name of the platform and a library's suffix there. The file tells, so a cross compiler works too."""
    if library.startswith(b"\x7fELF"):
        return "linux64" if library[4] == 2 else "linux32", ".so"
    if library.startswith(b"MZ"):
        optional_header = int.from_bytes(library[60:64], "little") + 24
        return "win64" if library[optional_header : optional_header + 2] == b"\x0b\x02" else "win32", ".dll"
    if library.startswith((b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")):  # for one processor, or universal
        return "darwin64", ".dylib"
    raise InputError("the compiler's output is no library for Linux, Windows or macOS; set CC to a compiler for one")
