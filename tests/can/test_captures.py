import gzip
import tomllib

import can
import cantools
import numpy as np
import pytest

from p2d_bms import InputError, Stepper
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from tests.can import bus
from tests.support import ROOT, cli, cli_json, shared

START_S = 1.7e9


def message(time_s, frame, channel=0):
    identifier, is_extended, data = frame
    return can.Message(START_S + time_s, identifier, is_extended, data=data, channel=channel)


@pytest.fixture(scope="module")
def drive(m50):
    """Frames and their charge. The current has pulses between the samples, and the cells are read once a second."""
    model, frames, charge_as = Stepper(m50, 0.7), [], 0.0
    for tick in range(2001):
        amperes = -2.0 - 20 * (tick % 10 == 3) - 4 * (tick // 300 % 2)
        volts, charge_as = model.step(amperes, 0.01).voltage_v, charge_as + amperes / 100 * (tick > 0)
        frames.append(message(tick / 100, bus.current_frame(amperes)))
        if tick % 100 in (9, 39, 69):
            frames.append(message(tick / 100 + 0.002, bus.cells_frame(tick % 100 // 30, volts)))
    return frames, charge_as / 3600


def write(path, frames):
    if path.suffix == ".csv":
        rows = (
            f"{round(x.timestamp * 1e6)},{x.arbitration_id:08X},{str(x.is_extended_id).lower()},Rx,0,{x.dlc},"
            + x.data.hex(",").upper()
            for x in frames
        )
        path.write_text("Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n" + "\n".join(rows))
        return path
    with can.Logger(path) as logger:
        for frame in frames:
            logger(frame)
    return path


def read(folder, frames, mapping=bus.MAP, name="capture.log"):
    _, dbc, _, toml = bus.files(folder, mapping)
    return Log(str(write(folder / name, frames) if frames else folder / name), LogOptions(dbc=dbc, map=toml))


@pytest.mark.parametrize("suffix", [".log", ".asc", ".blf", ".trc", ".csv", ".mf4"])
def test_each_format_keeps_the_charge_and_passes_each_voltage_once(tmp_path, drive, suffix):
    frames, net_ah = drive
    packed = gzip.compress(write(tmp_path / f"capture{suffix}", frames).read_bytes())
    (tmp_path / "capture").write_bytes(packed)
    log = read(tmp_path, None, name="capture")
    rows = log.whole()
    assert (log.cells, log.warnings) == (bus.CELLS, [])
    assert log.summary["net_ah"] == pytest.approx(net_ah, rel=2e-3)
    assert np.isfinite(rows.cell_voltages_v).sum(axis=0).tolist() == [20] * bus.CELLS
    first = rows.cell_voltages_v[np.isfinite(rows.cell_voltages_v[:, 0])][0, :3]
    assert np.diff(first) == pytest.approx([1e-3, 1e-3])
    assert np.nanmax(rows.cell_temperatures_c[:, [1, 4]], axis=0).tolist() == [24, 26]


def test_a_capture_replays(tmp_path, drive):
    options = *bus.files(tmp_path), "--ambient", 25, "--horizon", 0
    summary = cli_json("replay", write(tmp_path / "a.log", drive[0]), *options)
    assert summary["net_ah"] == pytest.approx(drive[1], rel=1e-5)
    assert summary["end_soc"] == pytest.approx(0.7, abs=3 * summary["end_soc_std"])
    assert summary["end_soc_std"] < 0.1
    assert 0 < summary["cell_voltage_rmse_v"] < 0.1


def test_a_voltage_goes_with_the_nearer_current(tmp_path):
    frames = [message(t, bus.current_frame(-t)) for t in range(6)]
    frames += [message(2.1, bus.cells_frame(0, 3.7)), message(3.9, bus.cells_frame(0, 3.6))]
    rows = read(tmp_path, sorted(frames, key=lambda x: x.timestamp)).whole()
    assert rows.current_a[np.isfinite(rows.cell_voltages_v[:, 0])].tolist() == [-2, -4]


def test_a_pause_on_the_bus_is_a_gap_and_earlier_readings_are_stale(tmp_path):
    times = [*np.arange(0, 5, 0.01), *np.arange(600, 605, 0.01)]
    frames = [message(t, bus.current_frame(-9 if t > 300 else -3)) for t in times]
    frames.insert(500, message(5.5, bus.cells_frame(0, 3.7)))
    frames.insert(10, message(0.095, bus.cells_frame(0, 3.7)))
    log = read(tmp_path, frames)
    assert log.summary["net_ah"] == pytest.approx(-60 / 3600, rel=0.03)
    assert np.isfinite(log.whole().cell_voltages_v[:, 0]).sum() == 1


def test_damaged_lines_invalid_values_and_another_bus_are_left_out_and_said(tmp_path, drive):
    frames = list(drive[0])
    frames[500:500] = [
        message(4.855, bus.current_frame(-8388.608)),
        message(4.856, bus.current_frame(900), channel=1),
        message(4.857, (0x201, True, b"\x09" * 8)),
        message(4.858, (0x100, False, b"")),
    ]
    lines = write(tmp_path / "capture.log", frames).read_text().splitlines()
    (tmp_path / "capture.log").write_text("\n".join([*lines[:99], "can0: link is down", *lines[99:], lines[0][:15]]))
    log = read(tmp_path, None)
    assert log.summary["net_ah"] == pytest.approx(drive[1], rel=1e-5)
    for cause in ("2 line(s) hold no frame", "1 reading(s) were marked as invalid", "1 frame(s) on channel can1"):
        assert any(cause in warning for warning in log.warnings)


def test_a_map_can_scale_turn_and_balance(tmp_path, drive):
    more = (
        'current_sign = "discharge-positive"\ncells = 3\ncell_balancing = "Cell*"\nbalancing_a = 1e-5\nperiod_s = 1\n'
    )
    log = read(tmp_path, drive[0], bus.MAP + more)
    assert (log.cells, log.rows, log.summary["net_ah"]) == (3, 21, pytest.approx(-drive[1], rel=1e-5))
    assert log.whole().cell_balancing_a[-1] == pytest.approx([0.038] * 3, abs=0.003)


@pytest.mark.parametrize(
    ("mapping", "cause"),
    [
        ('current = "Curent"', "is 'Current' meant"),
        ('current = "Cell8"', "that is no current"),
        ('current = "Speed"', "give current_unit"),
        ('current = "Speed"\ncurrent_unit = "A"', "no frame holds the current Other.Speed, whose identifier is 0x300"),
        ('current = "Current"\ncell_voltage = "Cell*"', "is 'cell_voltages' meant"),
        ('current = "Current"\nvoltage = "Cell*"', "takes one signal"),
        ('cell_voltages = "Cell*"', "names no current"),
        ("current = 3", "in quotes"),
    ],
)
def test_a_fault_of_the_map_is_named(tmp_path, drive, mapping, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, drive[0][:50], mapping)


def test_without_a_map_one_is_printed_that_works(tmp_path, drive):
    capture, options = write(tmp_path / "a.log", drive[0]), bus.files(tmp_path)
    assert "--dbc" in cli("inspect", capture, status=2).stderr
    options[-1].write_text(cli("inspect", capture, *options[:2], status=2).stdout)
    assert cli_json("inspect", capture, *options)["cells"] == bus.CELLS


@pytest.mark.parametrize(
    ("capture", "dbc", "cells"),
    [
        ("imiev/iCarSoft-Max-Actuate-5x-Fan-High.log", "imiev_cells.dbc", 88),
        ("tesla_model_s/candump.log", "model_s_cells.dbc", 96),
        ("tesla_model_s/GVRET_Log.csv", "model_s_cells.dbc", 96),
    ],
)
def test_real_captures_give_the_charge_of_cantools_alone(tmp_path, capture, dbc, cells):
    path, dbc = shared(f"data/can/{capture}"), ROOT / "tests/inputs/can" / dbc
    pack = cantools.database.load_file(dbc).get_message_by_name("Pack")
    if path.suffix == ".log":
        frames = [(x.timestamp, x.arbitration_id, x.data) for x in can.LogReader(path)]
    else:
        rows = [line.split(",") for line in path.read_text().splitlines()[1:]]
        frames = [(int(x[0]) / 1e6, int(x[1], 16), bytes.fromhex("".join(x[5:]))) for x in rows]
    time_s, current_a = np.array([(t, pack.decode(x)["Current"]) for t, key, x in frames if key == pack.frame_id]).T
    # One capture is stamped in whole seconds, and then the frames of one stamp share its interval.
    stamps, which = np.unique(time_s, return_inverse=True)
    net_ah = np.diff(stamps) @ (np.bincount(which, current_a) / np.bincount(which))[1:] / 3600
    summary = cli_json("inspect", path, "--dbc", dbc, *bus.files(tmp_path)[2:])
    assert (summary["cells"], summary["net_ah"]) == (cells, pytest.approx(net_ah, rel=1e-6))


@pytest.mark.parametrize(
    ("dbc", "name", "cells"),
    [("foxbms/foxbms.dbc", "foxbms", 215), ("tesla_model3/Model3CAN.dbc", "tesla-model-3", 96)],
)
@pytest.mark.parametrize("folder", ["service/maps", "tests/stored/maps-1"])
def test_the_example_maps_decode_simulated_frames(tmp_path, dbc, name, cells, folder):
    """Of foxBMS's cells, one is flagged as invalid."""
    dbc, example = shared(f"data/can/{dbc}"), ROOT / folder / f"{name}.toml"
    database, mapping = cantools.database.load_file(dbc, strict=False), tomllib.loads(example.read_text())
    current, voltages = (database.get_message_by_name(mapping[x].split(".")[0]) for x in ("current", "cell_voltages"))

    def encoded(message, multiplexer):
        by_unit = {"A": 20, "V": 3.7, "mV": 3700}
        values = {
            x.name: multiplexer if x.is_multiplexer else by_unit.get(x.unit, "007_invalid" not in x.name)
            for x in message.signals
        }
        return message.frame_id, False, message.encode(values, strict=False)

    groups = sorted({k for signal in voltages.signals for k in signal.multiplexer_ids or ()})
    frames = [
        message(tick / 100, frame)
        for tick in range(101)
        for frame in (encoded(current, 0), encoded(voltages, groups[tick % len(groups)]))
    ]
    log = Log(str(write(tmp_path / "a.log", frames)), LogOptions(dbc=dbc, map=example))
    assert (log.cells, log.summary["net_ah"]) == (cells, pytest.approx(-20 / 3600))
    assert log.summary["voltage_max_v"] == pytest.approx(3.7)
