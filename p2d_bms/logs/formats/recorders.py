"""The binary formats of vehicles' data recorders: ASAM MDF with decoded channels, and PX4's ULog."""

from __future__ import annotations

import contextlib
import gc
import io
import logging
import sys
from collections import Counter
from typing import Any

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.live.records import DISCHARGE_POSITIVE
from p2d_bms.logs.formats.archives import MAX_BYTES_IN_MEMORY, Unpacked, check_size
from p2d_bms.logs.formats.columnar import held_table
from p2d_bms.logs.formats.table import Channels, Table
from p2d_bms.logs.libraries import library, reading

# The fields of PX4's battery_status that are readings, each with the value that means "unknown".
_PX4_FIELDS = {"voltage_v": 0.0, "current_a": -1.0, "discharged_mah": -1.0, "temperature": np.nan}


def mdf(source: Unpacked) -> dict[str, Table]:
    asammdf = library("asammdf", "MDF")
    logging.getLogger("asammdf").disabled = True  # it logs a traceback before it raises an error
    check_size(source.size(), source.size(), MAX_BYTES_IN_MEMORY)
    whole = _opened(asammdf, source)
    with reading("MDF file"):
        found = [
            (g, k, channel)
            for g, group in enumerate(whole.groups)
            for k, channel in enumerate(group.channels)
            if g in whole.masters_db and k != whole.masters_db[g] and group.channel_group.cycles_nr
        ]
        found = [x for x in found if not x[2].name.startswith(("CAN_", "LIN_")) or "Frame" not in x[2].name]
        units = [whole.get_channel_unit(group=g, index=k).strip() for g, k, _ in found]
        began_s = whole.header.start_time.timestamp()
    if not found:
        raise InputError("it is an MDF file without decoded channels; if it holds CAN frames, give --dbc and --map")
    counts = Counter(channel.name for *_, channel in found)
    names = [
        f"group {g}: " * (counts[channel.name] > 1) + channel.name + f" ({unit})" * bool(unit)
        for (g, _, channel), unit in zip(found, units, strict=True)
    ]

    def load(channel: int) -> tuple[np.ndarray, np.ndarray]:
        g, k, _ = found[channel]
        with reading("MDF file"):
            signal = whole.get(group=g, index=k)  # without the samples that are marked invalid
            times, samples = signal.timestamps.astype(float), signal.samples
            if samples.dtype.kind in "OS" and signal.conversion is None:
                signal = whole.get(group=g, index=k, raw=True)
            if samples.dtype.kind in "OS" and signal.conversion is not None:  # some values have names, such as "SNA"
                samples = signal.conversion.convert(signal.samples, as_object=True)
                samples = np.array([np.nan if isinstance(x, bytes | str) else x for x in samples], float)
        return times, samples.astype(float) if samples.ndim == 1 and samples.dtype.kind in "fiub" else times * np.nan

    channels = Channels("time (s)", names, load, began_s=began_s if began_s > 1e8 else None)
    return {"channels": Table(lambda: iter(()), channels=channels)}


def _opened(asammdf: Any, source: Unpacked) -> Any:
    """Open an MDF file. After a failure, asammdf's destructor fails too, and Python would print that traceback."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        try:
            with source.open() as file, reading("MDF file"):
                return asammdf.MDF(io.BytesIO(file.read()))
        except InputError as error:
            message = str(error)
        gc.collect()
        raise InputError(message)
    finally:
        sys.unraisablehook = hook


def ulog(source: Unpacked) -> dict[str, Table]:
    pyulog = library("pyulog", "ULog")
    # pyulog prints its complaints, which would spoil --json.
    with source.as_path() as path, reading("ULog file"), contextlib.redirect_stdout(io.StringIO()):
        whole = pyulog.ULog(str(path), ["battery_status"])
        topics = {f"battery_status_{x.multi_id}": x.data for x in whole.data_list}
    topics = {name: x for name, x in topics.items() if "current_a" in x and np.any(x.get("voltage_v", 0) > 0)}
    if not topics:
        raise InputError("it is a ULog file in which no battery_status has a voltage and a current")
    if len(topics) > 1 and source.sheet is None:
        raise InputError(f"it holds several batteries ({', '.join(topics)}); choose one with --sheet")
    warnings = ("parts of the file are damaged, and were skipped",) * bool(whole.file_corruption)
    return {name: _battery(fields)._replace(warnings=warnings) for name, fields in topics.items()}


def _battery(fields: dict[str, np.ndarray]) -> Table:
    columns = {"timestamp (us)": fields["timestamp"]}
    for name, unknown in _PX4_FIELDS.items():
        if name in fields and np.isfinite(known := np.where(fields[name] == unknown, np.nan, fields[name])).any():
            columns[name + " (C)" * (name == "temperature")] = known
    if "current_a" not in columns:
        raise InputError("its battery_status has no readings of the current")
    count = int(np.max(fields.get("cell_count", 0)))
    cells = {name: x for name, x in fields.items() if name.startswith("voltage_cell_v[") and np.any(x > 0)}
    # Some drivers put the whole voltage in the first cell's field.
    columns |= cells if len(cells) >= max(count, 2) else {}
    return held_table(columns)._replace(stated={"current_sign": DISCHARGE_POSITIVE, "series": count or None})
