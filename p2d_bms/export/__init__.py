"""The estimator for one cell file, as a package of C99. `package/` holds its files, with @NAME@ where text is made."""

from __future__ import annotations

import re
import textwrap
import zlib
from importlib.metadata import version
from importlib.resources import files

from p2d_bms.backends.c.addresses import number
from p2d_bms.backends.c.lower import Source, lower, text_of
from p2d_bms.backends.kernel import estimator_program
from p2d_bms.backends.program import places
from p2d_bms.constants import ZERO_CELSIUS
from p2d_bms.errors import InputError
from p2d_bms.estimation.pack.extremes import SIDES
from p2d_bms.estimation.state import Design, Settings
from p2d_bms.estimation.timing import Refusal
from p2d_bms.export import short_undo
from p2d_bms.export.carry_over import record_doubles, record_texts, resume_program
from p2d_bms.flags import UNTRUSTED, Flag, names
from p2d_bms.limits.bounds import BOUND_NAMES, OPTIONS
from p2d_bms.live.events import flag_message
from p2d_bms.live.settings import MAX_PARALLEL

_FILES = ("p2d.h", "p2d.c", "replay.c", "Makefile", "CMakeLists.txt", "README.md")
# The first release's state of one cell on the default mesh. Firmware may read it into a state, and restore in place.
_RELEASED_DOUBLES = 4811


def file_names(prefix: str) -> list[str]:
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,19}", prefix) or prefix == "replay":
        raise InputError(f"--prefix takes up to 20 small letters, digits or underscores, as a C name; not '{prefix}'")
    return [name.replace("p2d", prefix) for name in _FILES]


def package(design: Design, settings: Settings, cells: int, prefix: str) -> tuple[dict[str, str], dict[str, int]]:
    """Each file's name and text; and the bytes of the state and of the memory for work.

    Only numbers of the cell's file go in, so nothing that it says can become code.
    """
    is_short = cells > 1 and settings.series == 1
    programs = short_undo.programs(design) if is_short else (estimator_program(design), resume_program(design))
    source, resume = (lower(program, vectors=False) for program in programs)
    sizes = {area: max(size, resume.sizes[area]) for area, size in source.sizes.items()}  # the two share their memory
    model = _model(source)
    doubles = {
        "state": max(record_doubles(cells) + sizes["s"] + cells * sizes["c"], _RELEASED_DOUBLES),
        "work": sizes["w"] + sizes["t"] + cells * sizes["v"],
    }
    texts = {
        "VERSION": version("p2d-bms"),
        "CELLS": str(cells),
        "SERIES": str(settings.series),
        "SHORT_UNDO": str(int(is_short)),
        "SIDES": ", ".join(map(number, SIDES)),
        "IN_SERIES": str(settings.series if settings.series > 1 else cells),
        "STATE_DOUBLES": str(doubles["state"]),
        "WORK_DOUBLES": str(doubles["work"]),
        "STATE_KB": f"{8 * doubles['state'] / 1000:.0f}",
        "WORK_KB": f"{8 * doubles['work'] / 1000:.0f}",
        "CAPACITY_AH": f"{design.model.cell.capacity_ah:.4g}",
        "MESH": str(design.model.mesh),
        "FINGERPRINT": f"0x{zlib.crc32(f'{cells}{model}'.encode()) | 1:08x}UL",
        "SCALARS": text_of("scalars.h"),
        "EXPONENTIALS": text_of("exponentials.h"),
        "MODEL": model + _renamed(_model(resume)),
        "PLACES": source._replace(sizes=sizes).size_macros() + _places(source),
        "RUN": source.functions[-1].call(n="P2D_CELLS"),
        "RESUME": _renamed(resume.functions[-1].call(n="P2D_CELLS")),
        "SAVED_STATE": filled("package/saved_state.c", record_texts(resume.layout, design.model.cell)),
        **_enumerations(design.model.cell.metal),
        **_settings(settings),
    }
    result = {}
    for name, file in zip(_FILES, file_names(prefix), strict=True):
        result[file] = with_prefix(filled(f"package/{name}", texts), prefix)
    return result, {f"{name}_bytes": 8 * count for name, count in doubles.items()}


def with_prefix(text: str, prefix: str) -> str:
    return re.sub(r"\bP2D(?=_)", prefix.upper(), re.sub(r"p2d(?!-bms)", prefix, text))


def filled(path: str, texts: dict[str, str]) -> str:
    """Return the template at `path` within this folder, with a text in place of each @NAME@."""
    template = (files(__name__) / path).read_text(encoding="utf-8")
    return re.sub(r"@([A-Z_]+)@", lambda found: texts[found[1]].rstrip("\n"), template)


def _renamed(text: str) -> str:
    """Give the second program's functions and tables names of their own."""
    return re.sub(r"\b(?:p2d_part|table)\d+\b", r"\g<0>_resume", text)


def _model(source: Source) -> str:
    return "\n".join([*source.tables.values(), *(f"static {x.head}\n{{\n{x.body}\n}}\n" for x in source.functions)])


def _places(source: Source) -> str:
    """Define the place of each input and output, within the common memory for work or a cell's."""
    # The outputs follow the inputs in that memory.
    both = [x._replace(name=f"in.{x.name}") for x in source.layout.inputs]
    both += [x._replace(name=f"out.{x.name}") for x in source.layout.outputs]
    every = places(both, per_cell=False) | places(both, per_cell=True)
    return "\n".join(f"#define P2D_{name.upper().replace('.', '_')} {place}" for name, place in every.items())


def _comment(text: str) -> str:
    lines = textwrap.wrap(
        f"{text[0].upper()}{text[1:]}. */", 110, initial_indent="    /* ", subsequent_indent="     * "
    )
    return "\n".join(lines).replace("°", "degrees ")


def _enumerations(metal: str) -> dict[str, str]:
    return {
        "FLAGS": "\n".join(
            f"{_comment(flag_message(flag, metal))[4:]}\n#define P2D_FLAG_{flag.name} 0x{flag.value:x}UL"
            for flag in Flag
        ),
        "DISTRUST": f"0x{UNTRUSTED:x}UL",
        "FLAG_COUNT": str(len(Flag)),
        "FLAG_NAMES": ",\n".join(f'        "{names(flag)[0]}"' for flag in Flag),
        "BOUNDS": ",\n".join(f"    P2D_BY_{name.upper()}" for name in BOUND_NAMES),
        "BOUND_NAMES": ", ".join(f'"{name}"' for name in BOUND_NAMES),
        **{refusal.name: str(refusal.value) for refusal in Refusal},
    }


def _settings(settings: Settings) -> dict[str, str]:
    defaults = {
        "soc": number(settings.soc),
        "soc_std": number(settings.soc_std),
        "ambient_c": number(settings.ambient_k - ZERO_CELSIUS),
        "ambient_known": str(int(settings.ambient_given)),
        "heat_transfer_w_m2k": number(settings.heat_transfer),
        "isothermal": str(int(settings.isothermal)),
        "open_loop": str(int(not settings.closed_loop)),
        "parallel": str(int(settings.parallel)),
        **{name: number(value) for name, value in settings.bounds._asdict().items()},
    }
    described = {name: f"{x.text.partition(' (default')[0]}; {x.low:g} to {x.high:g}" for name, x in OPTIONS.items()}
    return {
        "MAX_PARALLEL": str(MAX_PARALLEL),
        "DEFAULTS": "\n".join(f"    settings.{name} = {value};" for name, value in defaults.items()),
        "LIMIT_SETTINGS": "\n".join(f"{_comment(text)}\n    double {name};" for name, text in described.items()),
        "PASS_LIMITS": "\n".join(
            f"    valid &= pass(&w[P2D_IN_SETTINGS_BOUNDS_{name.upper()}], settings->{name}, {x.low:g}, {x.high:g});"
            for name, x in OPTIONS.items()
        ),
    }
