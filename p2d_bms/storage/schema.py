"""The names under which an estimator's state is stored, and the field that each one belongs to.

A stored name never changes. When a field is renamed, only its side of this table does. Adding or removing a name, or
changing what an array's entries mean, makes a new format, which needs a migration and a folder in tests/stored.
"""

from __future__ import annotations

import re
from functools import cache

FORMAT = 8

# A stream holds its present state, and an earlier one to return to if a time stamp proves wrong.
_PARTS = ("now", "before")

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
    "common.offset": "common.offset_rate",
    "common.ambient_k": "common.ambient_k",
    "common.ambient_measured": "common.ambient_measured",
    "common.load_a": "common.load_a",
    "common.swing_a2": "common.load_variance",
    "common.limits_age_s": "common.limits_age_s",
    "common.energy_age_s": "common.energy_age_s",
    "common.verdict_age_s": "common.outliers_age_s",
    "common.load.weight": "common.load.weight",
    "common.load.sums": "common.load.sums",
    "common.load.smoothed_w": "common.load.smoothed_w",
    "common.load.peaks_w": "common.load.peaks_w",
    "common.load.block_s": "common.load.block_s",
    "common.load.steady_a": "common.load.steady_a",
    "common.load.steady_s": "common.load.steady_s",
    "common.extremes.has_lowest_v": "common.extremes.has_lowest_v",
    "common.extremes.has_highest_v": "common.extremes.has_highest_v",
    "common.extremes.coldest_c": "common.extremes.coldest_c",
    "common.extremes.hottest_c": "common.extremes.hottest_c",
    "common.extremes.coldest_for_s": "common.extremes.coldest_for_s",
    "common.extremes.hottest_for_s": "common.extremes.hottest_for_s",
    "cells.model.particles": "cells.model.particles",
    "cells.model.salt": "cells.model.salt",
    "cells.model.temperature": "cells.model.temperature",
    "cells.model.ionic": "cells.model.ionic",
    "cells.model.hysteresis": "cells.model.hysteresis",
    "cells.model.blended": "cells.model.blended",
    "cells.model.relaxations": "cells.model.relaxations",
    "cells.model.ageing.shares": "cells.model.ageing.shares",
    "cells.model.ageing.empty": "cells.model.ageing.empty",
    "cells.model.ageing.windows": "cells.model.ageing.windows",
    "cells.model.ageing.ohms": "cells.model.ageing.ohms",
    "cells.history.particles": "cells.initial_polarisation.particles",
    "cells.history.relaxations": "cells.initial_polarisation.relaxations",
    "cells.history.room": "cells.initial_polarisation.soc_room",
    "cells.history.unwatched_s": "cells.initial_polarisation.gap_s",
    "cells.history.diffusion_v": "cells.initial_polarisation.diffusion_v",
    "cells.history.diffusion_s": "cells.initial_polarisation.diffusion_s",
    "cells.history.applied": "cells.initial_polarisation.applied",
    "cells.history.loaded": "cells.initial_polarisation.loaded",
    "cells.history.age_s": "cells.initial_polarisation.age_s",
    "cells.history.mean_rate": "cells.initial_polarisation.mean_rate",
    "cells.history.mean_square": "cells.initial_polarisation.mean_square",
    "cells.bank.members.mean": "cells.filter.members.mean",
    "cells.bank.members.covariance": "cells.filter.members.covariance",
    "cells.bank.weights": "cells.filter.weights",
    "cells.bank.rival": "cells.filter.alternative_probability",
    "cells.thermal.log_cooling": "cells.thermal.log_cooling",
    "cells.thermal.ambient_error": "cells.thermal.ambient_error",
    "cells.thermal.covariance": "cells.thermal.covariance",
    "cells.thermal.since_s": "cells.thermal.since_s",
    "cells.thermal.since_own_s": "cells.thermal.since_own_s",
    "cells.thermal.jumps": "cells.thermal.jumps",
    "cells.thermal.jump_k": "cells.thermal.jump_k",
    "cells.voltmeter.last_v": "cells.repeats.last_v",
    "cells.voltmeter.repeats": "cells.repeats.readings",
    "cells.voltmeter.stale": "cells.repeats.stale",
    "cells.voltmeter.since_change.seconds": "cells.repeats.seconds",
    "cells.voltmeter.since_change.polarisation_v": "cells.repeats.polarisation_change_v",
    "cells.voltmeter.since_change.rest_v": "cells.repeats.ocv_change_v",
    "cells.voltmeter.usual_hold_s": "cells.repeats.last_hold_s",
    "cells.voltmeter.resolution_v": "cells.repeats.resolution_v",
    "cells.voltmeter.believed_v": "cells.step_gate.accepted_v",
    "cells.voltmeter.residual_v": "cells.step_gate.residual_v",
    "cells.voltmeter.since_belief.seconds": "cells.step_gate.since_s",
    "cells.voltmeter.since_belief.polarisation_v": "cells.step_gate.polarisation_change_v",
    "cells.voltmeter.stir_v": "cells.step_gate.recent_change_v",
    "cells.voltmeter.noise_v2": "cells.step_gate.noise_v2",
    "cells.voltmeter.share2": "cells.step_gate.load_error2",
    "cells.voltmeter.doubted": "cells.step_gate.pending",
    "cells.voltmeter.doubted_s": "cells.step_gate.pending_s",
    "cells.voltmeter.doubted_v": "cells.step_gate.pending_v",
    "cells.hold.rate": "cells.held_current.rate",
    "cells.hold.caught": "cells.held_current.detected",
    "cells.hold.catches": "cells.held_current.detections",
    "cells.hold.steady_rate": "cells.held_current.steady_rate",
    "cells.hold.steady_s": "cells.held_current.steady_s",
    "cells.hold.width": "cells.held_current.width",
    "cells.hold.lowest": "cells.held_current.lowest",
    "cells.hold.highest": "cells.held_current.highest",
    "cells.response.mean_ohmic_v": "cells.response.mean_ohmic_v",
    "cells.response.mean_v": "cells.response.mean_v",
    "cells.response.last_swing_v": "cells.response.last_swing_v",
    "cells.response.expected": "cells.response.expected",
    "cells.response.answered": "cells.response.measured",
    "cells.response.persisted": "cells.response.lasting",
    "cells.trust.misfit": "cells.integrity.mean_innovation",
    "cells.trust.upsets": "cells.integrity.fault_score",
    "cells.caution.variance": "cells.integrity.floor_variance",
    "cells.caution.drift": "cells.integrity.corrections",
    "cells.health.priors.mean": "cells.health.priors.mean",
    "cells.health.priors.covariance": "cells.health.priors.covariance",
    "cells.health.log_odds": "cells.health.log_odds",
    "cells.health.recent_log_odds": "cells.health.recent_log_odds",
    "cells.health.means": "cells.health.means",
    "cells.health.estimate.losses": "cells.health.estimate.losses",
    "cells.health.estimate.resistance": "cells.health.estimate.resistance",
    "cells.health.estimate.loss_variances": "cells.health.estimate.loss_variances",
    "cells.health.estimate.resistance_variance": "cells.health.estimate.resistance_variance",
    "cells.health.estimate.soh_variance": "cells.health.estimate.soh_variance",
    "cells.health.estimate.ageing_variance": "cells.health.estimate.ageing_variance",
    "cells.health.points.passed.charge": "cells.health.points.passed.charge",
    "cells.health.points.passed.counted_h": "cells.health.points.passed.counted_h",
    "cells.health.points.passed.variance": "cells.health.points.passed.variance",
    "cells.health.points.passed.distance": "cells.health.points.passed.distance",
    "cells.health.points.passed.hours": "cells.health.points.passed.hours",
    "cells.health.points.passed.wear": "cells.health.points.passed.wear",
    "cells.health.points.seen.volts": "cells.health.points.seen.volts",
    "cells.health.points.seen.negative_excess": "cells.health.points.seen.negative_excess",
    "cells.health.points.seen.positive_excess": "cells.health.points.seen.positive_excess",
    "cells.health.points.seen.soc": "cells.health.points.seen.soc",
    "cells.health.points.seen.negative": "cells.health.points.seen.negative",
    "cells.health.points.seen.relaxation_slope_v": "cells.health.points.seen.relaxation_slope_v",
    "cells.health.points.seen.ohmic_v": "cells.health.points.seen.ohmic_v",
    "cells.health.points.seen.polarisation_v": "cells.health.points.seen.polarisation_v",
    "cells.health.points.seen.model_error_v": "cells.health.points.seen.model_error_v",
    "cells.health.points.seen.load_noise_v": "cells.health.points.seen.load_noise_v",
    "cells.health.points.seconds": "cells.health.points.seconds",
    "cells.health.points.repeats": "cells.health.points.repeats",
    "cells.health.exposure": "cells.health.exposure",
    "cells.health.in_use": "cells.health.in_use",
    "cells.health.offset_std": "cells.health.offset_std",
    "cells.health.passed.charge": "cells.health.passed.charge",
    "cells.health.passed.counted_h": "cells.health.passed.counted_h",
    "cells.health.passed.variance": "cells.health.passed.variance",
    "cells.health.passed.distance": "cells.health.passed.distance",
    "cells.health.passed.hours": "cells.health.passed.hours",
    "cells.health.passed.wear": "cells.health.passed.wear",
    "cells.health.sums.seconds": "cells.health.sums.seconds",
    "cells.health.sums.charge": "cells.health.sums.charge",
    "cells.health.sums.counted_h": "cells.health.sums.counted_h",
    "cells.health.sums.negative_surface": "cells.health.sums.negative_surface",
    "cells.health.sums.positive_surface": "cells.health.sums.positive_surface",
    "cells.health.sums.seen.volts": "cells.health.sums.seen.volts",
    "cells.health.sums.seen.negative_excess": "cells.health.sums.seen.negative_excess",
    "cells.health.sums.seen.positive_excess": "cells.health.sums.seen.positive_excess",
    "cells.health.sums.seen.soc": "cells.health.sums.seen.soc",
    "cells.health.sums.seen.negative": "cells.health.sums.seen.negative",
    "cells.health.sums.seen.relaxation_slope_v": "cells.health.sums.seen.relaxation_slope_v",
    "cells.health.sums.seen.ohmic_v": "cells.health.sums.seen.ohmic_v",
    "cells.health.sums.seen.polarisation_v": "cells.health.sums.seen.polarisation_v",
    "cells.health.sums.seen.model_error_v": "cells.health.sums.seen.model_error_v",
    "cells.health.sums.seen.load_noise_v": "cells.health.sums.seen.load_noise_v",
    "cells.health.is_broken": "cells.health.is_broken",
    "cells.health.progress": "cells.health.progress",
    "cells.health.recent_v": "cells.health.recent_v",
    "cells.health.point_v": "cells.health.point_v",
    "cells.health.cycles": "cells.health.cycles",
    "cells.memory.unknown": "cells.history.soc_unknown",
    "cells.memory.starting": "cells.history.starting",
    "cells.memory.moved_chance": "cells.history.moved_probability",
    "cells.memory.unwatched_s": "cells.history.gap_s",
    "cells.memory.unwatched_rate": "cells.history.gap_rate",
    "cells.memory.watched_s": "cells.history.since_gap_s",
    "cells.memory.readings": "cells.history.readings",
    "cells.memory.revised": "cells.history.recheck_due",
    "cells.memory.since_voltage_s": "cells.history.since_voltage_s",
    "cells.memory.since_challenge_s": "cells.history.since_reinitialised_s",
    "cells.memory.rest_v": "cells.history.ocv_v",
    "cells.memory.polarisation": "cells.history.polarisation_v",
    "cells.memory.slow": "cells.history.mean_polarisation_v",
    "cells.memory.recent": "cells.history.magnitude_v",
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
    "outlooks.found_empty_soc": "outlooks.found_empty_soc",
    "outlooks.found_mean_v": "outlooks.found_mean_v",
    "outlooks.to_full_s": "outlooks.to_full_s",
    "outlooks.charger_a": "outlooks.charger_a",
    "outlooks.charge_a": "outlooks.charge_a",
    "outlooks.discharge_a": "outlooks.discharge_a",
    "outlooks.charge_v": "outlooks.charge_v",
    "outlooks.discharge_v": "outlooks.discharge_v",
    "outlooks.charge_by": "outlooks.charge_by",
    "outlooks.discharge_by": "outlooks.discharge_by",
    "outlooks.rest_v": "outlooks.ocv_v",
    "flag_ages_s": "flag_ages_s",
    "watches.belief.mean": "deviations.estimate.mean",
    "watches.belief.covariance": "deviations.estimate.covariance",
    "watches.unread_s": "deviations.since_update_s",
    "watches.unwatched_s": "deviations.gap_s",
    "watches.bled": "deviations.reports_balancing",
    "watches.leak": "deviations.leak",
    "watches.resistance": "deviations.excess_resistance",
    "watches.named": "deviations.outlier_by",
    "watches.has_moved": "deviations.has_moved",
}

# What the look ahead keeps is stored under the names of its fields.
_CONDITIONS = [
    f"{part}.{name}" for part in ("own", "common") for name in ("headroom", "soc", "temperature", "resistance")
]
LOOK_AHEAD = [
    *(
        f"searched.{way}.{name}"
        for way in ("charge", "discharge")
        for name in ("unrated_a", "level", "time_s", *_CONDITIONS)
    ),
    *(
        f"bindings.{way}.{name}"
        for way in ("charge", "discharge")
        for name in ("cell", "level", "slopes.by_current", "slopes.life")
    ),
    *(f"energy_job.{name}" for name in ("stage", "is_waiting", "cell", "soc", "capacity_ah", "run")),
    "outlooks.runs_missed",
]
FIELDS |= {name: name for name in LOOK_AHEAD}

_STORED_NAMES = {"undo": "undo"} | {
    f"{part}.{field}": f"{part}.{name}" for part in _PARTS for name, field in FIELDS.items()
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
