"""Simulated cells for the estimator to follow: the model itself, or a changed copy, with sensor noise."""

import numpy as np

from p2d_bms import Stepper


def drive(seconds, capacity_ah, mean_rate=-0.4, seed=0):
    """A current that changes every ten seconds, and starts from rest."""
    rates = np.repeat(np.random.default_rng(seed).uniform(-0.8, 0.8, seconds // 10) + mean_rate, 10)
    return np.append(0.0, rates * capacity_ah)


def play(cell, soc, currents, dt=1.0, **options):
    """Columns of time, current, voltage, temperature and true SOC."""
    model, rng = Stepper(cell, soc, **options), np.random.default_rng(1)
    outs = [model.step(current, dt * (k > 0)) for k, current in enumerate(currents)]
    voltage, temperature, socs = np.array([(o.voltage_v, o.temperature_c, o.soc) for o in outs]).T
    noise = rng.normal(size=(2, len(outs)))
    return np.column_stack(
        [np.arange(len(outs)) * dt, currents, voltage + 1e-3 * noise[0], temperature + 0.1 * noise[1], socs]
    )


def follow(estimator, rows, columns=4):
    return [estimator.step(*row) for row in rows[:, :columns].tolist()]


def column(estimates, name):
    return np.array([getattr(estimate, name) for estimate in estimates])


def raised(estimates):
    return {flag for estimate in estimates for flag in estimate.flags}
