"""The formats of captures and of DBC files, as their writers vary them. All frames are simulated."""

import gc
import gzip
import random
from datetime import datetime

import cantools
import pytest
from pytest import approx

from p2d_bms import InputError
from p2d_bms.logs.captures.sources import Field
from tests.can.captures import INPUTS, KINDS, TEXT, Sent, measured, read, said, trc, write
from tests.support import ROOT

STEADY = [measured(t, -36) for t in range(21)]  # -0.2 Ah
HOME = (INPUTS / "home.dbc").read_text()


@pytest.mark.parametrize(
    "name",
    ["short_frames.log", "relative.asc", "negative.asc", "candump_ta.log", "savvy_dlc.csv", "crtd"],
)
def test_every_frame_of_each_variant_is_read(tmp_path, name):
    log = read(tmp_path, f"home{'_' if '.' in name else '.'}{name}.gz")
    assert (log.rows, log.summary["net_ah"], log.warnings) == (601, approx(-6.0), [])


@pytest.mark.parametrize(
    ("name", "began_s"), [("german_march.asc", datetime(2025, 3, 3, 10).timestamp()), ("v12.trc", 1740994560)]
)
def test_the_date_of_a_header_is_read(tmp_path, name, began_s):
    log = read(tmp_path, name, "pack.dbc", "pack.toml")
    assert (log.rows, log.summary["net_ah"], log.warnings) == (101, approx(-200 / 3600), [])
    assert log.began_s == approx(began_s, abs=1e-3)


def test_stamps_that_count_up_from_minus_the_unix_time_give_the_days_in_order(tmp_path):
    days = [read(tmp_path, f"{day}.csv.gz", "pack.dbc", "pack.toml") for day in ("1_monday", "2_tuesday")]
    assert [(x.began_s, x.first_s) for x in days] == [(1741000000, 1741000000), (1741086400, 1741086400)]
    assert read(tmp_path, "home_savvy_dlc.csv.gz").began_s is None


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-8-sig"])
@pytest.mark.parametrize("kind", ["candump -L", "ASC", "SavvyCAN", "TRC 2.1", "CRTD"])
def test_each_encoding(tmp_path, kind, encoding):
    log = read(tmp_path, write(tmp_path, STEADY, kind, encoding))
    assert (log.summary["net_ah"], log.warnings) == (approx(-0.2), [])


@pytest.mark.parametrize("kind", TEXT)
def test_a_last_line_that_is_cut_anywhere_gives_no_wrong_reading(tmp_path, kind):
    text = (path := write(tmp_path, STEADY, kind)).read_text()
    for cut in (3, 7, 8, 9, 10, 16, 25):
        path.write_text(text[:-cut])
        summary = read(tmp_path, path).summary
        assert (summary["current_min_a"], summary["current_max_a"]) == approx((-36, -36))
        assert summary["duration_s"] >= 19


@pytest.mark.parametrize(("good", "bad"), [("9000000,", '"9,000,000",'), (",50,", ",,")])
def test_a_field_that_a_spreadsheet_has_changed_does_not_shift_the_others(tmp_path, good, bad):
    text = (path := write(tmp_path, STEADY, "SavvyCAN")).read_text().replace("00,\n", "00,00,00,\n")
    before, row, after = text.partition("\n9000000,")
    path.write_text(before + (row + after).replace(good, bad, 1))
    log = read(tmp_path, path)
    assert (log.rows, log.summary["net_ah"]) == (20, approx(-0.2))
    assert log.warnings == ["1 line(s) hold no frame, and are left out"]


def test_a_cut_line_and_a_cut_blf_file_are_said(tmp_path):
    (path := tmp_path / "cut.asc").write_bytes(gzip.decompress((INPUTS / "home_relative.asc.gz").read_bytes())[:-9])
    assert "1 line(s) hold no frame" in said(read(tmp_path, path))
    log = read(tmp_path, "cut.blf", "pack.dbc", "pack.toml")
    assert "cut short or damaged: the frames after its first 296.9 s are lost" in said(log)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_cut_mdf_file_gets_a_message_and_no_traceback(tmp_path):
    (path := tmp_path / "cut.mf4").write_bytes(write(tmp_path, STEADY, "MF4").read_bytes()[:-200])
    with pytest.raises(InputError, match="not a whole MDF4 capture"):
        read(tmp_path, path)
    gc.collect()


def test_a_blf_object_without_a_size_is_refused(tmp_path):
    whole = write(tmp_path, STEADY, "BLF").read_bytes()
    inner = b"LOBJ" + bytes([32, 0, 1, 0]) + bytes(40)
    container = b"LOBJ" + bytes([16, 0, 1, 0, 32 + len(inner), 0, 0, 0, 10, 0, 0, 0]) + bytes(16) + inner
    (path := tmp_path / "empty.blf").write_bytes(whole[:144] + container)
    with pytest.raises(InputError, match="not a whole BLF capture"):
        read(tmp_path, path)


@pytest.mark.parametrize(
    ("version", "row", "columns"),
    [
        ("1.0", "{k}) {ms:.0f} {id} {x.code} {x.spaced}", ""),
        ("1.1", "{k}) {ms:.1f} Rx {id} {x.code} {x.spaced}", ""),
        ("2.0", "{k} {ms:.3f} DT {id} Rx {x.code} {x.spaced}", "N,O,T,I,d,l,D"),
        ("3.0", "{k} {ms:.3f} DT 1 {id} Rx - {x.code} {x.spaced}", "N,O,T,B,I,d,R,l,D"),
    ],
)
def test_each_version_of_trc(tmp_path, version, row, columns):
    (path := tmp_path / "a.trc").write_text("\n".join(trc(STEADY, version, row, columns)))
    assert read(tmp_path, path).summary["net_ah"] == approx(-0.2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (";$FILEVERSION=4.2\n1 2 3\n", "version 4.2"),
        ("  can0  356   [6]  76 14 00 00 C8 00\n", "without time stamps"),
        ("Time Stamp,ID,Extended,Bus,LEN,D1\n1.7E+15,356,false,0,1,00\n", "a spreadsheet has rounded"),
        ("time,current\n0,1\n", "no CAN capture"),
    ],
)
def test_a_capture_that_cannot_be_read_is_named(tmp_path, text, cause):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=cause):
        read(tmp_path, tmp_path / "a")


@pytest.mark.parametrize("kind", [x for x in (*KINDS, "MF4") if not x.startswith("TRC 1")])
def test_can_fd_frames(tmp_path, kind):
    dbc = 'VERSION ""\nBO_ 854 Long: 24 BMS\n SG_ Current : 160|16@1- (0.1,0) [0|0] "A" Vector__XXX\n'
    frames = [x._replace(data=bytes(18) + x.data) for x in STEADY]
    log = read(tmp_path, write(tmp_path, frames, kind), dbc, 'current = "Current"\n')
    assert log.summary["net_ah"] == approx(-0.2)


def test_other_events_of_an_asc_file_are_no_damage_and_count_in_relative_stamps(tmp_path):
    events = ["1  ErrorFrame", "1  Statistic: D 0 R 0", "1  356  Rx   r", "Measured  Rx   d 4 50 14 98 FE ID = 854"]
    lines = [f"  0.250000 {'1 ' * ('ID' in x)}{x}\n" for x in events] * 21
    (path := tmp_path / "a.asc").write_text("".join(["base hex  timestamps relative\n", *lines]))
    log = read(tmp_path, path, mapping='current = "Current"\nvoltage = "Voltage"\n')
    assert (log.summary["net_ah"], log.warnings) == (approx(-0.2), [])


@pytest.mark.parametrize("name", ["no_bs", "digit_name", "orphan_values"])
def test_a_dbc_file_that_breaks_the_rules_is_read_with_a_note(tmp_path, name):
    log = read(tmp_path, write(tmp_path, STEADY), f"dbc_{name}.dbc")
    assert (log.summary["net_ah"], log.warnings) == (approx(-0.2), [])
    note = f"dbc_{name}.dbc breaks the rules of the DBC format; its messages and signals are read"
    try:  # cantools up to 44.0 accepts values for a signal that is not there, and then nothing needs repair
        cantools.database.load_file(ROOT / f"tests/inputs/can/dbc_{name}.dbc", strict=False)
    except cantools.database.UnsupportedDatabaseFormatError:
        assert log.notes == [note]
    else:
        assert (name, log.notes) == ("orphan_values", [])


def test_a_repaired_dbc_file_keeps_its_names_and_its_value_tables(tmp_path):
    dbc = HOME.replace("SG_ Current", "SG_ 48V-Current").replace(" Vector__XXX", "").replace("0|16@1+ (0.1,0)", "?")
    dbc += 'VAL_ 854 48V-Current 77 "SNA"\nCM_ SG_ 854 Voltage "a "quoted" word";\n'
    dbc += 'BA_ "SystemSignalLongSymbol" SG_ 854 Temperature "MeanTemperature";\n'
    frames = [*STEADY[:9], measured(9, 7.7), *STEADY[10:]]
    log = read(tmp_path, write(tmp_path, frames), dbc, 'current = "48V-Current"\ntemperature = "Mean*"\n')
    assert log.summary["net_ah"] == approx(-0.2)
    assert "1 damaged line(s), of which the first is line 10" in log.notes[0]


@pytest.mark.parametrize("text", ["\n", 'VERSION ""\n', "<html>\n"])
def test_a_dbc_file_without_messages_gets_a_plain_message(tmp_path, text):
    with pytest.raises(InputError, match=r"bus\.dbc describes no CAN message"):
        read(tmp_path, "home.crtd.gz", text)


@pytest.mark.parametrize("layout", ["16|16@1+ (1e308,0)", "16|65@1- (0.1,0)"])
def test_an_impossible_signal_is_named(tmp_path, layout):
    with pytest.raises(InputError, match="gives Current a length, a scale or an offset that is impossible"):
        read(tmp_path, "home.crtd.gz", HOME.replace("16|16@1- (0.1,0) [-500", f"{layout} [-500"))


def test_signals_that_overlap_do_not_shift_the_others(tmp_path):
    dbc = HOME.replace(" SG_ Current :", ' SG_ Low : 0|8@1+ (1,0) [0|0] "" Vector__XXX\n SG_ Current :')
    frames = [Sent(x.time_s, x.identifier, x.data + bytes(2)) for x in STEADY]
    assert read(tmp_path, write(tmp_path, frames), dbc).summary["net_ah"] == approx(-0.2)


def test_the_bits_of_a_signal_are_those_that_cantools_takes():
    chance = random.Random(0)
    for _ in range(500):
        is_float = chance.random() < 0.1
        bits = chance.choice([32, 64]) if is_float else chance.randint(1, 64)
        signal = cantools.database.Signal(
            "x", chance.randrange(56), bits, chance.choice(["big_endian", "little_endian"]), chance.random() < 0.5
        )
        signal.conversion.is_float, data = is_float, chance.randbytes(16)
        expected = cantools.database.Message(1, "m", 16, [signal]).decode(data, scaling=False)["x"]
        assert Field(signal).raw(data) == approx(expected, rel=0, abs=0, nan_ok=True)
