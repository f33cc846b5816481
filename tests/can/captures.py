"""Writing simulated captures in each format, and reading them back."""

import struct
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import can

from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from tests.support import ROOT

INPUTS = ROOT / "tests/inputs/can"
START_S = 1.7e9
FD_CODES = {12: 9, 16: 10, 20: 11, 24: 12, 32: 13, 48: 14, 64: 15}


class Sent(NamedTuple):
    time_s: float  # from the start of the capture
    identifier: int
    data: bytes
    bus: int = 1

    @property
    def is_extended(self):
        return self.identifier > 0x7FF

    @property
    def is_fd(self):
        return len(self.data) > 8

    @property
    def code(self):
        return FD_CODES.get(len(self.data), len(self.data))

    @property
    def spaced(self):
        return self.data.hex(" ").upper()

    def number(self, digits=3):
        return f"{self.identifier:0{8 if self.is_extended else digits}X}"


def measured(time_s, amperes, volts=52.0, bus=1):
    """The frame 0x356 of a home battery."""
    return Sent(time_s, 0x356, struct.pack("<3h", round(100 * volts), round(10 * amperes), 200), bus)


def intervals(frames):
    return [x._replace(time_s=x.time_s - before.time_s) for before, x in pairwise([frames[0], *frames])]


def candump_log(frames):
    return [f"({START_S + x.time_s:.6f}) can{x.bus} {x.number()}#{'#1' * x.is_fd}{x.data.hex()}" for x in frames]


def candump_screen(frames, stamp=lambda t: f"{t:010.6f}", extra=""):
    return [f" ({stamp(x.time_s)})  can{x.bus} {extra} {x.number()}   [{len(x.data)}]  {x.spaced}" for x in frames]


def asc(frames, stamps="absolute", base="hex"):
    def line(x):
        identifier = (x.number() if base == "hex" else str(x.identifier)) + "x" * x.is_extended
        data = x.spaced if base == "hex" else " ".join(map(str, x.data))
        if x.is_fd:
            return f"  {x.time_s:.6f} CANFD {x.bus} Rx {identifier} Name 1 0 {x.code:x} {len(x.data)} {data} 0 0 3000"
        return f"  {x.time_s:.6f} {x.bus}  {identifier}  Rx   d {x.code} {data}"

    return ["date Mi Dez 6 13:21:13.250 2023", f"base {base}  timestamps {stamps}", *map(line, frames)]


def trc(frames, version, row, columns=""):
    header = [f";$FILEVERSION={version}", ";$STARTTIME=45244.5;", *[f";$COLUMNS={columns}"] * bool(columns)]
    return header + [
        row.format(k=k, ms=1e3 * x.time_s, x=x, id=x.number(4), kind="FD" if x.is_fd else "DT")
        for k, x in enumerate(frames, 1)
    ]


def savvy(frames, start_s=0.0, separator=","):
    rows = [
        f"{round(1e6 * (start_s + x.time_s))},{x.number(8)},{x.is_extended},Rx,{x.bus},{len(x.data)},{x.data.hex(',')},"
        for x in frames
    ]
    return [x.replace(",", separator) for x in ["Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8", *rows]]


TEXT = {
    "candump -L": candump_log,
    "candump -ta -x": lambda frames: candump_screen(frames, lambda t: f"{START_S + t:.6f}", "RX - -"),
    "candump -tA": lambda frames: candump_screen(frames, lambda t: f"{datetime.fromtimestamp(START_S + t):%F %T.%f}"),
    "candump -tz": candump_screen,
    "candump -td": lambda frames: candump_screen(intervals(frames)),
    "ASC": asc,
    "ASC decimal": lambda frames: asc(frames, base="dec"),
    "ASC negative": lambda frames: asc([x._replace(time_s=x.time_s - 7) for x in frames]),
    "ASC relative": lambda frames: asc(intervals(frames), "relative"),
    "ASC called relative": lambda frames: asc(frames, "relative"),
    "TRC 1.2": lambda frames: trc(frames, "1.2", "{k}) {ms:.3f} {x.bus} Rx {id} {x.code} {x.spaced}"),
    "TRC 1.3": lambda frames: trc(frames, "1.3", "{k}) {ms:.3f} {x.bus} Rx {id} - {x.code} {x.spaced}"),
    "TRC 2.1": lambda frames: trc(
        frames, "2.1", "{k} {ms:.3f} {kind} {x.bus} {id} Rx - {x.code} {x.spaced}", "N,O,T,B,I,d,R,L,D"
    ),
    "CRTD": lambda frames: [
        f"{START_S + x.time_s:.6f} {x.bus}R{29 if x.is_extended else 11} {x.number()} {x.spaced}" for x in frames
    ],
    "SavvyCAN": savvy,
    "SavvyCAN negative": lambda frames: savvy(frames, -START_S),
    "SavvyCAN semicolons": lambda frames: savvy(frames, separator=";"),
}
KINDS = [*TEXT, "BLF"]


def write(folder, frames, kind="candump -L", encoding="utf-8"):
    if kind in TEXT:
        (path := folder / "capture.txt").write_text("\n".join(TEXT[kind](frames)) + "\n", encoding)
        return path
    with can.Logger(path := folder / f"capture.{kind.lower()}") as logger:
        for x in frames:
            channel = x.bus - (kind == "BLF")  # python-can adds one
            logger(
                can.Message(
                    START_S + x.time_s, x.identifier, x.is_extended, data=x.data, channel=channel, is_fd=x.is_fd
                )
            )
    return path


def saved(folder, name, given):
    """Return the file of tests/inputs/can that is named, or save the text that is given."""
    if "\n" not in given:
        return INPUTS / given
    (folder / name).write_text(given)
    return folder / name


def read(folder, capture, dbc="home.dbc", mapping="home.toml", more="", **options):
    toml = saved(folder, "map.toml", saved(folder, "map.toml", mapping).read_text() + f"\n{more}\n")
    return Log(str(INPUTS / capture), LogOptions(dbc=saved(folder, "bus.dbc", dbc), map=toml, **options))


def said(log):
    return " | ".join(log.warnings)
