"""The simulated drive cycles that ship with the package."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

CELL = "lg-m50"


class Bundled(NamedTuple):
    path: Path
    description: str
    soc: float | None  # the true SOC at the start, or None for a string, whose cells differ


def shipped(name: str) -> Path:
    """Find a data folder, which lies inside the package in a wheel and at the top level in a checkout."""
    package = Path(__file__).parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def bundled() -> dict[str, Bundled]:
    folder = shipped("replay_data")
    index = json.loads((folder / "index.json").read_text(encoding="utf-8"))
    return {name: Bundled(folder / x["file"], x["description"], x["soc"]) for name, x in index.items()}
