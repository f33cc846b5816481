"""A TOML file of `serve`'s options. Its keys are the options' names, and an option that is given wins."""

from __future__ import annotations

import argparse
import difflib
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from p2d_bms.cells import BUILT_IN
from p2d_bms.errors import InputError


def apply(path: Path, actions: Sequence[argparse.Action], arguments: argparse.Namespace) -> None:
    try:
        content = path.read_bytes()
        table = tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text; save it as that") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    known = {action.dest: action for action in actions if action.dest not in ("help", "config")}
    names = [key.replace("-", "_") for key in table]
    for name, (key, value) in zip(names, table.items(), strict=True):
        if name not in known:
            close = difflib.get_close_matches(name.lower(), known, n=1)
            hint = f"is '{close[0]}' meant?" if close else "the keys are the options of `p2d-bms serve --help`"
            raise InputError(f"{path}: unknown key '{key}'; {hint}")
        if names.count(name) > 1:
            raise InputError(f"{path}: '{key}' is given twice")
        try:
            converted = _convert(known[name], value, path.parent)
        except InputError as error:
            raise InputError(f"{path}: '{key}' must be {error}, not {value!r}") from None
        if getattr(arguments, name) is None:
            setattr(arguments, name, converted)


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
    elif action.type is Path:  # relative to the file, so that it means the same from any working directory
        return folder / Path(value).expanduser()
    elif action.dest == "cell" and value not in BUILT_IN:
        return str(folder / Path(value).expanduser())
    return value
