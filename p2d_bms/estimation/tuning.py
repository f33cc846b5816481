"""Every number of the estimator, with its unit and its reason. One tuning serves all cells.

A name ends in its unit: `_s`, `_h`, `_v`, `_k` (kelvin), `_rate` (a C-rate) or `_soc` (a fraction of the SOC window).
`_span` is the SOC that must pass, in either direction, for an error to fade to 1/e. `_std` is a standard deviation.
A name without a unit is a ratio, a probability or a count. `benchmarks/ablation.py` measures what the rules are worth.
"""

from __future__ import annotations

from typing import NamedTuple

UNIFORM_VARIANCE = 1 / 12  # of an SOC that is equally likely to be anywhere from 0 to 1

# These fix the shapes of arrays and loops.
MEMBERS = 6  # Kalman filters in each hypothesis: enough to keep the SOCs of a plateau apart
GRID_POINTS = 401  # on which the posterior of SOC is evaluated, so that it resolves a knee of the OCV
ITERATIONS = 3  # of an update that may move SOC far, because the polarisation depends on SOC
GAP_STEPS = 10  # of the model through a gap, whose current is only a guess
KNEE_POINTS = 16  # at which the limits look for a knee of the OCV
MAX_BEYOND_SOC = 0.06  # the furthest that the grid follows the OCV below SOC 0, towards the lower cut-off
POINTS = 32  # of the voltage curve that health is fitted to at once: most of a full charge
EXPOSURE_BINS = 9  # across the SOC window, in which health counts how often each SOC has been seen
MATCH_NEAREST_SOC = 0.005  # the shortest distance along the OCV at which such a point's counterpart is sought
MATCH_DOUBLINGS = 8  # so many distances, each twice the last, reach across most of the SOC window
WITNESSES = 3  # the fewest cells among which one can be told from the rest
NEIGHBOURS = 3  # cells on either side that may share a monitoring board with a cell

# These are rules of the wire protocol, which docs/reference/protocol.md states.
MAX_CURRENT_RATE = 100  # a sample with a larger current is refused, as it is probably in mA
MAX_BALANCING_RATE = 2  # a sample with a larger balancing current is refused for the same reason
RESEND_S = 60.0  # a time stamp up to this far back is a resend, and one further back may be a new clock's
CONFIRMATIONS = 3  # samples in a row that establish a new clock
NEW_CLOCK_INTERVAL_S = 3600.0  # the longest interval between those samples
CLOCK_ORIGIN_S = 10.0  # a clock that starts again returns this near to its first stamp, and a backlog does not
WARNING_HOLD_S = 10.0  # a warning stays up this long after its cause has gone, so that it does not chatter
EVENT_QUIET_S = 60.0  # a flag's cause must have been gone for this long before it gets another event
TOUCH_V = 5e-4  # a measured voltage this near a cut-off has reached it, since readings are rounded to millivolts
DISTRUSTED_SOC_STD = 0.25  # the least soc_std while a flag of distrust is up


class Tuning(NamedTuple):
    # The process model: errors of the Coulomb count
    current_offset_std_rate: float = 0.021  # of a current sensor's zero, as cheap Hall sensors have
    current_offset_growth: float = 0.7  # times the offset's estimate is its random walk in an hour, to find a large one
    dead_band_std_rate: float = 0.005  # of a standby load that the sensor reads as zero
    sensor_error_h: float = 200.0  # the time in which the sensors' offsets and the standby load may change
    soc_drift_std: float = 0.004  # the random walk of SOC in an hour, from all that no state describes
    capacity_error_std: float = 0.033  # of the capacity and the current sensor's gain together
    capacity_error_span: float = 10.0  # it changes only over many cycles

    # The process model: errors of the voltage that last
    voltage_offset_std_v: float = 0.004  # of a cell monitor's reading
    voltage_drift_std_v: float = 0.001  # its random walk in an hour, which also takes up slow relaxation
    ocv_error_std: float = 0.56  # of the OCV near this SOC, as a multiple of the model error
    ocv_error_span: float = 0.013  # a fitted OCV's errors change sign within a few % SOC
    ocv_error_h: float = 5.0  # at rest they change too, as hysteresis relaxes
    ohmic_error_std: float = 0.14  # of the resistance to a pulse, relative to the model's
    ohmic_error_span: float = 0.5  # that error is much the same over half a discharge
    polarisation_error_std: float = 0.1  # of the whole polarisation, relative to the model's
    slow_error_std: float = 0.05  # of the polarisation's recent mean, relative to the model's
    polarisation_error_span: float = 0.031  # both vary with SOC as the diffusivities do
    polarisation_mean_s: float = 40.0  # the time over which the polarisation's mean and magnitude are taken
    transient_std: float = 0.06  # of a voltage that a load leaves behind, as a fraction of the polarisation
    transient_s: float = 650.0  # the time constant in which that voltage decays
    lasting_polarisation: float = 1.5  # the polarisation of a lasting current over that of a pulse
    snapshot_s: float = 10.0  # at longer intervals, currents that the voltage does not follow are snapshots

    # The model error: the voltage error to expect of the cell's file
    unstated_error_v: float = 0.011  # of a file that does not state its own
    unseen_error: float = 3.0  # the error on other logs over that on a fit's own
    min_error_v: float = 0.005  # no fit is better than this on other logs
    max_error_v: float = 0.04  # with more, the voltage would no longer correct SOC
    error_by_soc: float = 0.7  # the power with which it follows the fit's recorded error by SOC
    error_by_current: float = 0.5  # the power with which it follows the recorded error by current
    error_by_temperature: float = 0.2  # the power with which it follows the recorded error by temperature
    extrapolation_soc: float = 0.05  # this far beyond the fit's SOCs, the error has grown by a factor of e
    extrapolation_k: float = 7.0  # this far beyond the fit's temperatures, it has grown by as much
    max_extrapolation: float = 3.0  # the most factors of e by which it grows
    ageing_error_v: float = 0.04  # added for a cell that has lost all its capacity, since real ageing is uneven

    # The measurement noise
    noise_std: float = 0.2  # at rest, as a multiple of the model error
    load_noise_std: float = 0.075  # added under load, relative to the polarisation
    noise_s: float = 200.0  # the noise's correlation time, so that sampling faster does not make the filter surer
    knee_slope_v: float = 2.0  # for the whole SOC window. Where the OCV is steeper, it has a knee
    knee_noise_std_soc: float = 0.05  # the error of a particle surface's SOC, which a knee turns into volts
    max_knee_noise: float = 1.7  # that noise over the polarisation, since only a load drives a surface into a knee
    knee_margin_v: float = 0.02  # how far past the measured voltage a knee counts in the linearisation
    slope_step_soc: float = 0.02  # the step of a finite difference on the OCV
    update_dof: float = 1.0  # of Student's t in the update, so that an outlier has little effect
    likelihood_dof: float = 5.0  # of Student's t in the weights, which need to tell hypotheses apart
    innovation_memory_s: float = 60.0  # the last innovation stays in the predicted voltage for about this long

    # The hypotheses
    reinitialise_s: float = 30.0  # how often a fresh alternative is tried
    reinitialise_readings: float = 3.0  # the fewest readings between tries, which are costly on a sparse log
    routine_probability: float = 1e-4  # that SOC is elsewhere when nothing has happened
    max_routine_ratio: float = 10.0  # the most that one voltage then counts, since it may be a spike
    wrong_start_probability: float = 0.01  # that the SOC which a user gave is wrong
    gap_probability: float = 0.3  # that SOC is elsewhere after a long gap, or than provisional readings said
    long_gap_s: float = 60.0  # a gap of this length has half of that probability
    dropout_share: float = 0.25  # of that probability after a dropout, through which the load probably went on
    step_probability: float = 0.85  # that SOC is elsewhere after a large step of the voltage
    small_step_v: float = 0.02  # a smaller step is more probably the voltage sensor's own
    provisional_step_probability: float = 0.95  # that the provisional readings before a step were defaults
    provisional_s: float = 30.0  # after a start or a gap, readings may be a sensor's defaults for this long
    provisional_readings: float = 10.0  # they may also be defaults for this many readings
    alternative_evidence: float = 0.35  # the power on its likelihood ratio, as model errors outlast the noise
    takeover_probability: float = 0.6  # above a half, so that two even hypotheses do not take turns
    revised_soc: float = 0.03  # a takeover that moves SOC by more raises soc_revised
    max_member_std: float = 0.1  # a member with a wider SOC is too wide to linearise, so the sum is split anew
    member_overlap: float = 3.0  # each member's variance of SOC over its slice's, so that the sum has no holes
    below_empty_soc: float = 0.02  # a slow discharge takes a cell a little below the SOC of its lower cut-off
    max_grid_soc: float = 1.002  # the OCV rises too steeply past full for a cell to rest further up
    max_fit_sigmas: float = 5.5  # no SOC explains a voltage that is further than this from all of them

    # The polarisation that a cell has when it is first seen
    typical_load_rate: float = 0.5  # the load before then is estimated as a multiple of this
    max_load: float = 6.0  # the largest multiple that the model is given
    min_load_s: float = 20.0  # the shortest time that this load is taken to have lasted
    max_load_s: float = 7200.0  # the longest, where the SOC leaves room for it
    idle_rate: float = 0.1  # a cell that is found at this current is as likely to have rested as not
    rested_load_std: float = 0.03  # of the multiple, for a cell that is found at rest
    running_load_std: float = 1.2  # of the multiple, relative to the present load, for a cell found under load
    load_similarity_std: float = 0.33  # the relative error of the present load, as a measurement of the earlier one
    load_noise_s: float = 60.0  # the correlation time of that measurement's error
    load_relevance_s: float = 900.0  # the time in which the present load stops telling of the earlier one
    load_swing_s: float = 120.0  # a load that has lasted less than this may be a mere swing of a drive cycle
    max_surface_slope_v: float = 3.0  # for the whole stoichiometry, so that a knee nearby does not inflate the effect
    branch_share: float = 0.8  # how far a cell that is found under load is on that load's hysteresis branch
    start_transient_std: float = 0.145  # of the transient voltage then, relative to the polarisation
    start_noise_std: float = 0.8  # of the first voltage over the load's polarisation, as the load may just have changed

    # The current in a gap
    gap_load_s: float = 1800.0  # a short gap is a lost connection and the load goes on. A longer one is a stop
    gap_steady_load_s: float = 7200.0  # the same time, where there is a load at both ends of the gap
    standby_rate: float = 3e-4  # what a parked cell may lose
    load_mean_s: float = 120.0  # the time over which the recent load is averaged

    # The voltage sensor
    range_below_v: float = 1.0  # a reading further below the lower cut-off is no cell's voltage
    range_above_v: float = 0.7  # a reading further above the upper cut-off is no cell's voltage
    max_resolution_v: float = 0.02  # assumed until the readings show a finer one
    stale_v: float = 0.01  # a repeated reading is stale once the model's voltage has moved by more than this
    regulated_v: float = 0.015  # a charger that holds the voltage at the upper cut-off is this near to it
    min_taper: float = 0.01  # its current soon falls below its recent mean by more than this share
    fault_readings: float = 3.0  # a stale reading or a jump must last this many readings to count as a fault
    stuck_holds: float = 3.0  # a stuck reading must also outlast so many of its last hold, as cells are read in turn
    max_hold_s: float = 30.0  # no monitor takes longer to read its cells in turn, so a longer hold was a rest
    repeat_readings: float = 20.0  # how long a reading may repeat by chance where nothing else could contradict it
    gate_sigmas: float = 5.0  # the gate on the change of the innovation from one reading to the next
    min_gate_v: float = 0.008  # a smaller step does no harm
    initial_noise_std_v: float = 0.003  # of that change at rest, until it has been learned
    min_noise_std_v: float = 5e-4  # the least that is learned, as readings in whole mV can be exactly steady
    initial_load_error: float = 0.5  # the model's relative error in a change of polarisation, until it is learned
    min_load_error: float = 0.25  # the least that is learned, since the next change may be of another kind
    noise_learning: float = 0.05  # the weight of each reading in learning both
    sensor_lag_s: float = 4.0  # how long after a change of load the voltage may be out of step with the current
    gate_load_std: float = 0.04  # of the change under any load, relative to the polarisation's magnitude
    gate_model_std: float = 0.3  # added to that change, relative to what the model error is above its typical size
    max_gate_lags: float = 10.0  # that variance grows with the time between readings, up to so many lags
    max_own_change: float = 1.5  # a step counts up to this multiple of the reading's own change

    # The current sensor
    dead_band_rate: float = 1e-3  # a reading this near zero may be a dead band's
    steady_rate: float = 0.035  # a reading that stays this near its mean is steady. It is wider than a rail's noise
    min_hold_rate: float = 0.01  # a reading this near a held one is held too. A noisy rail widens that
    min_rail_rate: float = 0.2  # no sensor saturates at less
    hold_memory_s: float = 600.0  # the time in which the evidence for a held reading fades
    unmeasured_swing_rate: float = 2.0  # the random walk in an hour of the current behind a held reading
    unmeasured_std_soc: float = 0.03  # what a held reading may have cost before it was detected
    dead_detections: float = 1.5  # a sensor that is found held more often than this is dead, not saturated
    dead_noise_std_v: float = 0.008  # so is one behind which the voltage changes by this much at every reading
    dead_s: float = 120.0  # a reading at a rail must have stayed for this long too, since a peak of load ends
    swing_s: float = 20.0  # swings are taken about a mean over this time, which survives a delay between the sensors
    max_swing_interval_s: float = 120.0  # readings further apart differ by OCV more than by ohmic drop
    min_swing_v: float = 0.005  # a smaller swing of the ohmic drop is lost in noise
    max_swing_v: float = 0.2  # a larger one is clipped, so that no single swing decides
    min_response_soc: float = 0.12  # below this, unless in a charge, the voltage moves too fast to show the swings
    noisy_evidence_v2s: float = 0.003  # the integral of the squared swing that is needed to call the current noisy
    suspect_evidence_v2s: float = 0.03  # the integral that is needed to call it suspect
    response_memory_v2s: float = 1.0  # older swings are forgotten once this much has been added
    response_memory_s: float = 1200.0  # they also fade in time, since a suspect sensor may have stopped all current
    noisy_response: float = 0.4  # the current is noisy if the voltage's swing is less than this part of the expected
    no_response: float = 0.1  # it is suspect if lasting swings get less than this
    reversed_response: float = -0.3  # it is also suspect if any swings get less than this, as with the wrong sign
    lasting_correlation: float = 0.4  # between one swing and the next, above which they last. Ripple has none

    # Integrity: the test of the model
    tolerated_error: float = 1.3  # the voltage error that is tolerated at rest, as a multiple of the model error
    tolerated_polarisation: float = 0.35  # what is tolerated besides under load, relative to the polarisation
    tolerated_soc: float = 0.01  # the error of SOC whose effect on the OCV is tolerated besides
    innovation_mean_s: float = 20.0  # the time over which the normalised innovation is averaged
    max_innovation_weight: float = 0.14  # of one reading in that mean, so that no single one can fail the test
    max_innovation: float = 10.0  # a normalised innovation is clipped to this for the same reason
    mismatch_innovation: float = 2.1  # the mean at which the model has failed, and SOC is sought anew
    min_resistance_ratio: float = 0.45  # a cell with less resistance than this over the model's is another cell
    max_resistance_ratio: float = 5.0  # ageing does not raise the resistance further than this either
    max_offset_rate: float = 0.06  # a larger offset of the current sensor stands in for some other fault
    offset_bound_rate: float = 0.1  # the estimate of the offset stops here, so that it can come back
    distant_soc: float = 0.1  # a first voltage that overturns a given SOC by more shows a fault
    fault_memory_s: float = 1800.0  # the time constant of the fault score
    mismatch_score: float = 0.97  # one whole fault is then flagged for a minute, and two for twenty minutes
    max_fault_score: float = 3.0  # so that the flag clears within about half an hour of the last fault

    # Integrity: soc_std
    alternative_weight: float = 6.0  # multiplies an unlikely alternative's probability, so three sigmas cover it
    max_alternative_weight: float = 0.25  # the cap on that product, at which three sigmas cover the alternative
    widening_innovation: float = 0.45  # the mean normalised innovation beyond which soc_std widens
    widening: float = 2.2  # the excess counts this much more, because other states have taken up some of the error
    min_widening_slope_v: float = 0.15  # of the OCV. On a plateau, model error would otherwise swamp soc_std
    slope_reach_soc: float = 0.1  # the OCV's slope is taken over this distance on its gentler side
    shape_error: float = 2.0  # times SOC (1 - SOC) is the error of SOC that a relative error of SOH brings
    floor_share: float = 0.5  # the floor rises to this share of the standard deviation
    floor_corrections: float = 1.8  # it also rises to this multiple of the cumulative sum of corrections
    floor_stale_rate: float = 0.15  # it also grows by this unchecked current while the voltage is stale
    floor_noise_v2s: float = 0.07  # the spectral density of the voltage's error, which sets how fast the floor falls
    floor_end_soc: float = 0.045  # below this the floor falls exponentially, so that it ends
    plateau_slope_v: float = 0.105  # the least slope that the OCV is taken to have, so the floor always falls
    max_floor_slope_v: float = 0.7  # so that it outlasts a start's polarisation even where the OCV is steep
    floor_innovation: float = 6.0  # it falls slower by one plus this times the squared mean normalised innovation
    floor_current_fault: float = 0.15  # the part of its speed that is left while the current is noisy or held

    # The limits and the energy
    min_member_probability: float = 0.005  # the limits allow for every member that is at least this probable
    knee_v: float = 0.08  # an OCV this far from its tangent is in a knee, which the measured voltage would have shown
    unstated_response_error: float = 0.06  # the relative error of the pulse resistance, if the file records none
    unseen_response_factor: float = 1.25  # that error on other logs over the one that a fit has recorded
    min_response_error: float = 0.03  # cells of one make differ by as much
    limit_model_error: float = 0.5  # the share of the model error that is not in proportion to the polarisation
    pulse_s: float = 10.0  # a learned resistance is compared with the model's polarisation after this long a pulse
    limit_per_soc: float = 8.0  # the most by which the logarithm of a limit changes with SOC, away from the OCV's knees
    limit_per_k: float = 0.05  # the same for the temperature, away from its bound
    limit_per_resistance: float = 1.5  # the same for the relative resistance
    pulse_soc: float = 0.02  # a cell's headroom is taken this much beyond its surfaces, where a pulse would take them
    min_headroom_v: float = 0.01  # a smaller headroom counts as this much
    sudden_k: float = 3.0  # a change of temperature that calls for new limits at once
    energy_period_s: float = 60.0  # between runs to the cut-off, which are costly
    energy_samples: float = 6.0  # the fewest samples between those runs, which would be most of a sparse log's cost
    energy_steps_per_s: float = 1.5  # of a run, which has some twenty. A sample takes at least one
    energy_spare_soc: float = 0.02  # a cell with this much more charge left than the weakest is run half as often
    energy_resistance: float = 0.1  # one with this much more resistance, or as much colder, is run twice as often
    charge_period_soc: float = 0.1  # between runs to a full charge, which cost more still. The time counts down between
    min_energy_rate: float = 0.1  # the energy left is worked out at no less than this load
    at_limit_ratio: float = 0.95  # a charging current over this share of the limit is held back by the limit
    beyond_limit_ratio: float = 1.2  # a charger that gives more than this multiple of the limit does not go by it
    charger_change: float = 0.25  # a steady charging current that has changed by this share calls for a new run
    unanswered_share: float = 0.5  # a current whose voltage lacks this share of the polarisation is a false reading
    latest_load_share: float = 0.7  # the time to empty goes by at least this share of the last minutes' load
    min_time_rate: float = 0.005  # at a smaller load, no time to empty or full is given

    # Health: how cells age. An age is a fraction of the lithium that is lost
    new_age_std: float = 0.01  # of a cell that is as its file describes it
    new_negative_std: float = 0.04  # of its anode, whose spare capacity hardly shows at the terminals
    new_resistance_std: float = 0.2  # of its resistance, relative to the model's, which the temperature makes uncertain
    used_probability: float = 0.2  # that a cell which is seen for the first time is not, but has any age
    used_age: float = 0.1  # the typical age of such a cell
    used_age_std: float = 0.13  # it may be anything from new to worn out
    used_takeover_probability: float = 0.55  # above a half, so that two even hypotheses do not take turns
    odds_learning: float = 0.4  # the weight of each point in the odds that decide between the two
    significant_sigmas: float = 1.8  # ageing that is this significant is believed by half, and soon after in full
    unfitted_loss_std: float = 0.029  # with this deviation of SOH, an unfitted file needs 1.4 times the significance
    replaced_probability: float = 1e-4  # that a cell's age has changed at once, between two voltage curves
    negative_per_lithium: float = 0.6  # what a typical cell loses of its anode, over what it loses of its lithium
    positive_per_lithium: float = 0.4  # the same for its cathode
    resistance_per_lithium: float = 3.0  # the same for the growth of its resistance
    own_loss_std: float = 0.6  # by how much a loss departs from that pattern, relative to the age
    own_resistance_std: float = 6.0  # the resistance hardly follows the pattern at all
    unseen_own_factor: float = 1.5  # all depart so much further in a past that was not seen, even to one mode alone
    ageing_drift_std: float = 0.0042  # the random walk of the age in a full discharge, enough to follow a knee of fade
    idle_wear_h: float = 240.0  # a rest of this length counts as a full discharge
    gap_wear_h: float = 6.0  # so does a gap of this length, in which the cell may have been used
    worn_error: float = 0.15  # times the squared loss of capacity is an error of SOH, since wear is uneven
    min_loss: float = -0.01  # a cell can hold a little more than its file says
    max_loss: float = 0.8  # beyond this the model's electrodes have no window left

    # Health: the voltage curve
    point_soc: float = 0.04  # the charge between two points, fine enough for the steps of graphite
    point_v: float = 0.06  # a change of the OCV that calls for a point sooner, so that a knee is followed
    point_h: float = 1.0  # the longest time between two points
    point_mean_s: float = 20.0  # that change is judged on a mean over this time. A shorter point is noisier
    gain_std: float = 0.01  # of a current sensor, relative
    offset_share: float = 0.01  # a current sensor's offset over the largest current that it has read
    count_drift_std: float = 0.001  # the random walk of the counted charge in an hour, from noise and rounding
    curve_ocv_std: float = 0.3  # of the OCV, as a multiple of the model error
    curve_ocv_span: float = 0.1  # only errors of about this width can be mistaken for ageing
    curve_polarisation_std: float = 0.05  # of the polarisation beyond the resistance's growth, relative
    unfitted_load_v: float = 0.8  # a file that was not fitted adds the polarisation over this to that error
    max_unfitted_std: float = 0.3  # the most that it adds, at the heavy loads where such files are poorest
    usual_polarisation: float = 3.0  # the most polarisation that a lasting load usually has, over that of a pulse
    curve_unusual_std: float = 0.25  # of the polarisation beyond that, relative
    relaxation_reach: float = 0.05  # the change of stoichiometry over which the relaxations are taken to be linear
    curve_polarisation_span: float = 0.5  # that error is much the same over half a discharge
    curve_std_soc: float = 0.006  # of the place of a knee at rest
    curve_gradient_std: float = 0.4  # of the concentration gradients in the particles, relative
    point_noise_std: float = 0.8  # of one point alone, relative to those errors
    point_load_std: float = 0.02  # added under load, relative to the polarisation's magnitude
    point_earlier_load_std: float = 0.3  # added after a start under load, as a multiple of a typical earlier load
    point_dof: float = 2.5  # of Student's t for a point, so that one that the model can't explain has little effect
    exposure_span: float = 3.0  # within this much use, all passes through the same SOC count as one cycle
    match_std_soc: float = 0.05  # this distance in charge weighs as much as one deviation of the voltage
    max_fit_iterations: float = 8.0  # at each point. The next point carries on from there
    fit_tolerance: float = 0.01  # a smaller change of the losses and of SOC ends the iteration

    # The thermal filter
    temperature_std_k: float = 0.3  # of a temperature sensor
    temperature_noise_s: float = 5.0  # the correlation time of its error
    neighbour_std_k: float = 1.5  # of a temperature that is interpolated between other cells
    own_reading_s: float = 60.0  # a cell that has had a reading within this time takes none from its neighbours
    temperature_drift_k2_s: float = 1e-5  # the variance in a second from all that no state describes
    heat_error_std: float = 0.3  # of the heat that the model generates, relative
    heat_error_s: float = 60.0  # the correlation time of that error
    log_cooling_std: float = 1.0  # of the logarithm of the heat transfer, which depends on the installation
    cooling_s: float = 1e5  # the time in which it may change by as much
    max_log_cooling: float = 5.0  # the estimate stops here, so that it can come back
    known_ambient_std_k: float = 0.5  # of an ambient that is given or measured
    assumed_ambient_std_k: float = 3.0  # of an ambient that is assumed, and of its random walk in ambient_s
    ambient_s: float = 3600.0  # the time in which the ambient's error changes
    gap_std_k: float = 20.0  # of the temperature after a long gap
    thermal_gap_s: float = 600.0  # a gap of this length gives half of that
    temperature_gate_k: float = 10.0  # the gate on the innovation, beyond the filter's own uncertainty
    temperature_jump_readings: float = 5.0  # a jump that lasts this many readings is accepted, as the cell may be hot
    min_cold_margin_k: float = 1.0  # the limits ignore this much uncertainty of the temperature
    max_cold_margin_k: float = 30.0  # they allow for no more than this

    # A string that reports only its sum and its extremes
    extreme_holds_s: float = 600.0  # the limits heed the last extreme of temperature for this long
    hidden_soc: float = 0.01  # a cell may be this much beyond a bound, where its resistance or hysteresis hides that
    hidden_resistance: float = 0.12  # the most by which a cell between the bounds is taken to exceed their resistance
    resistance_per_imbalance: float = 3.0  # cells that may differ by 5 % in SOC may have 15 % more resistance

    # A string's outlier cells. Each standard deviation is of one cell's difference from the others
    cell_soc_std: float = 0.2  # at first, of its SOC
    cell_capacity_std: float = 0.1  # at first, of its relative capacity
    cell_leak_std: float = 0.05  # at first, of its leak in SOC a day
    cell_resistance_std: float = 0.3  # at first, of its relative polarisation, whole and slow
    cell_soc_drift: float = 0.002  # the random walk of its SOC in a day
    cell_leak_drift: float = 8e-4  # the random walk of its leak in a day
    cell_capacity_drift: float = 1e-3  # the random walk of its capacity in a day
    cell_resistance_drift: float = 0.1  # the random walk of its polarisation in a day
    cell_offset_drift_v: float = 2e-4  # the random walk of its offset in a day
    cell_leak_growth: float = 1.5  # times the leak's estimate is its further random walk in a day
    cell_resistance_growth: float = 0.3  # times the excess resistance is its further random walk in a day
    max_drift_days: float = 3.0  # these walks stop growing in a longer gap
    loss_memory_days: float = 90.0  # the time over which a cell's lost charge is added up
    max_leak: float = 0.5  # in SOC a day. A cell that moves faster during a gap was replaced
    replaced_soc: float = 0.05  # so was one that moves this far in a gap, against all that is known of its leak
    replacement_s: float = 600.0  # no cell is replaced in a shorter time between two readings
    restart_s: float = 3600.0  # the time that is taken to pass while a clock starts again
    cell_noise_v: float = 0.002  # the measurement noise at rest
    cell_load_noise: float = 0.05  # added under load, relative to the polarisation
    cell_noise_soc: float = 0.002  # added as an error of SOC
    cell_distance_noise: float = 0.15  # added as a part of its distance in SOC, since the model's error varies with SOC
    cell_noise_s: float = 600.0  # the correlation time of that noise
    ranking_period_s: float = 600.0  # between rankings of the cells, which are costly
    outlier_sigmas: float = 3.0  # an outlier's evidence exceeds so many of its filter's standard deviations
    outlier_spreads: float = 4.0  # it also exceeds so many times the spread among the cells
    outlier_cleared: float = 0.5  # it stays an outlier until its evidence falls below this part of the threshold
    min_loss_soc: float = 0.015  # a smaller loss of charge is normal
    distance_loss: float = 0.2  # the part of a cell's distance in SOC that may pass for a loss
    min_lower_soc: float = 0.004  # a leaking cell lies this far below the median, and a balanced one does not
    fast_leak: float = 0.04  # in SOC a day. Beyond it, neighbours that leak as well are no excuse
    min_outlier_resistance: float = 1.4  # over the median's. Less is normal
    resistance_per_k: float = 0.015  # the further resistance that is normal for each kelvin that a cell is colder
