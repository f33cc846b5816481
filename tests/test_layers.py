"""No package imports one that lies further out, not even within a function or for type checking."""

import ast
from collections.abc import Iterator
from importlib.util import resolve_name
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "p2d_bms"

# From the innermost to the outermost. Each may import itself and those before it.
LAYERS = (
    "constants",
    "errors",
    "text_file",
    "toml",
    "arrays",
    "packing",
    "flags",
    "gaps",
    "progress",
    "solver",
    "cells",
    "model",
    "limits",
    "estimation",
    "backends",
    "storage",
    "live",
    "export",
    "logs",
    "fitting",
    "daemon",
    "web",
    "bridging",
    "can",
    "mqtt",
    "replay",
    "life",
    "fleet",
    "report",
    "notebook",
    "__init__",  # the public API
    "cli",
    "__main__",
)


def layer_of(path: Path) -> str:
    return path.relative_to(SOURCE).parts[0].removesuffix(".py")


def imported_layers(source: str, package: str) -> Iterator[tuple[int, str]]:
    """Yield the line and the layer of each import of our own code, in a module of `package`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            continue
        paths = [name.split(".") for name in names]
        layers = {path[1] if path[1:] and path[1] in LAYERS else "__init__" for path in paths if path[0] == SOURCE.name}
        yield from ((node.lineno, layer) for layer in sorted(layers))


def test_every_package_has_a_layer():
    assert {layer_of(path) for path in SOURCE.rglob("*.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_no_import_runs_outwards(layer):
    outer = LAYERS[LAYERS.index(layer) + 1 :]
    offences = [
        f"{path.relative_to(SOURCE.parent)}:{line} imports {imported}"
        for path in sorted(SOURCE.rglob("*.py"))
        if layer_of(path) == layer
        for line, imported in imported_layers(
            path.read_text(encoding="utf-8"), ".".join(path.parent.relative_to(SOURCE.parent).parts)
        )
        if imported in outer
    ]
    assert not offences


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("import p2d_bms.report.page", ["report"]),
        ("from p2d_bms import gaps, report", ["gaps", "report"]),
        ("from p2d_bms import Estimator", ["__init__"]),
        ("from ..report import page", ["report"]),
        ("def f():\n    from p2d_bms.report.page import Section", ["report"]),
        ("if TYPE_CHECKING:\n    from p2d_bms.report.page import Section", ["report"]),
        ("import numpy.linalg", []),
    ],
)
def test_every_form_of_import_is_seen(source, expected):
    assert [layer for _, layer in imported_layers(source, "p2d_bms.logs")] == expected
