"""Cells that have lost capacity, and cycles for them."""

import dataclasses

import numpy as np

from p2d_bms import Stepper


def without_lithium(cell, share):
    """The cathode is as empty at the top as before, but the anode no longer fills."""

    def narrowed(electrode, **ends):
        return dataclasses.replace(electrode, material=dataclasses.replace(electrode.material, **ends))

    negative, positive = (e.material for e in cell.electrodes)
    return dataclasses.replace(
        cell,
        negative=narrowed(cell.negative, full_stoichiometry=negative.stoichiometry(1 - share)),
        positive=narrowed(cell.positive, empty_stoichiometry=positive.stoichiometry(share)),
    )


def without_area(cell, share):
    return dataclasses.replace(cell, area_m2=cell.area_m2 * (1 - share))


def cycles(cell, count, top, bottom, dt=5.0):
    """A varying discharge and a C/2 charge, with rests. Columns as `plant.play` gives them."""
    model, rng = Stepper(cell, top), np.random.default_rng(0)
    rows, one_c = [], cell.nominal_capacity_ah

    def hold(current, steps):
        for _ in range(steps):
            out = model.step(current, dt * bool(rows))
            rows.append([len(rows) * dt, current, out.voltage_v + rng.normal(0, 1e-3), out.temperature_c, out.soc])
        return out

    for _ in range(count):
        out = hold(0.0, 120)
        while out.soc > bottom:
            out = hold(rng.uniform(-1, 0.1) * one_c, 2)
        out = hold(0.0, 120)
        while out.soc < top:
            out = hold(one_c / 2 if out.soc < 0.8 else one_c / 5, 1)
    return np.array(rows)
