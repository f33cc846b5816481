"""Compiled kernels on disk, so that a restart neither traces nor compiles.

The folder holds machine code, so it must be writable by its owner alone. Losing it only costs time.
"""

from __future__ import annotations

import hashlib
import logging
import os
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

log = logging.getLogger(__name__)

T = TypeVar("T")
_NEVER_COMPILED = {
    *("bridging", "can", "cli", "daemon", "export", "fleet", "life", "logs"),
    *("mqtt", "notebook", "replay", "report", "storage", "web"),
}
VARIABLE = "P2D_BMS_CACHE"
_KEPT = 64


def use_default_folder() -> None:
    """For the command line. The library writes nothing unless the variable is set."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    os.environ.setdefault(VARIABLE, os.environ.get("CACHE_DIRECTORY") or os.path.join(home, "p2d-bms"))


def sources() -> list[Path]:
    """Return the files that a kernel may be made from."""
    root = Path(__file__).parents[1]
    files = (file for file in root.rglob("*") if file.suffix in (".py", ".h"))
    return sorted(file for file in files if file.relative_to(root).parts[0] not in _NEVER_COMPILED)


@cache
def processor() -> str:
    """Return the processor's architecture and features."""
    features = []
    with suppress(OSError):
        features = re.findall(r"^(?:flags|Features).*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[:1]
    return " ".join([platform.machine(), *features])


@cache
def source_digest() -> bytes:
    """Return a digest of our own source, which stands for our version."""
    digest = hashlib.sha256()
    for source in sources():
        digest.update(source.read_bytes())
    return digest.digest()


def path_for(key: object) -> Path | None:
    """Where the kernel that `repr(key)` describes is kept, if anywhere."""
    folder, text = os.environ.get(VARIABLE), repr(key)
    if not folder or " at 0x" in text:  # an object that is described by its address might be anything
        return None
    return Path(folder, hashlib.sha256(source_digest() + (processor() + text).encode()).hexdigest()[:32] + ".kernel")


def _read(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            status, content = os.fstat(file.fileno()), file.read()
    except OSError:
        return None
    if status.st_uid not in (0, os.geteuid()) or status.st_mode & 0o022:
        log.warning("%s could have been written by another user; compiling anew", path)
    elif hashlib.sha256(content[32:]).digest() != content[:32]:
        log.warning("%s is damaged; compiling anew", path)
    else:
        with suppress(OSError):
            os.utime(path)
        return content[32:]
    return None


def loaded(path: Path | None, load: Callable[[bytes], T]) -> T | None:
    """Load the kernel that is kept at `path`. One that no longer loads, as when a library is gone, counts as absent."""
    if path and (content := _read(path)):
        try:
            return load(content)
        except Exception as error:  # noqa: BLE001 - the dynamic loader and XLA each have exceptions of their own
            log.warning("%s cannot be loaded (%s); compiling anew", path, error)
    return None


def write(path: Path, content: bytes) -> None:
    """Of two builds at once, each writes a file of its own and renames it, so a reader sees one of them whole."""
    partial = path.with_suffix(f".{os.urandom(8).hex()}.partial")
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        partial.touch(mode=0o600)
        partial.write_bytes(hashlib.sha256(content).digest() + content)
        partial.replace(path)
    except OSError as error:
        log.warning("cannot cache the compiled model in %s: %s. Set %s", path.parent, error.strerror, VARIABLE)
    with suppress(OSError):
        partial.unlink(missing_ok=True)
        for old in sorted(path.parent.glob("*.kernel"), key=lambda file: file.stat().st_mtime)[:-_KEPT]:
            old.unlink()
