"""Every argument of every command has help, and every option shows its default."""

import argparse
import re

import pytest

from p2d_bms.cli.parser import build

(COMMANDS,) = (action.choices for action in build()._actions if isinstance(action, argparse._SubParsersAction))


@pytest.mark.parametrize("name", COMMANDS)
def test_every_argument_has_help_and_its_default(name):
    parser = COMMANDS[name]
    one_of = [x for group in parser._mutually_exclusive_groups if group.required for x in group._group_actions]
    for action in parser._actions[1:]:  # the first is --help
        label, text = (action.option_strings or [action.metavar])[0], (action.help or "") % vars(action)
        assert len(text.partition("(")[0].split()) >= 2, f"{label} has no help"
        if action.required or action in one_of:
            assert label in parser.usage
            assert not action.option_strings or "(required" in text, f"{label} does not say that it is required"
            continue
        shown = re.search(r"\(default: (.+)\)$", text)
        assert shown, f"{label} does not show its default"
        if action.default not in (None, [], False):
            assert type(action.default)(re.split("[,;]? ", shown[1])[0]) == action.default, label


@pytest.mark.parametrize("name", COMMANDS)
def test_help_fits_80_columns_and_splits_no_name(name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    for line in COMMANDS[name].format_help().splitlines():
        assert len(line) <= 80, line
        assert not line.endswith("-"), line
