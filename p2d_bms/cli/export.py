"""`p2d-bms export`"""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from p2d_bms.cli import display, options
from p2d_bms.errors import InputError, number
from p2d_bms.estimation.pack.extremes import SIDES
from p2d_bms.estimation.state import Design
from p2d_bms.export import file_names, package
from p2d_bms.export.fmu import fmu
from p2d_bms.export.fmu.binary import find_compiler
from p2d_bms.live.records import MAX_CELLS
from p2d_bms.live.settings import checked_settings
from p2d_bms.logs.result_files import check_outputs, write_whole
from p2d_bms.model.equations import Equations


def run(arguments: Namespace) -> None:
    cell, given = options.cell(arguments), options.group_settings(arguments)
    out, prefix, names = arguments.out, arguments.prefix, file_names(arguments.prefix)
    cells, design = int(number("--cells", arguments.cells, 1, MAX_CELLS)), Design(Equations(cell, given.pop("mesh")))
    settings = checked_settings(cell, **given)
    if cells > 1 and settings.series > 1:
        raise InputError("give --cells if each cell's voltage is measured, or --series if only their sum is; not both")
    if arguments.fmu:
        if out.suffix.lower() != ".fmu":
            raise InputError(f"with --fmu, --out names a file that ends in .fmu, such as estimator.fmu; not {out}")
        check_outputs([out], [arguments.cell or ""])
        compiler = find_compiler()
    elif out.suffix.lower() == ".fmu" and not out.is_dir():
        raise InputError(f"add --fmu to write {out} as an FMU; without it, --out names a folder for the C files")
    else:
        _prepare(out, names, f"{prefix}.h")
    texts, sizes = package(design, settings, len(SIDES) if settings.series > 1 else cells, prefix)
    if arguments.fmu:
        content, names = fmu(texts, cell, settings, cells, prefix, compiler)
        write_whole(out, content)
    else:
        for name, text in texts.items():
            write_whole(out / name, text)
    cells = max(cells, settings.series)
    facts = [
        ("Cell", cell.name + f", {cells} in series" * (cells > 1)),
        ("Memory", f"{sizes['state_bytes'] / 1e3:.0f} kB of state and {sizes['work_bytes'] / 1e3:.0f} kB for work"),
        ("Written", f"{out}: {', '.join(names)}"),
        ("Next", f"import it into your simulator, or: fmpy info {out}" if arguments.fmu else f"make -C {out}"),
    ]
    display.print_result(arguments.json, {"cell": cell.name, "cells": cells, "files": names, **sizes}, facts)


def _prepare(folder: Path, names: list[str], header: str) -> None:
    """Make the folder. An earlier export may be overwritten, but not other files, such as the user's own Makefile."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    if not (folder / header).exists() and (taken := [name for name in names if (folder / name).exists()]):
        raise InputError(f"{folder} holds {taken[0]}, and is no earlier export; give --out a folder of its own")
    check_outputs(folder / name for name in names)
