"""The names under which an estimator's state is stored, and the field that each one belongs to.

A stored name never changes. When a field is renamed, only its side of this table does. Adding or removing a name, or
changing what an array's entries mean, makes a new format, which needs a migration and a folder in tests/stored.
"""

from __future__ import annotations

import re
from functools import cache

FORMAT = 2

# A stream holds its present state, and an earlier one to return to if a time stamp proves wrong.
_PARTS = {"now": "now", "before": "before"}
_UNDO = {"undo": "undo"}

# From the stored name to the field's path, within either part. A field that is a tuple is stored as name.0, name.1, ...
FIELDS = {
    "common.clock.started": "common.clock.started",
    "common.clock.first_s": "common.clock.first_s",
    "common.clock.last.time_s": "common.clock.last.time_s",
    "common.clock.last.epoch": "common.clock.last.epoch",
    "common.clock.last.current_a": "common.clock.last.current_a",
    "common.clock.last.checksum": "common.clock.last.checksum",
    "common.clock.intervals": "common.clock.intervals",
    "common.clock.strays": "common.clock.strays",
    "common.clock.stray.time_s": "common.clock.stray.time_s",
    "common.clock.stray.epoch": "common.clock.stray.epoch",
    "common.clock.stray.current_a": "common.clock.stray.current_a",
    "common.clock.stray.checksum": "common.clock.stray.checksum",
    "common.clock.stray_interval_s": "common.clock.stray_interval_s",
    "common.offset": "common.offset",
    "common.ambient_k": "common.ambient_k",
    "common.ambient_measured": "common.ambient_measured",
    "common.load_a": "common.load_a",
    "common.swing_a2": "common.swing_a2",
    "common.limits_age_s": "common.limits_age_s",
    "common.energy_age_s": "common.energy_age_s",
    "common.verdict_age_s": "common.verdict_age_s",
    "cells.model.particles": "cells.model.particles",
    "cells.model.salt": "cells.model.salt",
    "cells.model.temperature": "cells.model.temperature",
    "cells.model.ionic": "cells.model.ionic",
    "cells.model.hysteresis": "cells.model.hysteresis",
    "cells.model.blended": "cells.model.blended",
    "cells.model.relaxations": "cells.model.relaxations",
    "cells.history.particles": "cells.history.particles",
    "cells.history.relaxations": "cells.history.relaxations",
    "cells.history.room": "cells.history.room",
    "cells.history.unwatched_s": "cells.history.unwatched_s",
    "cells.history.diffusion_v": "cells.history.diffusion_v",
    "cells.history.diffusion_s": "cells.history.diffusion_s",
    "cells.history.applied": "cells.history.applied",
    "cells.history.loaded": "cells.history.loaded",
    "cells.history.age_s": "cells.history.age_s",
    "cells.history.mean_rate": "cells.history.mean_rate",
    "cells.history.mean_square": "cells.history.mean_square",
    "cells.bank.members.mean": "cells.bank.members.mean",
    "cells.bank.members.covariance": "cells.bank.members.covariance",
    "cells.bank.weights": "cells.bank.weights",
    "cells.bank.rival": "cells.bank.rival",
    "cells.thermal.log_cooling": "cells.thermal.log_cooling",
    "cells.thermal.ambient_error": "cells.thermal.ambient_error",
    "cells.thermal.covariance": "cells.thermal.covariance",
    "cells.thermal.since_s": "cells.thermal.since_s",
    "cells.thermal.since_own_s": "cells.thermal.since_own_s",
    "cells.thermal.jumps": "cells.thermal.jumps",
    "cells.thermal.jump_k": "cells.thermal.jump_k",
    "cells.voltmeter.last_v": "cells.voltmeter.last_v",
    "cells.voltmeter.repeats": "cells.voltmeter.repeats",
    "cells.voltmeter.stale": "cells.voltmeter.stale",
    "cells.voltmeter.since_change.seconds": "cells.voltmeter.since_change.seconds",
    "cells.voltmeter.since_change.polarisation_v": "cells.voltmeter.since_change.polarisation_v",
    "cells.voltmeter.since_change.rest_v": "cells.voltmeter.since_change.rest_v",
    "cells.voltmeter.since_change.travel": "cells.voltmeter.since_change.travel",
    "cells.voltmeter.usual_hold_s": "cells.voltmeter.usual_hold_s",
    "cells.voltmeter.resolution_v": "cells.voltmeter.resolution_v",
    "cells.voltmeter.believed_v": "cells.voltmeter.believed_v",
    "cells.voltmeter.residual_v": "cells.voltmeter.residual_v",
    "cells.voltmeter.since_belief.seconds": "cells.voltmeter.since_belief.seconds",
    "cells.voltmeter.since_belief.polarisation_v": "cells.voltmeter.since_belief.polarisation_v",
    "cells.voltmeter.since_belief.rest_v": "cells.voltmeter.since_belief.rest_v",
    "cells.voltmeter.since_belief.travel": "cells.voltmeter.since_belief.travel",
    "cells.voltmeter.stir_v": "cells.voltmeter.stir_v",
    "cells.voltmeter.noise_v2": "cells.voltmeter.noise_v2",
    "cells.voltmeter.share2": "cells.voltmeter.share2",
    "cells.voltmeter.doubted": "cells.voltmeter.doubted",
    "cells.voltmeter.doubted_s": "cells.voltmeter.doubted_s",
    "cells.voltmeter.doubted_v": "cells.voltmeter.doubted_v",
    "cells.hold.rate": "cells.hold.rate",
    "cells.hold.caught": "cells.hold.caught",
    "cells.hold.catches": "cells.hold.catches",
    "cells.hold.steady_rate": "cells.hold.steady_rate",
    "cells.hold.steady_s": "cells.hold.steady_s",
    "cells.hold.lowest": "cells.hold.lowest",
    "cells.hold.highest": "cells.hold.highest",
    "cells.response.mean_ohmic_v": "cells.response.mean_ohmic_v",
    "cells.response.mean_v": "cells.response.mean_v",
    "cells.response.last_swing_v": "cells.response.last_swing_v",
    "cells.response.expected": "cells.response.expected",
    "cells.response.answered": "cells.response.answered",
    "cells.response.persisted": "cells.response.persisted",
    "cells.trust.misfit": "cells.trust.misfit",
    "cells.trust.upsets": "cells.trust.upsets",
    "cells.trust.pulled": "cells.trust.pulled",
    "cells.trust.expected_pull": "cells.trust.expected_pull",
    "cells.trust.travel": "cells.trust.travel",
    "cells.trust.proven": "cells.trust.proven",
    "cells.caution.variance": "cells.caution.variance",
    "cells.caution.soc_std": "cells.caution.soc_std",
    "cells.caution.drift": "cells.caution.drift",
    "cells.health.soh": "cells.health.soh",
    "cells.health.variance": "cells.health.variance",
    "cells.health.lowest": "cells.health.lowest",
    "cells.health.highest": "cells.health.highest",
    "cells.memory.unknown": "cells.memory.unknown",
    "cells.memory.starting": "cells.memory.starting",
    "cells.memory.moved_chance": "cells.memory.moved_chance",
    "cells.memory.unwatched_s": "cells.memory.unwatched_s",
    "cells.memory.unwatched_rate": "cells.memory.unwatched_rate",
    "cells.memory.watched_s": "cells.memory.watched_s",
    "cells.memory.readings": "cells.memory.readings",
    "cells.memory.revised": "cells.memory.revised",
    "cells.memory.since_voltage_s": "cells.memory.since_voltage_s",
    "cells.memory.since_challenge_s": "cells.memory.since_challenge_s",
    "cells.memory.rest_v": "cells.memory.rest_v",
    "cells.memory.polarisation": "cells.memory.polarisation",
    "cells.memory.slow": "cells.memory.slow",
    "cells.memory.recent": "cells.memory.recent",
    "cells.memory.slope": "cells.memory.slope",
    "cells.memory.gentle_slope": "cells.memory.gentle_slope",
    "cells.memory.lost": "cells.memory.lost",
    "cells.memory.ageing": "cells.memory.ageing",
    "results.voltage_v": "results.voltage_v",
    "results.soc": "results.soc",
    "results.soc_std": "results.soc_std",
    "results.temperature_c": "results.temperature_c",
    "results.temperature_max_c": "results.temperature_max_c",
    "results.anode_potential_v": "results.anode_potential_v",
    "results.current_offset_a": "results.current_offset_a",
    "results.heat_transfer_w_m2k": "results.heat_transfer_w_m2k",
    "results.resistance_growth": "results.resistance_growth",
    "results.capacity_ah": "results.capacity_ah",
    "results.soh": "results.soh",
    "results.soh_std": "results.soh_std",
    "results.flags": "results.flags",
    "outlooks.empty_soc": "outlooks.empty_soc",
    "outlooks.mean_v": "outlooks.mean_v",
    "outlooks.charge_a": "outlooks.charge_a",
    "outlooks.discharge_a": "outlooks.discharge_a",
    "outlooks.charge_v": "outlooks.charge_v",
    "outlooks.discharge_v": "outlooks.discharge_v",
    "outlooks.charge_by": "outlooks.charge_by",
    "outlooks.discharge_by": "outlooks.discharge_by",
    "outlooks.rest_v": "outlooks.rest_v",
    "flag_ages_s": "flag_ages_s",
    "watches.belief.mean": "watches.belief.mean",
    "watches.belief.covariance": "watches.belief.covariance",
    "watches.unread_s": "watches.unread_s",
    "watches.unwatched_s": "watches.unwatched_s",
    "watches.bled": "watches.bled",
    "watches.leak": "watches.leak",
    "watches.resistance": "watches.resistance",
    "watches.named": "watches.named",
}

_STORED_NAMES = _UNDO | {
    f"{part_field}.{field}": f"{part}.{name}" for part, part_field in _PARTS.items() for name, field in FIELDS.items()
}


@cache
def stored_name(field: str) -> str:
    """The name under which the field with this path is stored."""
    path, index = split_index(field)
    if path not in _STORED_NAMES:
        raise LookupError(f"the state's field {field} has no stored name; give it one in {__name__}")
    return _STORED_NAMES[path] + index


def split_index(name: str) -> tuple[str, str]:
    """Split `model.particles.1` into `model.particles` and `.1`. The second is empty for a name without an index."""
    path = re.sub(r"\.\d+$", "", name)
    return path, name[len(path) :]
