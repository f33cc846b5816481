"""Figures have sensible digits, and a closed loop's voltage error is not offered as proof of its SOC."""

import pytest

from p2d_bms.cli.replay_wording import CLOSED_LOOP, facts, notes
from p2d_bms.replay.score import Score
from p2d_bms.report.digits import duration, share, significant, trimmed
from tests.support import cli

SUMMARY = Score(None, 5).summary() | {"start_soc": -1e-9, "end_soc": 0.5, "end_soc_std": 0.01, "end_soh": 1}
SUMMARY |= {"open_loop": False, "voltage_rmse_v": 0.0313456, "voltage_max_error_v": 0.74729}


@pytest.mark.parametrize(
    ("value", "text"),
    [(747.29, "747"), (12345.6, "12346"), (0.9996, "1.00"), (-2.341e-4, "-0.000234"), (-1e-17, "0"), (3e30, "3e+30")],
)
def test_significant_digits(value, text):
    assert significant(value) == text


def test_trimmed_zeros():
    assert [trimmed(x) for x in (24.0, 100.0, 0.50004, 1.5e30)] == ["24", "100", "0.5", "1.5e+30"]


def test_durations_and_shares():
    assert [*map(duration, (0, 0.101, 100, 785, 36000.1, 1e6))] == [
        "0 s",
        "0.101 s",
        "100 s",
        "13.1 min",
        "10 h",
        "11.6 days",
    ]
    assert [*map(share, (0, 1e-5, 0.2453, 0.99999, 1))] == ["0 %", "under 0.1 %", "24.5 %", "over 99.9 %", "100 %"]


def test_a_summarys_digits_and_distrust():
    more = {"net_ah": 12345.678, "temperature_rmse_c": 0.0967, "temperature_max_error_c": 0.34949}
    assert dict(facts(SUMMARY | more | {"distrusted_s": 785, "watched_s": 3200})) == {
        "Samples": "0",
        "Net charge": "12346 Ah",
        "SOC": "0.000 to 0.500 ± 0.010",
        "SOC not trusted": "for 13.1 min, 24.5 % of the time",
        "Voltage error": "31.3 mV RMS, 747 mV at most, closed loop",
        "Temperature error": "0.10 K RMS, 0.35 K at most",
    }
    string = dict(facts(SUMMARY | {"voltage_max_error_v": 10.6789, "open_loop": True}))
    assert string["Voltage error"] == "31.3 mV RMS, 10.7 V at most, open loop"


def test_only_a_closed_loop_gets_the_note():
    assert "--true-soc" in notes(SUMMARY)[0]
    assert notes(SUMMARY | {"soc_rmse": 0.01}) == [CLOSED_LOOP]
    assert notes(SUMMARY | {"open_loop": True}) == notes(SUMMARY | {"voltage_rmse_v": None}) == []


def test_the_terminal_and_the_page_both_warn(tmp_path):
    rows = "".join(f"{t},{(-1) ** (t // 10) * 5},{3.8 - (-1) ** (t // 10) * 0.15}\n" for t in range(300))
    (tmp_path / "reversed.csv").write_text("Time / s,Current / A,Voltage / V\n" + rows)
    printed = cli("replay", tmp_path / "reversed.csv", "--report", tmp_path / "a.html").stdout
    page = (tmp_path / "a.html").read_text()
    assert all(text in printed and text in page for text in (CLOSED_LOOP, "SOC not trusted", "current_suspect"))
    assert "its last SOC is not to be trusted" in page
    assert "<h2>Flags</h2>" in page
