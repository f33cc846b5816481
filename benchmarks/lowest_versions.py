"""The quick tests, and a light test of each extra, with the lowest versions that pyproject.toml allows.

    make lowest-versions
    python -m benchmarks.lowest_versions [--venv FOLDER] TEST...

Each bound such as `>=2.1` is installed as `==2.1`. What has no bound, such as pytest and the libraries' own
dependencies, is the newest that fits.
"""

from __future__ import annotations

import argparse
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
LINTERS = {"mypy", "ruff"}


def lowest(requirement: str) -> str:
    """Turn `name>=1.2,<3` into `name==1.2`."""
    return re.sub(r">=\s*([\w.]+)[^;]*", r"==\1", requirement)


def requirements(project: dict[str, Any], extra: str) -> list[str]:
    """Return what an extra needs, with the project's other extras that it names written out."""
    found = []
    for requirement in project["optional-dependencies"][extra]:
        if own := re.fullmatch(rf"{project['name']}\[(.*)\]", requirement):
            found += [x for name in own[1].split(",") for x in requirements(project, name.strip())]
        elif requirement not in LINTERS:
            found.append(requirement)
    return found


def main(folder: Path, tests: list[str]) -> int:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    pins = [*map(lowest, project["dependencies"] + requirements(project, "test"))]
    print("Installing", *pins, flush=True)
    if not (python := folder / "bin/python").exists():
        venv.create(folder, with_pip=True)
    # The tests' processes must use this environment's bytecode, libraries and kernels, and no other's.
    shared = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "P2D_BMS_CACHE")
    env = {name: value for name, value in os.environ.items() if name not in shared}
    install = "pip", "install", "--quiet", "--no-compile", "--prefer-binary", *pins, "--editable", "."
    for command in (install, ("pytest", "-q", "-p", "no:cacheprovider", *tests)):
        if status := subprocess.run([python, "-m", *command], cwd=ROOT, env=env).returncode:
            return status
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tests", nargs="+", metavar="TEST", help="a file, folder or test for pytest")
    parser.add_argument("--venv", type=Path, metavar="FOLDER", help="keep the environment here (default: delete it)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(main((arguments.venv or Path(temporary)).absolute(), arguments.tests))
