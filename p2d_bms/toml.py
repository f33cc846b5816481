"""Reading a user's TOML file."""

from __future__ import annotations

import difflib
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from p2d_bms.errors import InputError
from p2d_bms.text_file import read_text


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def unknown_key(key: str, known: Collection[str], otherwise: str) -> str:
    close = difflib.get_close_matches(key.replace("-", "_").lower(), known, n=1)
    return f"unknown key '{key}'; " + (f"is '{close[0]}' meant?" if close else otherwise)
