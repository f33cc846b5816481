"""Reading a small text file as editors save it."""

from __future__ import annotations

from pathlib import Path

from p2d_bms.errors import InputError


def read_text(path: Path, otherwise: str | None = None) -> str:
    """Read UTF-8, or UTF-16 with a byte order mark. Other text is refused, unless `otherwise` names its encoding."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        if otherwise:
            return content.decode(otherwise, "replace")
        raise InputError(f"{path} is not UTF-8 text; save it as that") from None
