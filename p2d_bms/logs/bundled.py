"""The simulated drive cycles that ship with the package."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

CELL = "lg-m50"


class Bundled(NamedTuple):
    path: Path
    description: str
    soc: float | None  # the true one at the start; a string has no one


def shipped(name: str) -> Path:
    """A folder that a wheel has within the package, and a checkout at its top."""
    package = Path(__file__).parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def bundled() -> dict[str, Bundled]:
    folder = shipped("replay_data")
    index = json.loads((folder / "index.json").read_text(encoding="utf-8"))
    return {name: Bundled(folder / x["file"], x["description"], x["soc"]) for name, x in index.items()}
