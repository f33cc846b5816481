"""How far a fitted cell's anode potential can be trusted, with and without a reference electrode in its logs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from p2d_bms.cells.cell import UNKNOWN_SPARE_CAPACITY, AnodeUncertainty, Cell
from p2d_bms.constants import PLATING_SOC, ZERO_CELSIUS
from p2d_bms.fitting.assessment import Replay
from p2d_bms.fitting.cost import Cost
from p2d_bms.fitting.runs import Run
from p2d_bms.fitting.simulation import ANODE, VOLTAGE
from p2d_bms.model.equilibrium import pulse_polarisation

# Each of these is two standard deviations. docs/results.md has the cells on which they were sized.
_OFFSET_V = 0.01  # of the anode's OCP on a plateau, from the starting cell's
_MIN_OFFSET_V = 0.004  # of a reference electrode's own potential
# The least fraction of the other polarisation that may be the anode's, without a reference electrode and with one.
_MIN_SHARES = 0.2, 0.1
# The SOC and kelvin at which the two electrodes' overpotentials are compared.
_PLATING_CONDITIONS = [(soc, ZERO_CELSIUS + celsius) for soc in (0.5, 0.8) for celsius in (0, 25)]
_PLATING_SOCS = np.linspace(PLATING_SOC, 1, 17)
_ODD_REFERENCE_V = 0.25  # an anode whose readings near full lie further from its OCP is read against something else
_MAX_CORRELATION = -0.3  # an anode's potential falls as the cell's voltage rises, and at least this clearly
_COLDER_K = 10.0  # a reference says only half as much of the anode in logs that are this much colder


def with_usable_references(runs: Sequence[Run], cell: Cell) -> tuple[list[Run], list[str]]:
    """Leave out an anode potential that is not against the metal, or is not the anode's. Also return why."""
    material, usable, doubts = cell.negative.material, [], []
    low_v, high_v = (float(material.ocp(np.float64(material.stoichiometry(soc)))) for soc in (1.0, 0.1))
    for run in runs:
        log, fault = run.fine, ""
        if (both := np.isfinite(log.anode_v + log.voltage_v)).any():
            anode_v, cell_v = (x[both] - x[both].mean() for x in (log.anode_v, log.voltage_v))
            lowest_v = float(np.nanpercentile(log.anode_v, 5))
            if not low_v - _ODD_REFERENCE_V < lowest_v < high_v + _ODD_REFERENCE_V:
                fault = f"falls to {lowest_v:.3g} V, where a {cell.anode} anode goes from {high_v:.2g} to {low_v:.2g} V"
            elif anode_v @ cell_v >= _MAX_CORRELATION * np.linalg.norm(anode_v) * np.linalg.norm(cell_v) - 1e-12:
                fault = "does not fall as the cell's voltage rises"
        if fault:
            doubts.append(
                f"the anode's potential in {log.name}, whose column for it {fault}, and is left out. It must be in "
                f"volts against {cell.metal} metal"
            )
        usable.append(replace(run, fine=log._replace(anode_v=log.anode_v * np.nan)) if fault else run)
    return usable, doubts


def _referenced(replays: Sequence[Replay]) -> tuple[np.ndarray, ...]:
    """Return the SOC, the model's error and the weight of each reading of the anode at which it could plate."""
    rows = np.hstack([[x.soc, x.anode_v - x.log.anode_v, x.log.weights(x.log.anode_v)] for x in replays])
    return tuple(rows[:, (rows[2] > 0) & (rows[0] > PLATING_SOC)])


def rmse_v(replays: Sequence[Replay]) -> float | None:
    _, errors, weights = _referenced(replays)
    return float(np.sqrt(np.average(errors**2, weights=weights))) if len(errors) else None


def uncertainty(
    cell: Cell, cost: Cost, x: np.ndarray, covariance: np.ndarray, ocvs: Sequence[np.ndarray], replays: Sequence[Replay]
) -> AnodeUncertainty:
    """A reference electrode takes the place of the assumptions, for the SOCs and the loads at which it was read."""
    loaded = [x for x, run in zip(replays, cost.runs, strict=True) if not run.slow]
    at_all, under_load = _share_of_socs(replays), _share_of_socs(loaded)
    celsius = [(float(np.median(x.temperature_c)), x.log.has_reference) for x in loaded]
    if not any(has_reference and c < min(celsius)[0] + _COLDER_K for c, has_reference in celsius):
        under_load /= 2

    # The share of the other polarisation covers wrong priors, and the anode's spread under the fit's covariance.
    # Without a reference it also covers the chance that the fit has swapped the two electrodes' kinetics.
    spread = _relative_spread(cost, x, covariance, ocvs)
    without, with_reference = (min(least + 2 * spread, 1.0) for least in _MIN_SHARES)
    without += (1 - without) * mirrored_share(cell)
    offset_v = max(2 * (rmse_v(replays) or 0.0), _MIN_OFFSET_V)
    return AnodeUncertainty(
        offset_v=float(np.interp(at_all, (0, 1), (max(_OFFSET_V, offset_v), offset_v))),
        share=float(np.interp(under_load, (0, 1), (without, with_reference))),
        relaxation_share=float(np.interp(under_load, (0, 1), (1.0, with_reference))),
        spare_capacity=UNKNOWN_SPARE_CAPACITY * (1 - at_all),
    )


def _share_of_socs(replays: Sequence[Replay]) -> float:
    """Return the share of the SOCs at which a cell could plate for which these logs have the anode's potential."""
    return float(np.mean(np.histogram(_referenced(replays)[0], _PLATING_SOCS)[0] > 0))


def _relative_spread(cost: Cost, x: np.ndarray, covariance: np.ndarray, ocvs: Sequence[np.ndarray]) -> float:
    """Return the anode potential's standard deviation under the fit's covariance, over the cell's polarisation."""
    variance = polarisation = 0.0
    for run, ocv, (outputs, free, slopes) in zip(cost.runs, ocvs, cost.slopes(x), strict=True):
        # Only the half of the log with the higher OCV.
        weights = run.coarse.dt * np.abs(run.coarse.current_a) * (ocv[run.ends] >= np.nanmedian(ocv))
        by_value = slopes[..., ANODE]
        variance += weights @ (by_value * (covariance[np.ix_(free, free)] @ by_value)).sum(axis=0)
        polarisation += weights @ (outputs[:, VOLTAGE] - ocv[run.ends]) ** 2
    return float(np.sqrt(variance / (polarisation + 1e-300)))


def mirrored_share(cell: Cell) -> float:
    """Return the fraction of the other polarisation that the anode would gain if the electrodes' kinetics were swapped.

    The two reactions look alike from the terminals, so the slower one may be the anode's, whatever the fit says.
    """
    shares = []
    for soc, kelvin in _PLATING_CONDITIONS:
        negative, positive, ohmic = pulse_polarisation(cell, soc, kelvin)
        shares.append(max(positive - negative, 0.0) / (positive + ohmic))
    return max(shares)
