"""What the reports draw and say. The figures are inspected, and none is rendered."""

from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.collections import PolyCollection

from p2d_bms.fitting.assessment import Replay
from p2d_bms.fitting.data import Series
from p2d_bms.flags import MEANINGS
from p2d_bms.life.ageing import Ageing
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from p2d_bms.replay.score import Score
from p2d_bms.replay.trace import Trace
from p2d_bms.report import fit, life
from p2d_bms.report.figures import error_axis, panels
from p2d_bms.report.log import log_sections
from p2d_bms.report.pack import string_sections
from p2d_bms.report.page import Section, write_page
from p2d_bms.report.run import RunFigures
from tests.report.test_thinning import estimates, parts

ROWS, SPIKE, GAP_ROW, GAP_S = 30_000, 12_345, 20_000, 6000
HOUR = 3600


def spiked(usual, peak):
    return np.where(np.arange(ROWS) == SPIKE, peak, usual)


def traced(block, measured_v=3.7):
    trace, score = Trace(len(block)), Score(0.5, 1e9)
    for rows in parts(len(block), 4096):
        own = block.rows(rows)
        references = score.count_charge(own, np.full(len(own), np.nan))
        trace.add(own, references | {"measured_voltage_v": np.broadcast_to(measured_v, len(block))[rows]})
    return trace


@pytest.fixture(scope="module")
def sections():
    """A long run of a string of three, with one bad sample, a gap, and a clock that starts again."""
    rows = np.arange(ROWS)
    time_s = rows + GAP_S * (rows >= GAP_ROW) - 1e5 * (rows >= 25_000)
    flags = {"plating_risk": [SPIKE], "gap": [GAP_ROW], "clock_restart": [25_000], "newer_flag": [5]}
    block = estimates(
        time_s,
        flags | {"model_mismatch": range(3600, 7201)},
        **{"current_a": spiked(-1, 40), "voltage_v": 3.701, "soc": spiked(0.501, 0.9), "soc_std": 0.002},
        **{"temperature_c": 25, "temperature_max_c": spiked(25, 70), "anode_potential_v": spiked(0.1, -0.05)},
        weakest_cell=1,
    )
    block.cells = {key: np.ones((ROWS, 3)) for key in ("soc", "voltage_v", "temperature_c", "soh", "soh_std")}
    block.cells["voltage_v"][SPIKE, 1] -= 0.3
    block.cells["temperature_c"][:, 2] += 3
    trace = traced(block, spiked(3.7, 2.901))
    assert trace.is_thinned
    return {x.heading: x for x in (*RunFigures(trace, closed_loop=True).sections(), *string_sections(trace))}


def drawn(panel):
    """Return the lowest and the highest value of a panel's lines, all of which must be in view."""
    values = np.concatenate([line.get_ydata() for line in panel.lines])
    (low, high), ends = panel.get_ylim(), (np.nanmin(values), np.nanmax(values))
    assert low <= ends[0] <= ends[1] <= high
    return ends


def areas(panel):
    """Return the extents of a panel's shaded areas, by their labels."""
    found = (x for x in panel.collections if isinstance(x, PolyCollection) and not x.get_label().startswith("_"))
    return {x.get_label(): [path.get_extents() for path in x.get_paths()] for x in found}


def test_one_samples_peaks_are_drawn_and_in_view(sections):
    voltage, error, current = sections["Voltage"].figure.axes
    assert [drawn(voltage)[0], drawn(error)[1], drawn(current)[1]] == pytest.approx([2.901, 800, 40])
    assert drawn(sections["State of charge"].figure.axes[1])[1] == pytest.approx(40, abs=0.01)
    assert drawn(sections["Temperature"].figure.axes[0])[1] == 70
    assert drawn(sections["Anode potential"].figure.axes[0])[0] == -0.05
    assert min(x.y0 for x in areas(sections["Cells"].figure.axes[1])["range of all cells"]) == pytest.approx(-300)
    named = {x.get_text() for x in sections["Cells"].figure.legends[0].get_texts()}
    assert {"cell 1: weakest", "cell 2: hottest"} <= named


def test_flags_are_shaded_where_they_bear(sections):
    for panel in (*sections["Voltage"].figure.axes, *sections["Anode potential"].figure.axes):
        (distrust,), (gap, _) = areas(panel)["model_mismatch"], areas(panel)["gap or new clock"]
        assert distrust.intervalx * HOUR == pytest.approx([3599, 7200])
        assert gap.intervalx * HOUR == pytest.approx([GAP_ROW - 1, GAP_ROW + GAP_S])
    assert areas(sections["Anode potential"].figure.axes[0])["plating_risk"][0].x1 * HOUR == pytest.approx(SPIKE)
    assert "plating_risk" not in areas(sections["Temperature"].figure.axes[0])


def test_flags_are_explained(sections):
    rows = {name: rest for name, *rest in sections["Flags"].table[1:]}
    assert rows["model_mismatch"] == ["3601 (12 %)", "60 min", "1.000 h", MEANINGS["model_mismatch"]]
    assert rows["plating_risk"][:2] == ["1 (under 0.1 %)", "1 s"]
    assert "later release" in rows["newer_flag"][-1]


def test_no_line_crosses_a_gap_or_folds_back_at_a_new_clock(sections):
    time, current = sections["Voltage"].figure.axes[-1].lines[0].get_data()
    assert (np.diff(time) >= 0).all()
    (broken_s,) = time[np.isnan(current)] * HOUR
    assert GAP_ROW < broken_s < GAP_ROW + GAP_S


def test_a_run_of_one_sample_is_drawn_as_a_dot():
    block = estimates([5], {"soc_unknown": [0]}, current_a=1, voltage_v=3.7, soc=0.5, soc_std=0.3, temperature_c=25)
    flags, voltage, *_ = RunFigures(traced(block)).sections()
    assert flags.table[1][:3] == ["soc_unknown", "1 (100 %)", "0 s"]
    assert voltage.figure.axes[0].lines[0].get_marker() == "."


@pytest.mark.parametrize(("peak", "scale"), [(3, "linear"), (-900, "symlog")])
def test_an_error_axis_reaches_the_peak_and_says_when_it_is_logarithmic(peak, scale):
    _, (panel,) = panels("Error", xlabel="")
    error_axis(panel, np.array([1, -1] * 500 + [peak, np.nan]))
    assert panel.get_ylim()[0] < -abs(peak) < abs(peak) < panel.get_ylim()[1]
    assert (panel.get_yscale(), "log beyond ±1" in panel.get_ylabel()) == (scale, scale == "symlog")


def test_a_fit_shows_its_largest_error_and_a_reference_electrode():
    same = np.full(ROWS, 25.0)
    series = Series("a", np.arange(ROWS, dtype=float), -same, spiked(3.7, 3.2), same, same, spiked(0.1, -0.2))
    replayed = Replay(series, np.linspace(1, 0, ROWS), np.full(ROWS, 3.702), same, np.full(ROWS, 0.1))
    cell = SimpleNamespace(capacity_ah=5, fit_record=SimpleNamespace(errors=[np.zeros_like] * 3))
    clouds = fit._residuals(SimpleNamespace(cell=cell, replays=[replayed])).figure.axes[:3]
    _, error, _, _, anode = fit._log(replayed).figure.axes
    assert [drawn(panel)[1] for panel in (error, *clouds)] == pytest.approx([502] * 4)
    assert drawn(anode)[0] == -0.2


def test_an_inspected_log_keeps_its_peak_and_draws_a_slow_channel(tmp_path):
    rows = (f"{t},{-9 if t == 4321 else -1},{3.7 - t / 1e5},{'' if t % 10 else 25}\n" for t in range(9000))
    (tmp_path / "a.csv").write_text("Time / s,Current / A,Voltage / V,Temperature / degC\n" + "".join(rows))
    plots, *_ = (x.figure for x in log_sections(Log(str(tmp_path / "a.csv"), LogOptions()), []) if x.figure)
    time, current = plots.axes[1].lines[0].get_data()
    assert (current.min(), time[current.argmin()] * 60) == pytest.approx((-9, 4321))
    assert not np.isnan(plots.axes[-1].lines[0].get_ydata()).any()


def test_a_thinned_history_of_ageing_is_drawn_with_its_peaks():
    columns = {"cycles": [0, 1, 2], "soh": [1, 0.95, 0.9], "soh_lowest": [1, 0.5, 1], "soh_highest": [1, 1, 1]}
    cell = Ageing({key: np.array(x, float) for key, x in columns.items()})
    figures = dict.fromkeys(("cycles_left", "resistance_growth", "soh_std", "status", *life.MODES))
    assert life._cell("a", cell, figures, 0.8).figure.axes[0].get_ylim()[0] < 0.475


@pytest.mark.parametrize(
    ("row", "style"),
    [(["a", "1.5"], "table"), (["a", "Words."], "table worded"), (["n" * 64, "2"], "table long-names")],
)
def test_a_tables_style_suits_its_content(tmp_path, row, style):
    write_page(tmp_path / "a.html", "", "", [], [Section("", "", table=[["Name", "Value"], row])])
    assert f'<div class="{style}">' in (tmp_path / "a.html").read_text()
