"""The columns of a string's cells: numbered voltages, temperatures and balancing currents."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from p2d_bms.errors import InputError
from p2d_bms.live.records import MAX_CELLS
from p2d_bms.logs.columns.layout import Layout
from p2d_bms.logs.options import LogOptions

_ABOVE_THE_HOTTEST_K = 10.0  # a sensor that reads this far above the log's maximum temperature has an offset


def choose_cells(layout: Layout, options: LogOptions) -> None:
    voltages, temperatures, bled = (_numbered(layout, role) for role in ("voltage", "temperature", "balancing"))
    if not any(layout.headings[k].of_cell for k in voltages) and not _make_up_the_whole(layout, voltages):
        voltages = []
    groups = sorted({layout.headings[k].numbers[0] for k in voltages if len(layout.headings[k].numbers) > 1})
    if len(groups) > 1:
        if options.series and not options.string and _wholes(layout):
            return  # the pack's own voltage is to be scaled
        if options.string or _are_parallel(layout, voltages, groups):
            group = _choose_string(layout, options, groups)
            voltages, temperatures, bled = (_of_group(layout, x, group) for x in (voltages, temperatures, bled))
    elif options.string:
        raise InputError("--string is given, but the log's cells are not numbered by string")
    if len(voltages) < 2 or len(_one_each(layout, voltages)) < len(voltages):
        return
    if len(voltages) > MAX_CELLS:
        raise InputError(f"it has {len(voltages)} cell voltages, and a string may have {MAX_CELLS}")
    layout.cell_voltages, temperatures = _one_each(layout, voltages), _one_each(layout, temperatures)
    is_usable = options.temperature_column is None and not above_the_hottest(layout, temperatures)
    if len(temperatures) == len(voltages) or (len(temperatures) > 1 and is_usable):
        layout.cell_temperatures = temperatures
        layout.cell_of_sensor = _cells_named(layout, temperatures)
    if len(bled := _one_each(layout, bled)) == len(voltages):
        layout.cell_balancing = bled
    elif bled:
        layout.warnings.append(f"it has balancing currents for {len(bled)} of {len(voltages)} cells; none is used")


def _cells_named(layout: Layout, sensors: list[int]) -> dict[int, int]:
    """Return the column of each sensor's cell, if all name theirs. "Cell 2 temp" does, and "Cell temp 2" does not."""
    cells = {layout.headings[k].numbers: k for k in layout.cell_voltages}
    named = {
        k: cells[layout.headings[k].numbers]
        for k in sensors
        if layout.headings[k].numbers in cells and re.search(r"cell[\W_]*[psm]?\d", layout.headings[k].text, re.I)
    }
    return named if len(named) == len(sensors) else {}


def along_the_string(celsius: np.ndarray, cells: int, places: Sequence[int] = ()) -> np.ndarray:
    """Map temperatures from (row, sensor) to (row, cell). `places` has each sensor's cell, or is empty.

    Without places the sensors are taken to be evenly spaced, each in the middle of its part of the string.
    """
    count = celsius.shape[1]
    if count >= cells and not places:
        return celsius[:, ((np.arange(cells) + 0.5) * count / cells).astype(int)] if cells else celsius
    placed = np.full((len(celsius), cells * bool(count)), np.nan)
    placed[:, places or ((np.arange(count) + 0.5) * cells / max(count, 1)).astype(int)] = celsius
    return placed


def above_the_hottest(layout: Layout, sensors: list[int]) -> list[int]:
    """Return the temperature sensors that read far above the log's column of the maximum temperature."""
    top = layout.columns.get("temperature_max")
    return [
        k
        for k in sensors
        if top is not None
        and layout.headings[k].unit == layout.headings[top].unit
        and layout.typical(top)
        and layout.typical(k) > layout.typical(top) + _ABOVE_THE_HOTTEST_K
    ]


def _numbered(layout: Layout, role: str) -> list[int]:
    numbered = [k for k in layout.with_role(role) if layout.headings[k].numbers and k not in layout.of_extremes]
    return [k for k in numbered if layout.headings[k].of_cell] or numbered


def _one_each(layout: Layout, columns: list[int]) -> list[int]:
    """Return one column for each cell, in the cells' order. Where a cell has several, the first is taken."""
    by_number = {layout.headings[k].numbers: k for k in reversed(columns)}
    return [by_number[numbers] for numbers in sorted(by_number)]


def _of_group(layout: Layout, columns: list[int], group: int) -> list[int]:
    return [k for k in columns if layout.headings[k].numbers[:1] == (group,)]


def _wholes(layout: Layout) -> list[int]:
    return [k for k in layout.with_role("voltage") if not layout.headings[k].numbers and k not in layout.of_extremes]


def _make_up_the_whole(layout: Layout, numbered: list[int]) -> bool:
    """Whether numbered voltages are the cells of a string.

    V1, V2, ... may instead be a cycler's spare inputs. They are cells if they add up to the pack's voltage, or if the
    log has no such voltage.
    """
    total = np.nansum([layout.typical(k) for k in numbered])
    wholes = [layout.typical(k) for k in _wholes(layout)]
    return not wholes or any(abs(total / scale - whole) < 0.05 * abs(whole) for whole in wholes for scale in (1, 1e3))


def _are_parallel(layout: Layout, voltages: list[int], groups: list[int]) -> bool:
    """Whether the numbered groups of cells are strings in parallel, as opposed to modules in series."""
    if _wholes(layout):
        return _make_up_the_whole(layout, _of_group(layout, voltages, groups[0]))
    return all(_of_group(layout, layout.with_role("current"), group) for group in groups)


def _choose_string(layout: Layout, options: LogOptions, groups: list[int]) -> int:
    """Choose one of the parallel strings, and use its own current and voltage where the log has them."""
    named = layout.headings[layout.columns["current"]].numbers[:1] if "current" in layout.columns else ()
    group = options.string or next(iter(named), None)
    if group is None or group not in groups:
        raise InputError(
            f"it holds {len(groups)} strings in parallel, numbered {', '.join(map(str, groups))}. Choose one, as with "
            f"--string {groups[0]}. Or read the pack as one cell, with --series and --parallel"
        )
    for role in ("current", "voltage"):
        own = [k for k in _of_group(layout, layout.with_role(role), group) if len(layout.headings[k].numbers) == 1]
        if own:
            layout.columns.setdefault(role, own[0])
        elif role == "current" and role not in layout.columns and not options.parallel:
            raise InputError(
                f"string {group} has no current of its own; share the pack's with --parallel {len(groups)}"
            )
    return group
