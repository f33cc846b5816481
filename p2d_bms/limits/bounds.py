"""The bounds that limits and warnings respect. Each is a keyword of `Estimator`, an option and a configuration key."""

from __future__ import annotations

from typing import NamedTuple, TypedDict

from p2d_bms.cells.cell import Cell
from p2d_bms.errors import InputError, number

# What can set a limit. The first six are the margins of a look ahead.
BOUND_NAMES = ("voltage", "temperature", "plating", "particle", "electrolyte", "solver", "rated_current", "fallback")
FALLBACK = BOUND_NAMES.index("fallback")


class Bounds(NamedTuple):
    horizon_s: float
    limit_period_s: float
    voltage_min_v: float
    voltage_max_v: float
    temperature_min_c: float
    temperature_max_c: float
    rated_charge_a: float
    rated_discharge_a: float
    plating_margin_v: float
    particle_margin: float
    salt_margin: float
    limit_sigmas: float
    fallback_current_a: float
    taper_current_a: float
    imbalance: float


class LimitKeywords(TypedDict, total=False):
    """The same, as `Estimator` takes them. None stands for the default."""

    horizon_s: float | None
    limit_period_s: float | None
    voltage_min_v: float | None
    voltage_max_v: float | None
    temperature_min_c: float | None
    temperature_max_c: float | None
    rated_charge_a: float | None
    rated_discharge_a: float | None
    plating_margin_v: float | None
    particle_margin: float | None
    salt_margin: float | None
    limit_sigmas: float | None
    fallback_current_a: float | None
    taper_current_a: float | None
    imbalance: float | None


class Option(NamedTuple):
    flag: str
    default: float | None  # None where it depends on the cell or the string
    low: float
    high: float
    text: str


CURRENTS = ("rated_charge_a", "rated_discharge_a", "fallback_current_a", "taper_current_a")  # a parallel group's
RATED_C, TAPER_HOURS = 5, 20
UNSEEN_IMBALANCE = 0.05
_RATED_DEFAULT = f"(default: the cell file's rating, or else {RATED_C}C, times the cells in parallel)"

OPTIONS = {
    "horizon_s": Option("horizon", 10.0, 0, 3600, "seconds that a limit can be held; 0 turns limits off"),
    "limit_period_s": Option("limit-period", 1.0, 0, 3600, "seconds of stream time between refreshes of the limits"),
    "voltage_min_v": Option(
        "min-voltage", None, 0, 6, "volts that a cell must stay above (default: the cell's cut-off)"
    ),
    "voltage_max_v": Option(
        "max-voltage", None, 0, 6, "volts that a cell must stay below (default: the cell's cut-off)"
    ),
    "temperature_min_c": Option("min-temperature", -20.0, -60, 125, "°C below which a warning is raised"),
    "temperature_max_c": Option("max-temperature", 60.0, -60, 125, "°C that the hottest point must stay below"),
    "rated_charge_a": Option(
        "rated-charge", None, 0, 1e6, f"amperes that the charge limit never exceeds {_RATED_DEFAULT}"
    ),
    "rated_discharge_a": Option(
        "rated-discharge", None, 0, 1e6, f"amperes that the discharge limit never exceeds {_RATED_DEFAULT}"
    ),
    "plating_margin_v": Option(
        "plating-margin", 0.005, -1, 1, "volts that the anode potential must keep above zero; unused for an LTO anode"
    ),
    "particle_margin": Option(
        "particle-margin", 0.001, 0, 0.4, "stoichiometry that particle surfaces must keep from 0 and 1"
    ),
    "salt_margin": Option(
        "salt-margin", 0.04, 0, 0.9, "share of the salt to keep everywhere, above the 1 percent of depletion"
    ),
    "limit_sigmas": Option(
        "limit-sigmas", 2.0, 0, 10, "standard deviations to allow for, of SOC, the voltage and the anode potential"
    ),
    "fallback_current_a": Option("fallback-current", 0.0, 0, 1e6, "amperes, at most, when a limit can't be trusted"),
    "taper_current_a": Option(
        "taper-current", 0.0, 0, 1e6, f"amperes at which a constant-voltage charge ends; 0 means C/{TAPER_HOURS}"
    ),
    "imbalance": Option(
        "imbalance",
        None,
        0,
        0.5,
        "SOC by which a cell may be fuller or emptier than the mean, in a string that reports no extremes of voltage "
        f"(default: {UNSEEN_IMBALANCE:g} with --series, and else 0)",
    ),
}


def bounds(cell: Cell, given: dict[str, float | None], parallel: int = 1, is_sum: bool = False) -> Bounds:
    if unknown := given.keys() - OPTIONS.keys():
        meant = [name for name, option in OPTIONS.items() if option.flag.replace("-", "_") == min(unknown)]
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}" + "".join(f"; give {x!r}" for x in meant))
    own = {"voltage_min_v": cell.voltage_min_v, "voltage_max_v": cell.voltage_max_v}
    own["imbalance"] = UNSEEN_IMBALANCE * is_sum
    for name, rated in (("rated_charge_a", cell.rated_charge_a), ("rated_discharge_a", cell.rated_discharge_a)):
        own[name] = (RATED_C * cell.nominal_capacity_ah if rated is None else rated) * parallel
    values = {}
    for name, option in OPTIONS.items():
        value = own.get(name, option.default) if given.get(name) is None else given[name]
        values[name] = number(f"{name} (--{option.flag})", value, option.low, option.high)
    for low, high in (("voltage_min_v", "voltage_max_v"), ("temperature_min_c", "temperature_max_c")):
        if values[low] >= values[high]:
            raise InputError(f"--{OPTIONS[low].flag} must be below --{OPTIONS[high].flag}")
    return Bounds(**values)
