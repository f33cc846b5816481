"""The FMU's variables, each with the C that connects it to the exported estimator."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from p2d_bms.estimation.state import Settings
from p2d_bms.flags import Flag, names
from p2d_bms.live.events import flag_message
from p2d_bms.live.records import DEFAULT_SOC_STD

# Some importers refuse NaN and infinity, so this stands for both. It is so large that a value which an importer
# interpolates between it and a reading is far from any reading too.
HUGE = 1e30
NOT_SET = -HUGE


class Variable(NamedTuple):
    name: str
    causality: str
    type: str
    unit: str
    description: str
    c: str  # an input's field in the sample, or an output's expression. An array's is in terms of the cell, k
    size: int = 0  # of an array with an element for each cell; 0 for a scalar
    start: float | None = None

    def element_names(self) -> list[str]:
        return [f"{self.name}[{k + 1}]" for k in range(self.size)] or [self.name]


# The unit and the description of each field of the C struct of values.
_VALUES = {
    "voltage_v": ("V", "Voltage, predicted before this sample's voltage was used"),
    "soc": ("1", "State of charge, 0 to 1 but not clipped"),
    "soc_std": ("1", "Standard deviation of soc"),
    "temperature_c": ("degC", "Mean temperature"),
    "temperature_max_c": ("degC", "Temperature of the hottest point"),
    "anode_potential_v": ("V", "Anode potential at the separator; metal may plate below zero"),
    "anode_potential_std_v": ("V", "Standard deviation of anode_potential_v"),
    "current_offset_a": ("A", "Learned offset of the current sensor"),
    "heat_transfer_w_m2k": ("W/(m2.K)", "Learned heat transfer coefficient"),
    "resistance_growth": ("1", "Learned resistance against the model's; 0.1 is 10 % above"),
    "capacity_ah": ("A.h", "Learned capacity"),
    "soh": ("1", "State of health: the capacity over the new cell's"),
    "soh_std": ("1", "Standard deviation of soh"),
    "lithium_loss": ("1", "Lost fraction of the new cell's cyclable lithium"),
    "negative_loss": ("1", "Lost fraction of the negative electrode"),
    "positive_loss": ("1", "Lost fraction of the positive electrode"),
    "lithium_loss_std": ("1", "Standard deviation of lithium_loss"),
    "negative_loss_std": ("1", "Standard deviation of negative_loss"),
    "positive_loss_std": ("1", "Standard deviation of positive_loss"),
    "cycles": ("1", "Equivalent full cycles seen"),
    "energy_wh": ("W.h", "Energy left at the recent load"),
}
_OF_EACH_CELL = {
    **{key: _VALUES[key] for key in ("voltage_v", "soc", "soc_std", "temperature_c", "anode_potential_v", "soh")},
    "leak_a": ("A", "Self-discharge against the median cell"),
    "excess_resistance": ("1", "Resistance against the median cell"),
}


def variables(settings: Settings, cells: int, metal: str) -> list[Variable]:
    """`cells` is the number of cells that have a voltage of their own."""
    inputs = list(_inputs(cells, settings.series))
    # A name may stand for only one variable, and the protocol gives these names to both a reading and an estimate.
    renamed = {name: f"estimated_{name}" for name in ("voltage_v", "temperature_c")}
    outputs = [x._replace(name=renamed.get(x.name, x.name)) for x in _outputs(settings, cells, metal)]
    return [*inputs, *outputs, *_parameters(settings)]


def references(every: list[Variable]) -> list[int]:
    """Return each variable's first value reference, and after them the number of references."""
    return [0, *accumulate(x.size or 1 for x in every)]


def _inputs(cells: int, series: int) -> Iterator[Variable]:
    def reading(name: str, unit: str, text: str, field: str = "", size: int = 0) -> Variable:
        return Variable(name, "input", "Real", unit, text, field or name, size, NOT_SET)

    yield reading("current_a", "A", "Mean current since the previous sample; positive charges. Required")
    if cells > 1:
        yield reading("cell_voltages_v", "V", "Measured voltage of each cell", "voltage_v[k]", cells)
        # The sample has no field for this one. The wrapper hands it to each cell.
        yield reading("temperature_c", "degC", "Measured temperature, if no cell has one of its own")._replace(c="")
        yield reading("cell_temperatures_c", "degC", "Measured temperature of each cell", "temperature_c[k]", cells)
        yield reading("cell_balancing_a", "A", "Mean current bled from each cell, positive", "balancing_a[k]", cells)
    else:
        yield reading("voltage_v", "V", "Measured voltage" + f" of all {series} cells" * (series > 1), "voltage_v[0]")
        yield reading("temperature_c", "degC", "Measured temperature", "temperature_c[0]")
    if series > 1:
        for end, word in (("min", "Lowest"), ("max", "Highest")):
            yield reading(f"cell_voltage_{end}_v", "V", f"{word} measured voltage of a cell")
            yield reading(f"cell_temperature_{end}_c", "degC", f"{word} measured temperature of a cell")
    yield reading("ambient_c", "degC", "Measured ambient temperature")
    yield reading("current_for_s", "s", "After a gap: the current stands for only the last so many seconds")


def _output(name: str, unit: str, text: str, c: str, kind: str = "Real", size: int = 0) -> Variable:
    return Variable(name, "output", kind, unit, text, c, size)


def _outputs(settings: Settings, cells: int, metal: str) -> Iterator[Variable]:
    for key, (unit, text) in _VALUES.items():
        yield _output(key, unit, text, f"e->whole.{key}")
    for end in ("empty", "full"):
        key, text = f"time_to_{end}_s", f"Time to {end} at the recent load; {HUGE:g} when not heading that way"
        yield _output(key, "s", text, f"fmin(e->{key}, {HUGE!r})")
    if settings.bounds.horizon_s > 0:
        yield from _limits(settings.bounds.horizon_s)
    if cells > 1 or settings.series > 1:
        yield _output("imbalance", "1", "Highest SOC of a cell less the lowest", "e->imbalance")
    if settings.series > 1:
        socs = [f"e->cells[P2D_{side}_CELL].soc" for side in ("MEAN", "LOWEST", "HIGHEST")]
        yield _output("cell_soc_mean", "1", "SOC of the mean cell", socs[0])
        for end, word in (("min", "Lowest"), ("max", "Highest")):
            yield _output(
                f"cell_soc_{end}", "1", f"{word} SOC of a cell", "f{0}({1}, f{0}({2}, {3}))".format(end, *socs)
            )
    if cells > 1:
        for word in ("weakest", "hottest"):
            yield _output(f"{word}_cell", "", f"The {word} cell, counted from 0", f"e->{word}_cell", "Integer")
        for key, (unit, text) in _OF_EACH_CELL.items():
            yield _output(f"cells.{key}", unit, text, f"e->cells[k].{key}", size=cells)
        yield _output("cells.flags", "", "The cell's flags, as bits", "e->cells[k].flags", "Integer", cells)
    yield from _flags(metal)


def _limits(horizon_s: float) -> Iterator[Variable]:
    for way in ("charge", "discharge"):
        for suffix, quantity in (("a", "current"), ("w", "power")):
            key, text = f"{way}_limit_{suffix}", f"Largest {way} {quantity} that can be held for {horizon_s:g} s"
            yield _output(key, suffix.upper(), text, f"e->whole.{key}")
        key = f"{way}_limit_by"
        yield _output(key, "", f"What sets the {way} limit", f"e->whole.{key} + 1", "Enumeration")


def _flags(metal: str) -> Iterator[Variable]:
    text = "The last step's sample was taken, and no flag of distrust is up. Do not act on soc otherwise"
    yield _output("trusted", "", text, "!refused && !(e->whole.flags & P2D_DISTRUST)", "Boolean")
    text = "The last step's sample was refused, and the estimate is the one from before"
    yield _output("refused", "", text, "refused", "Boolean")
    yield _output("flags", "", "The flags that follow, as bits, from the lowest", "e->whole.flags", "Integer")
    for flag in Flag:
        text, c = flag_message(flag, metal), f"(e->whole.flags & P2D_FLAG_{flag.name}) != 0"
        yield _output(names(flag)[0], "", text[0].upper() + text[1:], c, "Boolean")


def _parameters(settings: Settings) -> Iterator[Variable]:
    soc, std = (NOT_SET, DEFAULT_SOC_STD) if math.isnan(settings.soc_std) else (settings.soc, settings.soc_std)
    text = f"SOC at the first sample, 0 to 1; {NOT_SET:g} finds it from the first voltage"
    yield Variable("initial_soc", "parameter", "Real", "1", text, "", start=soc)
    yield Variable("initial_soc_std", "parameter", "Real", "1", "Standard deviation of initial_soc", "", start=std)
