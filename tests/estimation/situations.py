"""Parked packs, cheap sensors and loose wires, after public reports on BMS firmware.

Each situation takes a maker of benches, and returns its figures as (name, value, the most allowed).
"""

import numpy as np

from tests.estimation.bench import DAY, HOUR, Bench


def lfp_default_voltage_at_boot(new):
    b = new("lfp", 0.5).hold(0, 60).hold(-0.1, HOUR)
    default_v = round(b.random.uniform(3.5, 3.6), 3)
    b.alter("voltage_v", lambda v, t: default_v, slice(0, round(2 * b.size)))
    r = b.run(since=30, soc=None)
    return r.honest, ("% SOC off at the end", r.end, 15)


def lfp_low_default_voltage_at_boot(new):
    b = new("lfp", 0.85).hold(0, 60).hold(-0.1, HOUR)
    default_v = round(b.random.uniform(2.9, 3.2), 3)
    b.alter("voltage_v", lambda v, t: default_v, slice(0, round(5 * b.size)))
    r = b.run(since=30, soc=None)
    return r.honest, ("% SOC off at the end", r.end, 15)


def lfp_standby_in_the_dead_band(new):
    b = new("lfp", 0.95)
    b.hold(-b.size / 120, 4 * DAY / b.size, 300).alter("current_a", lambda i, t: 0.0)
    r = b.run()
    return r.honest, ("% SOC off at the end", r.end, 10)


def lfp_dead_shunt(new):
    b = new("lfp", 0.2).hold(0, 600, 10)
    b.hold(b.size / 6, 4 * HOUR / b.size, 10).alter("current_a", lambda i, t: -2e-4 * b.one_c)
    return (b.run().honest,)


def lfp_pack_swapped(new):
    b, other = new("lfp", 0.5).drive(1800, -0.6), new("lfp", 0.9).drive(1800, -0.6)
    del other.samples[:3], other.socs[:3]
    other.alter("time_s", lambda t, _: t + b.time_s + 60)
    since, b.samples, b.socs = len(b.samples) + 30, b.samples + other.samples, b.socs + other.socs
    r = b.run(since)
    return r.honest, ("% SOC off at the end", r.end, 15)


def lfp_voltage_reads_low(new):
    b = new("lfp", 0.5).hold(lambda t: 0.05 if 10 < t % DAY / HOUR < 14 else -0.01, 5 * DAY, 300)
    b.alter("voltage_v", lambda v, t: v - 0.01 * b.size)
    r = b.run()
    return r.honest, r.usable


def lfp_parked_overnight(new):
    b = new("lfp", 0.7).drive(700)
    since = b.park(12 * b.size)
    r = b.hold(0, 10).drive(400).run(since)
    return ("% SOC off at worst", r.worst, 2), r.usable


def charge_lost_while_the_host_was_off(new):
    b = new("nmc", 0.7).drive(900)
    since = b.park(100, -0.1 * b.size, new_clock=True)
    r = b.hold(0, 10).drive(1200).run(since + 10)
    return r.honest, ("% SOC off at worst", r.worst, 2), r.usable


def cold_morning(new):
    b = new("nmc", 0.7).drive(600)
    since = b.park(12, ambient_c=-10 / b.size, new_clock=True)
    limits = [e.charge_limit_a for e in b.hold(0, 30).run(since, horizon_s=10).estimates]
    return ("first charge limits over the settled one", max(limits[:6]) / limits[-1], 1.1), (
        "no limit at all",
        limits[-1] <= 0,
        0,
    )


def current_sensor_saturates(new):
    b = new("nmc", 0.95).drive(3000, -0.8, 0.7)
    b.alter("current_a", lambda i, t: float(np.clip(i, -b.one_c / b.size, b.one_c)))
    return (b.run().honest,)


def week_on_float(new):
    b = new("nmc", 0.9).hold(0, 7 * DAY, 600)
    steady = round(b.samples[0]["voltage_v"], 2)
    b.alter("voltage_v", lambda v, t: steady)
    b.alter("current_a", lambda i, t: -b.one_c * b.size / 100)
    r = b.run()
    return ("% SOC off at the end", r.end, 3), r.usable


def constant_voltage_hold(new):
    b, rate = new("nmc", 0.85), 0.5
    for _ in range(round(7200 * b.size)):
        rate = float(np.clip(rate + 1.5 * (b.cell.voltage_max_v - b.hold(rate, 1).samples[-1]["voltage_v"]), 0, 0.5))
    b.alter("voltage_v", lambda v, t: b.cell.voltage_max_v if v > b.cell.voltage_max_v - 0.004 else v)
    r = b.run()
    return ("% called stuck", r.share("voltage_stuck"), 1), ("% SOC off at the end", r.end, 1.5)


def inverter_ripple(new):
    b = new("nmc", 0.9).hold(0, 60).hold(-0.3, HOUR)
    b.alter("current_a", lambda i, t: i * (1 - 0.5 * b.size * np.cos(b.random.uniform(0, 2 * np.pi))))
    r = b.run(horizon_s=10, limit_period_s=30)
    return r.honest, r.usable


def backlog_sent_again_without_an_epoch(new):
    b = new("nmc", 0.85).hold(-1, 400)
    again = round(300 - 100 * b.size)
    b.samples, b.socs = b.samples[:300] + b.samples[again:], b.socs[:300] + b.socs[again:]
    return (("% SOC off at the end", b.run(open_loop=True).end, 0.1),)


def wrong_chemistry(new):
    b = new("lfp", 0.95)
    b.hold(-b.size, 1800).cell = new("nmc", 0.5).cell
    return (b.run(since=600, soc=None).honest,)


def string_with_a_loose_tap(new):
    b = new("nmc", 0.8).hold(0, 600, 2).hold(-0.2, 3000, 2)
    b.as_string(lambda v, t: v + (900 < t < 2700) * 1.1 / b.size * np.array([0, 0, 1, -1, 0, 0]))
    r = b.run()
    return r.honest, ("% SOC off at the end", r.end, 2)


def string_read_while_a_cell_is_bled(new):
    b = new("nmc", 0.8).hold(0, 600, 2).hold(-0.2, 3000, 2)
    b.as_string(lambda v, t: v - (t > 300 and t % 20 < 10) * 0.19 * b.size * np.eye(6)[5])
    r = b.run(since=300, horizon_s=10, limit_period_s=60)
    return r.honest, r.usable


def string_whose_cells_are_read_in_turn(new):
    b = new("nmc", 0.8).drive(2400, -0.5, 0.8)
    shown, period = {}, round(18 * b.size)

    def held(volts, t):
        shown.update({k: round(v, 3) for k, v in enumerate(volts) if k not in shown or (t - 3 * k) % period == 0})
        return shown.values()

    b.as_string(held)
    r = b.run(since=60)
    return r.honest, r.usable, ("% SOC off at worst", r.worst, 2)


def string_with_two_temperature_sensors(new):
    b = new("nmc", 0.6).hold(0, 2 * HOUR, 5)
    b.as_string(lambda v, t: v)
    for sample in b.samples:
        sensed, _ = 25 - 35 / b.size * min(sample["time_s"] / HOUR, 1), sample.pop("temperature_c")
        sample["cell_temperatures_c"] = [sensed, None, None, None, None, sensed]
    return (("K between cells", np.ptp(b.run().estimates[-1].cells["temperature_c"]), 3),)


SITUATIONS = [x for x in list(globals().values()) if callable(x) and x.__module__ == __name__]


def missed(situation, cells, size=1.0, seed=0):
    """The figures that are above their bound. `cells` has an "nmc" and an "lfp"."""
    figures = situation(lambda kind, soc: Bench(cells[kind], soc, size, seed))
    return [f"{name}: {float(value):.1f}, not at most {most}" for name, value, most in figures if not value <= most]
