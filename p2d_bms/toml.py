"""Reading a user's TOML file."""

from __future__ import annotations

import difflib
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from p2d_bms.errors import InputError


def read_toml(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        return tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text; save it as that") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def unknown_key(key: str, known: Collection[str], otherwise: str) -> str:
    close = difflib.get_close_matches(key.replace("-", "_").lower(), known, n=1)
    return f"unknown key '{key}'; " + (f"is '{close[0]}' meant?" if close else otherwise)
