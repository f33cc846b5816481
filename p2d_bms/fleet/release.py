"""Which p2d-bms this is, to tell whether a worker runs the same and whether a stored result is from another."""

from __future__ import annotations

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path


@cache
def identity() -> str:
    """Return the version, with a digest of the source and the built-in cells, since commits share a version."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*")):
        if path.suffix in (".py", ".h") or (path.suffix == ".json" and path.parent.name == "cells"):
            digest.update(path.read_bytes())
    return f"{version('p2d-bms')} (source {digest.hexdigest()[:8]})"
