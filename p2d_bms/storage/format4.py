"""Migration of an estimator's state from format 4 to format 5, in which health is estimated by degradation mode.

Format 4 knew one SOH, and the part of it that was lost lithium. The rest becomes an equal loss of both electrodes and
their lithium, which changes no stoichiometry. So SOC, SOH and the model's voltage stay what they were.
"""

from __future__ import annotations

import numpy as np

from p2d_bms.cells.cell import Cell
from p2d_bms.estimation import kalman
from p2d_bms.estimation.health import process, summary, tracker
from p2d_bms.estimation.soc.process import CAPACITY_ERROR, OHMIC_ERROR
from p2d_bms.estimation.state import Design
from p2d_bms.estimation.tuning import Tuning
from p2d_bms.model import ageing
from p2d_bms.model.equilibrium import kinetic_growth
from p2d_bms.model.state import Ageing
from p2d_bms.packing import named
from p2d_bms.storage import schema
from p2d_bms.storage.arrays import Arrays, check_names, unusable

_SOH, _VARIANCE, _LOST = "cells.health.soh", "cells.health.variance", "cells.memory.lost"
_MEANS, _COVARIANCES = "cells.bank.members.mean", "cells.bank.members.covariance"
# These were the working values of the old estimate. None holds anything that was learned of the cell.
_DROPPED = ("cells.health.lowest", "cells.health.highest", "cells.health.passed_soc", "cells.memory.ageing")
REPLACED = (_SOH, _VARIANCE, _LOST, *_DROPPED)
_CLEARLY_LOST = 0.02  # twice the standard deviation that format 4 gave its lost lithium
_LITHIUM_LOSS = 4  # the place of the SOC filter's state for that, which the health filter has taken over


def migrate(old: Arrays, design: Design) -> Arrays:
    """Return the arrays of format 5. The health filter's are made by the present code, so they need no migration."""
    new = dict(old)
    for part in (part for part in ("now", "before") if f"{part}.flag_ages_s" in old):
        needed = [f"{part}.{name}" for name in (*REPLACED, _MEANS, _COVARIANCES)]
        check_names([name for name in needed if name in old], needed)
        own = {name: new.pop(f"{part}.{name}") for name in REPLACED}
        means, covariances = (old[f"{part}.{name}"] for name in (_MEANS, _COVARIANCES))
        for name in (_SOH, _VARIANCE, _LOST):
            if own[name].shape != means.shape[:1]:
                raise unusable(f"{part}.{name} has the shape {own[name].shape}, not {means.shape[:1]}")
        # Format 4 published an SOH of 1 until a deep cycle, even where it had found lost lithium.
        own[_SOH] = np.where((own[_SOH] == 1) & (own[_LOST] > _CLEARLY_LOST), 1 - own[_LOST], own[_SOH])
        # The filter had taken for errors of the model what the model now has itself.
        means, scale = np.delete(means, _LITHIUM_LOSS, axis=-1), (own[_SOH] / (1 - own[_LOST]))[:, None, None]
        means[..., CAPACITY_ERROR] = scale * (1 + means[..., CAPACITY_ERROR]) - 1
        means[..., OHMIC_ERROR] -= kinetic_growth(design.model.cell, (scale, scale))
        learned = zip(own[_SOH], own[_VARIANCE], own[_LOST], means[:, 0, :, OHMIC_ERROR].mean(axis=1), strict=True)
        cells = [cell_fields(design, *values) for values in learned]
        new |= {schema.stored_name(f"{part}.{field}"): np.array([x[field] for x in cells], float) for field in cells[0]}
        new[f"{part}.{_MEANS}"] = means
        new[f"{part}.{_COVARIANCES}"] = np.delete(np.delete(covariances, _LITHIUM_LOSS, -1), _LITHIUM_LOSS, -2)
    return new


def cell_fields(design: Design, soh: float, variance: float, lost: float, growth: float) -> dict[str, np.ndarray]:
    """Return one cell's new fields.

    `lost` is the lost lithium, as a fraction of the capacity, and `growth` that of the resistance.
    """
    cell, t, scale = design.model.cell, design.tuning, soh / (1 - lost)
    negative, positive = (electrode.material for electrode in cell.electrodes)
    emptier = lost / ageing.sites(cell)[1]
    empty = negative.empty_stoichiometry, positive.empty_stoichiometry - emptier
    in_model = Ageing((scale, scale), empty, (negative.window * (1 - lost), positive.window + emptier), 0.0)

    losses = np.array([1 - scale * (1 - lost / ageing.lithium(cell)), 1 - scale, 1 - scale])
    health = tracker.start(cell, t) if soh == 1 else _learned(cell, losses, soh, variance, growth, t)
    # Until the next point of the voltage curve, SOH and SOC keep their deviations.
    estimate = health.estimate._replace(
        ageing_variance=0.0, resistance_variance=0.0, soh_variance=max(variance - t.gain_std**2, 0.0)
    )
    return named(in_model, "cells.model.ageing") | named(health._replace(estimate=estimate), "cells.health")


def _learned(cell: Cell, losses: np.ndarray, soh: float, variance: float, growth: float, t: Tuning) -> tracker.Health:
    """The capacity and the resistance are known as well as they were, and the modes as little as a used cell's."""
    used = process.prior(0.0, t.used_age_std, t)
    used = used._replace(mean=process.by_state(dict(enumerate(losses))))
    ends, gradients = summary.capacities(cell, used.mean[None], t)
    gradient = process.by_state(dict(enumerate(gradients[0])))
    cross, innovation = used.covariance @ gradient, soh - ageing.capacity(ends)[0]
    primary = kalman.update(used, cross, innovation, 1 / (cross @ gradient + variance))
    cross, innovation = primary.covariance[process.RESISTANCE], growth - primary.mean[process.RESISTANCE]
    primary = kalman.update(primary, cross, innovation, 1 / (cross[process.RESISTANCE] + t.ohmic_error_std**2))
    health = tracker.from_priors(cell, primary, tracker.after_sudden_change(primary, t), t.replaced_probability, t)
    return health._replace(estimate=health.estimate._replace(losses=losses))
