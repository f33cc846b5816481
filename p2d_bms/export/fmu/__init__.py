"""An exported package, wrapped as an FMU for co-simulation by FMI 2.0. `sources/` holds the wrapper's C."""

from __future__ import annotations

import io
import uuid
import zipfile

from p2d_bms.cells.cell import Cell
from p2d_bms.estimation.state import Settings
from p2d_bms.estimation.tuning import CONFIRMATIONS, MAX_BALANCING_RATE, MAX_CURRENT_RATE
from p2d_bms.export import filled, with_prefix
from p2d_bms.export.fmu.binary import platform_of, shared_library
from p2d_bms.export.fmu.description import model_description
from p2d_bms.export.fmu.variables import NOT_SET, Variable, references, variables

_FILES = ("p2d_fmu.c", "p2d_fmi.h", "p2d_variables.h")
# Whatever flags an importer compiles the sources with, its library exports only the functions of FMI.
_HIDDEN = """#include <stddef.h>
#include <stdint.h>
#if defined(__GNUC__) && !defined(_WIN32) && !defined(__CYGWIN__)
#pragma GCC visibility push(hidden)
#endif
{header}#if defined(__GNUC__) && !defined(_WIN32) && !defined(__CYGWIN__)
#pragma GCC visibility pop
#endif
"""


def fmu(
    package: dict[str, str], cell: Cell, settings: Settings, cells: int, prefix: str, compiler: list[str]
) -> tuple[bytes, list[str]]:
    """Return the FMU of a package that was exported with these arguments, and the names of the files in it.

    `cells` is the number of cells that have a voltage of their own.
    """
    every = variables(settings, cells, cell.metal)
    sources = {f"{prefix}.c": package[f"{prefix}.c"], f"{prefix}.h": _HIDDEN.format(header=package[f"{prefix}.h"])}
    texts = _wrapper_texts(every)

    def wrapper(guid: str) -> dict[str, str]:
        own = {name: filled(f"fmu/sources/{name}", texts | {"GUID": guid}) for name in _FILES}
        return {with_prefix(name, prefix): with_prefix(text, prefix) for name, text in own.items()}

    # The GUID changes with the model, the settings and the variables, and with nothing else.
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, ''.join((sources | wrapper('')).values()))}}}"
    sources |= wrapper(guid)
    library = shared_library(sources, compiler, prefix)
    platform, suffix = platform_of(library)
    in_series = max(cells, settings.series)
    battery = cell.name + f", {in_series}s{settings.parallel}p" * (in_series * settings.parallel > 1)
    units = [name for name in sources if name.endswith(".c")]
    files = {
        "modelDescription.xml": model_description(every, prefix, guid, battery, units),
        f"binaries/{platform}/{prefix}{suffix}": library,
        **{f"sources/{name}": text.encode() for name, text in sources.items()},
    }
    return _zipped(files), list(files)


def _wrapper_texts(every: list[Variable]) -> dict[str, str]:
    *firsts, count = references(every)
    rows, reads, writes = [], [], []
    for x, first in zip(every, firsts, strict=True):
        kind = "INTEGER" if x.type == "Enumeration" else x.type.upper()
        rows.append(
            f'    {{"{x.name}", {first}, {x.size or 1}, IS_{kind}, IS_{x.causality.upper()}, {x.start or 0!r}}},'
        )
        loop, value = (f"for (int k = 0; k < {x.size}; ++k) ", f"{first} + k") if x.size else ("", first)
        if x.c and x.causality == "input":
            reads.append(f"    {loop}sample->{x.c} = reading(values[{value}]);")
        elif x.c:
            writes.append(f"    {loop}values[{value}] = {x.c};")
    places = {x.name: str(first) for x, first in zip(every, firsts, strict=True)}
    return {
        "VALUE_COUNT": str(count),
        "VARIABLES": "\n".join(rows),
        "READ_INPUTS": "\n".join(reads),
        "WRITE_OUTPUTS": "\n".join(writes),
        "NOT_SET": repr(NOT_SET),
        **{name.upper(): places[name] for name in ("temperature_c", "initial_soc", "initial_soc_std")},
        "MAX_CURRENT_RATE": f"{MAX_CURRENT_RATE:g}",
        "MAX_BALANCING_RATE": f"{MAX_BALANCING_RATE:g}",
        "CONFIRMATIONS": str(CONFIRMATIONS),
    }


def _zipped(files: dict[str, bytes]) -> bytes:
    """The entries have a fixed date, so that the same export gives the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = (0o100755 if name.startswith("binaries/") else 0o100644) << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
