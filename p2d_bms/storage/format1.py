"""Migration of an estimator's state from format 1. It keeps the model, SOC, health, and all that was learned."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from p2d_bms.estimation.flag_timers import QUIET_S
from p2d_bms.estimation.sensors.voltage_steps import Voltmeter
from p2d_bms.estimation.soc.process import (
    CURVE,
    GAIN,
    HIDDEN,
    HISTORY,
    LOST,
    OFFSET,
    OHMIC,
    POLARISATION,
    SLOW,
    SOC,
    STATES,
    TRANSIENT,
    VOLTMETER,
)
from p2d_bms.estimation.state import Design
from p2d_bms.estimation.thermal import NEVER_S
from p2d_bms.estimation.timing import Undo, epoch_number
from p2d_bms.flags import Flag
from p2d_bms.gaps import INTERVALS
from p2d_bms.limits.bounds import BOUND_NAMES
from p2d_bms.storage.arrays import Arrays, check_names, split
from p2d_bms.storage.schema import split_index

# Its filters had these nine states. Its eight members become six.
_STATES = [SOC, OFFSET, GAIN, LOST, CURVE, OHMIC, POLARISATION, SLOW, TRANSIENT]
_MEMBERS = ([0, 1], [2], [3], [4], [5], [6, 7])
_RESTARTS, _STARTS_UNKNOWN = 1, 2  # what its next voltage would have done
_RENAMED = {
    "memory.since_temperature_s": "thermal.since_s",
    "memory.temperature_jumps": "thermal.jumps",
    "memory.doubt": "trust.misfit",
    "memory.strikes": "trust.upsets",
    "watch.mean_ohmic": "response.mean_ohmic_v",
    "watch.mean_measured": "response.mean_v",
    "watch.expected": "response.expected",
    "watch.echoed": "response.answered",
}
_UNCHANGED = {
    *(f"model.{name}" for name in ("particles", "salt", "temperature", "ionic", "hysteresis", "blended")),
    *(f"thermal.{name}" for name in ("log_cooling", "ambient_error", "covariance")),
    *(f"memory.{name}" for name in ("slow", "recent", "slope", "since_voltage_s", "lost", "ageing")),
    *(f"health.{name}" for name in ("soh", "variance", "lowest", "highest")),
}
_CONVERTED = {"bank.mean", "bank.covariance", "bank.weight", "memory.mode", "watch.measured"}
_DROPPED = {"watch.repeats", "watch.held_polarisation", "watch.held_charge"}  # its test for a stuck voltage starts anew


def migrate(stored: dict[str, Any], design: Design, names: Collection[str]) -> Arrays:
    """To the arrays of format 2, which has these `names` for this cell. What format 1 did not keep begins at zero."""
    arrays = {f"now.{name}": x for name, x in _track(stored, design).items()}
    if stored["before_leap"]:
        before = _track(stored["before_leap"], design)
        arrays |= {f"before.{name}": x for name, x in before.items()} | {"undo": np.array(float(Undo.LEAP))}
    wanted = (name for name in names if stored["before_leap"] or not name.startswith("before."))
    return dict.fromkeys(wanted, np.zeros(())) | arrays


def _track(stored: dict[str, Any], design: Design) -> Arrays:
    outlooks, time_s = stored["outlooks"], stored["clock"]["time_s"]
    old = split(np.frombuffer(stored["cells"], "<f8").reshape(len(outlooks), -1), stored["layout"])
    found = {split_index(name)[0] for name in old} | {"model.blended"}  # which only a blended electrode has
    check_names(found, {*_UNCHANGED, *_RENAMED, *_CONVERTED, *_DROPPED})
    track = {f"common.{name}": x for name, x in _common(stored).items()}
    track |= {f"cells.{name}": x for name, x in _cells(old, design).items()}
    for name in outlooks[0]:
        track[f"outlooks.{name}"] = [BOUND_NAMES.index(o[name]) if name.endswith("_by") else o[name] for o in outlooks]
    seen = [dict(stored["seen"]).get(cell, {}) for cell in range(len(outlooks))]
    never_s = time_s - 2 * QUIET_S
    track["flag_ages_s"] = [[abs(time_s - at.get(str(flag.name).lower(), never_s)) for flag in Flag] for at in seen]
    return {name: np.asarray(x, float) for name, x in track.items()}


def _common(stored: dict[str, Any]) -> dict[str, Any]:
    clock = stored["clock"]
    strays = [(0.0, 0.0), (0.0, 0.0), *clock["strays"]]
    limits_at, energy_at = (stored[f"{name}_at"] for name in ("limits", "energy"))
    return {
        "clock.started": 1,
        "clock.first_s": clock["time_s"],
        "clock.last.time_s": clock["time_s"],
        "clock.last.epoch": epoch_number(clock["epoch"]),
        "clock.last.current_a": clock["current_a"],
        "clock.intervals": ([0.0] * INTERVALS + list(clock["intervals"]))[-INTERVALS:],
        "clock.strays": len(clock["strays"]),
        "clock.stray.time_s": strays[-1][0],
        "clock.stray.current_a": strays[-1][1],
        "clock.stray_interval_s": strays[-1][0] - strays[-2][0],
        "offset": stored["offset"],
        "ambient_k": stored["ambient_k"] or 0.0,
        "ambient_measured": stored["ambient_measured"],
        "load_a": stored["load_a"],
        "limits_age_s": NEVER_S if limits_at is None else clock["time_s"] - limits_at,
        "energy_age_s": NEVER_S if energy_at is None else clock["time_s"] - energy_at,
    }


def _cells(old: Arrays, design: Design) -> dict[str, Any]:
    cells: dict[str, Any] = {
        _RENAMED.get(name, name): x for name, x in old.items() if name not in _CONVERTED | _DROPPED
    }
    mode, fresh = old["memory.mode"], Voltmeter()
    cells |= {f"voltmeter.{name}": getattr(fresh, name) for name in ("resolution_v", "noise_v2", "share2")}
    return cells | {
        **_bank(old, design),
        "memory.unknown": mode == _STARTS_UNKNOWN,
        "memory.starting": mode == _RESTARTS,
        "memory.watched_s": NEVER_S,
        "trust.proven": 1.0,
        "memory.readings": NEVER_S,
        "thermal.since_own_s": np.where(old["memory.since_temperature_s"] == 0, 0.0, NEVER_S),
        "response.persisted": old["watch.expected"],
        # What the model made of the last reading was not kept, so the next can't be called a repeat or a jump.
        "voltmeter.last_v": np.sign(old["watch.measured"]) * 1e-9,
        "voltmeter.since_belief.polarisation_v": 10.0,
    }


def _bank(old: Arrays, design: Design) -> Arrays:
    """Format 1 had the members on the last axis, and no rival."""
    weights, t = old["bank.weight"], design.tuning
    means, covariances = np.zeros((*weights.shape, STATES)), np.zeros((*weights.shape, STATES, STATES))
    means[..., _STATES] = np.moveaxis(old["bank.mean"], -1, 1)
    covariances[..., np.array(_STATES)[:, None], _STATES] = np.moveaxis(old["bank.covariance"], -1, 1)
    for state, deviation in ((HIDDEN, t.hidden), (VOLTMETER, t.voltmeter_v), (HISTORY, t.rested)):
        covariances[..., state, state] = deviation**2

    merged = []
    for group in _MEMBERS:
        total = weights[:, group].sum(axis=1)
        shares = weights[:, group] / total[:, None]
        mean = np.einsum("cm,cmi->ci", shares, means[:, group])
        apart = means[:, group] - mean[:, None]
        spread = covariances[:, group] + apart[..., None] * apart[..., None, :]
        merged.append((mean, np.einsum("cm,cmij->cij", shares, spread), total))
    names = "bank.members.mean", "bank.members.covariance", "bank.weights"
    return {
        name: np.stack(parts, axis=1)[:, None] for name, parts in zip(names, zip(*merged, strict=True), strict=True)
    }
