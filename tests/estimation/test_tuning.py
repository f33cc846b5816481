"""The estimator's numbers stand in one file, each with its reason, and each is used."""

import ast
import re

from p2d_bms.estimation.tuning import Tuning
from tests.support import ROOT

SOURCES = {path: path.read_text() for path in (ROOT / "p2d_bms/estimation").rglob("*.py")}
TUNING = ROOT / "p2d_bms/estimation/tuning.py"
NOT_TUNED = {"STATES", "UNKNOWN_S"}


def test_no_other_module_names_a_number():
    named = [
        target.id
        for path, text in SOURCES.items()
        for node in ast.parse(text).body
        if path != TUNING and isinstance(node, ast.Assign) and isinstance(node.value, ast.Constant)
        for target in node.targets
    ]
    assert set(named) == NOT_TUNED


def test_each_number_has_a_reason_and_a_use():
    used = set(re.findall(r"\b(?:t|tuning)\.(\w+)", "".join(SOURCES.values())))
    explained = re.findall(r"^    (\w+): float = \S+  # \w", SOURCES[TUNING], re.MULTILINE)
    assert explained == list(Tuning._fields)
    assert set(Tuning._fields) <= used
