"""The sizes of the errors that the SOC filter expects. One tuning serves all cells; see docs/estimator.md."""

from __future__ import annotations

from typing import NamedTuple


class Tuning(NamedTuple):
    """Standard deviations, unless the name gives a time, or a span: the SOC travelled over which an error is forgotten.

    Currents are C-rates. The error of a cell's file is called e.
    """

    # What moves SOC
    offset: float = 0.021
    offset_hours: float = 500.0
    further_offset: float = 0.7  # in an hour, times what has been found
    hidden: float = 0.005  # within the current sensor's dead band
    hidden_hours: float = 200.0
    gain: float = 0.03
    lost: float = 0.01
    ageing_span: float = 10.0
    further_ageing: float = 2.0  # times what has been found of late
    drift: float = 0.004  # of SOC in an hour, from all else
    miscount: float = 0.007  # and in one whole discharge

    # Errors of the voltage that last
    voltmeter_v: float = 0.004
    voltmeter_drift_v: float = 0.001  # in an hour
    voltmeter_hours: float = 100.0
    curve: float = 0.56  # times e
    curve_span: float = 0.013
    curve_hours: float = 5.0
    ohmic: float = 0.14
    ohmic_span: float = 0.5
    further_ohmic: float = 4.0  # in one whole discharge, times what has been found above the usual
    polarisation: float = 0.1
    slow: float = 0.05
    polarisation_span: float = 0.031
    transient: float = 0.06  # times the recent polarisation
    transient_s: float = 650.0

    # What is left of the voltage's error
    noise: float = 0.2  # times e
    noise_load: float = 0.075  # times the polarisation
    noise_soc: float = 0.001  # times the slope of the rest voltage
    noise_cliff: float = 0.05  # times the slope near the particles' surfaces, where that is steep
    most_cliff: float = 1.7  # but at most this, times the polarisation
    noise_s: float = 200.0  # readings within this time count as one
    tails: float = 1.0  # Student's degrees of freedom, for a correction
    evidence_tails: float = 5.0  # and for the weight of a hypothesis

    # The rival hypothesis
    routine_chance: float = 1e-05  # its probability at any time
    rival_evidence: float = 0.35  # the power of its likelihood ratio: the model's errors last longer than any above

    # After time that nobody watched
    start_v: float = 0.0035  # the transient's deviation, and its further share of the polarisation
    start_load: float = 0.145
    start_noise: float = 0.8  # of the first voltage, times the polarisation of a load
    rested: float = 0.1  # the history of a cell that is found at rest
    loaded: float = 1.2  # and under load
    likeness: float = 0.33  # the error of a present load, as a measurement of the history
    likeness_s: float = 60.0  # loads within this time count as one
    likeness_fades_s: float = 900.0
