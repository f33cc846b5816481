"""The sizes of the errors that the SOC filter expects. One tuning serves all cells; docs/estimator.md has its origin."""

from __future__ import annotations

from typing import NamedTuple


class Tuning(NamedTuple):
    """Standard deviations, unless the name gives a time, or a span: the SOC travelled over which an error is forgotten.

    Currents are C-rates. The error of a cell's file is called e.
    """

    # What moves SOC
    offset: float = 0.018
    offset_hours: float = 500.0
    hidden: float = 0.005  # within the current sensor's dead band
    hidden_hours: float = 200.0
    gain: float = 0.022
    lost: float = 0.01
    ageing_span: float = 10.0
    further_ageing: float = 2.0  # times what has been found of late
    drift: float = 0.004  # of SOC in an hour, from all else
    miscount: float = 0.008  # and in one whole discharge

    # Errors of the voltage that last
    voltmeter_v: float = 0.007
    curve: float = 0.64  # times e
    curve_span: float = 0.02
    curve_hours: float = 5.0
    ohmic: float = 0.12
    polarisation: float = 0.068
    slow: float = 0.052
    resistance_span: float = 0.08
    transient: float = 0.1  # times the recent polarisation
    transient_s: float = 190.0

    # What is left of the voltage's error
    noise: float = 0.27  # times e
    noise_load: float = 0.095  # times the polarisation
    noise_soc: float = 0.0015  # times the slope of the rest voltage
    noise_cliff: float = 0.0067  # times the slope near the particles' surfaces, where that is steep
    most_cliff: float = 1.4  # but at most this, times the polarisation
    noise_s: float = 140.0  # readings within this time count as one
    tails: float = 1.5  # Student's degrees of freedom, for a correction
    evidence_tails: float = 7.4  # and for the weight of a hypothesis

    # The rival hypothesis
    routine_chance: float = 1e-05  # its probability at any time
    rival_evidence: float = 0.4  # the power of its likelihood ratio: the model's errors last longer than any above

    # After time that nobody watched
    start_v: float = 0.0025  # the transient's deviation, and its further share of the polarisation
    start_load: float = 0.15
    start_mean: float = 0.099  # its mean, as such a share
    start_noise: float = 0.8  # of the first voltage, times the polarisation of a load
    rested: float = 0.1  # the history of a cell that is found at rest
    loaded: float = 1.0  # and under load
    likeness: float = 0.5  # the error of a present load, as a measurement of the history
    likeness_s: float = 120.0  # loads within this time count as one
    likeness_fades_s: float = 400.0
