"""A TOML file of `serve`'s options.

Its keys are the options' names, and the command line overrides it.

A table `[ids.NAME]` gives one id its own model options, which override both.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from p2d_bms.cells import BUILT_IN
from p2d_bms.cli.options import ESTIMATOR_OPTIONS
from p2d_bms.daemon.protocol import read_id
from p2d_bms.errors import InputError
from p2d_bms.toml import read_toml, unknown_key


def apply(path: Path, actions: Sequence[argparse.Action], arguments: argparse.Namespace) -> None:
    table = read_toml(path)
    ids, known = table.pop("ids", {}), {x.dest: x for x in actions if x.dest not in ("help", "config")}
    for name, value in _options(table, known, path, f"{path}").items():
        if getattr(arguments, name) is None:
            setattr(arguments, name, value)
    if not isinstance(ids, dict) or not all(isinstance(own, dict) for own in ids.values()):
        raise InputError(f"{path}: 'ids' takes a table for each id, such as [ids.rack1]")
    common, arguments.ids = vars(arguments).copy(), {}
    for stream_id, own in ids.items():
        where = f"{path}, [ids.{stream_id}]"
        try:
            read_id({"id": stream_id})
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        given = _options(own, known, path, where)
        if shared := given.keys() - {"cell", "mesh", "parallel", "series", "string_cells", *ESTIMATOR_OPTIONS}:
            raise InputError(f"{where}: '{min(shared)}' is the whole daemon's, so it belongs above the first table")
        arguments.ids[stream_id] = argparse.Namespace(**common | given)


def _options(table: dict[str, Any], known: dict[str, argparse.Action], path: Path, where: str) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in known:
            raise InputError(
                f"{where}: {unknown_key(key, known, 'the keys are the options of `p2d-bms serve --help`')}"
            )
        if name in given:
            raise InputError(f"{where}: '{key}' is given twice")
        try:
            given[name] = _convert(known[name], value, path.parent)
        except InputError as error:
            raise InputError(f"{where}: '{key}' must be {error}, not {value!r}") from None
    return given


def _convert(action: argparse.Action, value: Any, folder: Path) -> Any:
    if action.nargs == "+":
        return [_convert_one(action, item, folder) for item in (value if isinstance(value, list) else [value])]
    if action.dest == "mesh" and isinstance(value, list):
        return ",".join(map(str, value))
    return _convert_one(action, str(value) if action.dest == "metrics" and type(value) is int else value, folder)


def _convert_one(action: argparse.Action, value: Any, folder: Path) -> Any:
    if action.nargs == 0:
        if type(value) is not bool:
            raise InputError("true or false")
    elif action.type in (int, float):
        if type(value) not in (int, action.type):
            raise InputError("a number" if action.type is float else "a whole number")
    elif type(value) is not str:
        raise InputError("text in quotes")
    elif action.choices and value not in action.choices:
        raise InputError(" or ".join(action.choices))
    elif (action.type is Path or action.dest == "cell") and not value.strip():
        raise InputError("a path, or be left out")
    elif action.type is Path:  # relative to the file, so that it means the same from any working directory
        return folder / Path(value).expanduser()
    elif action.dest == "cell" and value not in BUILT_IN:
        return str(folder / Path(value).expanduser())
    return value
