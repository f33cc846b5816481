"""The exported package, built and run as a firmware engineer would."""

import csv
import gzip
import io
import os
import re
import subprocess
import zlib

import numpy as np
import pytest

from p2d_bms import Estimator, Mesh, load_cell
from p2d_bms.flags import Flag
from tests.backends.logs import estimates, eventful
from tests.backends.test_targets import SANITIZED
from tests.estimation.aged import cycles, without_area, without_lithium
from tests.support import CELLS, ROOT, bpx_document, cli, cli_json, needs, read_table, save

pytestmark = needs("make", "gcc")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
TITLE = '*/ #error "injected" /*'


def run(*command, **options):
    env = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    return subprocess.run(command, check=True, capture_output=True, text=True, timeout=300, env=env, **options).stdout


def as_csv(rows):
    cells = rows.shape[1] // 2 - 1
    names = [f"cell_{k}_" * (cells > 1) + name for name in ("voltage_v", "temperature_c") for k in range(cells)]
    lines = (",".join(map(str, row)).replace("nan", "") for row in rows.tolist())
    return "\n".join([",".join(["time_s", "current_a", *names]), *lines, ""])


def replayed(folder, rows):
    return list(csv.DictReader(io.StringIO(run(folder / "replay", input=as_csv(rows)))))


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    folder, document = tmp_path_factory.mktemp("export"), bpx_document()
    document["Header"] |= {"Title": TITLE, "Description": TITLE}
    cli("export", "--cell", save(document, folder, "injected.json"), "--rated-charge=3", "--out", folder / "c")
    run("make", "CC=gcc", "CFLAGS=-O2 -Werror", cwd=folder / "c")
    return folder / "c"


def assert_same_table(ours, theirs):
    assert [list(row) for row in ours] == [list(row) for row in theirs]
    for key in ours[0]:
        a, b = ([row[key] for row in rows] for rows in (ours, theirs))
        if key.endswith(("flags", "_by")):
            assert a == b
        else:
            np.testing.assert_allclose(*([float(x or "nan") for x in y] for y in (a, b)), rtol=1e-6, atol=1e-8)


def test_its_example_prints_what_replay_writes(m50, package, tmp_path):
    rows = eventful(m50)
    (tmp_path / "log.csv").write_text(as_csv(rows))
    cli("replay", tmp_path / "log.csv", "--rated-charge=3", "--out", tmp_path / "out.csv")
    assert_same_table(replayed(package, rows), read_table(tmp_path / "out.csv"))


def test_only_numbers_of_the_cell_file_reach_it(package):
    texts = [file.read_text() for file in package.iterdir() if file.suffix in (".c", ".h", ".md", ".txt")]
    assert len(texts) == 5
    assert not any("injected" in text or re.search("@[A-Z_]+@", text) for text in texts)


@needs("nm")
def test_it_needs_only_libm_and_keeps_no_state(package):
    symbols = [line.split()[-2:] for line in run("nm", package / "p2d.o").splitlines()]
    needed = {name for kind, name in symbols if kind == "U"}
    libm = {"exp", "log", "log1p", "tanh", "sqrt", "ceil", "trunc", "rint", "fmod", "pow"}
    assert needed - libm <= {
        "memcpy",
        "memmove",
        "memset",
        "_GLOBAL_OFFSET_TABLE_",
        "__stack_chk_fail",
    }  # the compiler may add calls to these itself
    assert all(name.startswith("p2d_") for kind, name in symbols if kind in "TDRB")
    assert not any(kind in "bB" for kind, _ in symbols)


@needs("clang")
def test_clang_has_no_warning(package):
    assert run("clang", *STRICT, "-fsyntax-only", package / "p2d.c", package / "replay.c") == ""


@needs("cmake")
def test_cmake_builds_it(package, tmp_path):
    run("cmake", "-S", package, "-B", tmp_path)
    run("cmake", "--build", tmp_path)
    assert len(replayed(tmp_path, np.array([[0, 0, 3.7, 25]]))) == 1


PROGRAM = """
#include <assert.h>
#include <math.h>
#include <string.h>
#include "p2d.h"
static p2d_state state, stored;
static p2d_work work;
int main(void) {
    p2d_settings settings = p2d_default_settings();
    p2d_sample sample = {0, -5, {3.7}, {25}, NAN, 1, {0}, 0};
    p2d_estimate a, b;
    assert(p2d_step(&state, &work, &settings, &sample, &a) == P2D_INVALID_STATE && !p2d_is_intact(&state));
    p2d_init(&state);
    assert(p2d_step(&state, &work, &settings, &sample, &a) == P2D_OK);
    p2d_seal(&state);
    memcpy(&stored, &state, sizeof state);
    assert(p2d_is_intact(&stored));
    sample.time_s = 1;
    assert(p2d_step(&state, &work, &settings, &sample, &a) == P2D_OK && !p2d_is_intact(&state));
    memset(&work, 0xff, sizeof work);
    assert(p2d_step(&stored, &work, &settings, &sample, &b) == P2D_OK);
    assert(a.whole.soc == b.whole.soc && a.whole.charge_limit_a == b.whole.charge_limit_a);
    sample.time_s = 0.5;
    assert(p2d_step(&state, &work, &settings, &sample, &a) == P2D_LATE);
    sample.time_s = NAN;
    assert(p2d_step(&state, &work, &settings, &sample, &a) == P2D_INVALID_SAMPLE);
    settings.horizon_s = -1;
    return p2d_step(&state, &work, &settings, &sample, &a) != P2D_INVALID_SETTINGS;
}
"""


def test_a_state_can_be_stored_and_bad_input_is_refused(package, tmp_path):
    (tmp_path / "main.c").write_text(PROGRAM)
    run("gcc", *STRICT, "-I", package, tmp_path / "main.c", package / "p2d.o", "-lm", "-o", tmp_path / "main")
    assert subprocess.run(tmp_path / "main", timeout=60).returncode == 0


RESTORED, CARRIED_OVER, OTHER_BATTERY, NOTHING_SAVED = range(4)
PRINTED = "soc", "soc_std", "soh", "soh_std", "offset_a", "growth", "energy_wh", "charge_limit_a", "flags"
# The last estimates of the exports that sealed the stored states.
RELEASED = {"soc": 0.905642, "soh": 0.884488, "soh_std": 0.016097, "offset_a": 0.048044, "growth": 0.064646}
RECORDED = {"soc": 0.903043, "soh": 0.885297, "soh_std": 0.017014, "offset_a": 0.046984, "growth": 0.028075}
RELEASED_STRING = {"soc": [0.402760, 0.555165, 0.714692], "soh": [1] * 3, "growth": [-0.008326, -0.006241, -0.009516]}


def stored(name):
    content = (ROOT / "tests/stored" / name).read_bytes()
    return gzip.decompress(content) if name.endswith(".gz") else content


def firmware_of(folder, prefix="p2d", flags=()):
    """Link flash.c with a built export. The function gives the result of restoring, the estimates and the new state."""
    source = (ROOT / "tests/backends/flash.c").read_text().replace("p2d", prefix).replace("P2D", prefix.upper())
    program = folder / "firmware"
    run("gcc", *STRICT, *flags, "-I", folder, folder / f"{prefix}.o", "-xc", "-", "-lm", "-o", program, input=source)

    def boot(saved, samples=(), in_place=False):
        flash = folder / "flash.bin"
        flash.write_bytes(saved)
        text = "".join(" ".join(map(str, sample)) + "\n" for sample in samples)
        result, *lines = run(program, flash, flash, *["in place"] * in_place, input=text).splitlines()
        taken = [np.array(line.split()[1:], float).reshape(-1, len(PRINTED)) for line in lines if line[0] == "0"]
        return int(result), [dict(zip(PRINTED, x.T, strict=True)) for x in taken], flash.read_bytes()

    return boot


@pytest.fixture(scope="module")
def boot(package):
    return firmware_of(package)


def assert_carries_on(estimate, expected):
    for key, value in expected.items():
        np.testing.assert_allclose(estimate[key], value, atol=1e-4, err_msg=key)


@pytest.mark.parametrize("epoch", [0, 1])
@pytest.mark.parametrize(
    ("name", "expected"), [("flash-1/aged_cell.bin.gz", RELEASED), ("flash-2/aged_cell_record.bin", RECORDED)]
)
def test_what_an_earlier_export_has_learned_carries_over(boot, name, expected, epoch):
    """It outlasts a boot without a sample, and a first sample that is refused. The rest of the flash is erased."""
    result, _, sealed = boot(stored(name) + b"\xff" * 999, in_place=epoch == 1)
    assert result == CARRIED_OVER
    result, (first, second), _ = boot(sealed, [(9e5, epoch, 1e5, "nan"), *[(t, epoch, 0.05, "nan") for t in (0, 1)]])
    assert result == RESTORED
    assert (first["flags"], second["flags"]) == (Flag.CLOCK_RESTART, 0)
    assert first["energy_wh"] > 14
    assert_carries_on(second, expected)


def test_a_state_that_was_carried_over_goes_on_like_a_whole_one(m50, boot):
    cell = without_area(without_lithium(m50, 0.07), 0.05)
    rows = cycles(cell, 3, 0.95, 0.1, dt=20.0)
    cut = len(rows) // 2
    samples = [(t, 1 + (k >= cut), amperes + 0.05, volts) for k, (t, amperes, volts, *_) in enumerate(rows.tolist())]
    sealed = boot(b"", samples[:cut])[2]
    runs = [boot(saved, samples[cut:]) for saved in (sealed, b"else" + sealed[4:], stored("flash-1/aged_cell.bin.gz"))]
    assert [x[0] for x in runs] == [RESTORED, CARRIED_OVER, CARRIED_OVER]
    whole, carried, released = ({key: np.array([e[key][0] for e in x[1]]) for key in PRINTED} for x in runs)
    for key, tolerance in {"soc": 0.01, "soh": 0.003, "soh_std": 0.005}.items():
        assert np.abs(carried[key] - whole[key]).max() < tolerance, key
    assert np.abs(released["soh"] - cell.capacity_ah / m50.capacity_ah).max() < 0.005
    # The concentration gradients do not carry over, so the offset dips while the cell relaxes from its last load.
    assert carried["offset_a"][[0, -1]] == pytest.approx(whole["offset_a"][[0, -1]], abs=0.002)


def record_with(change):
    """The stored record, changed and with a checksum that fits again."""
    record = change(np.frombuffer(stored("flash-2/aged_cell_record.bin"))[1:].copy())
    record[1] = zlib.crc32(record[2:].tobytes())
    return bytes(8) + record.tobytes()


def test_a_record_with_more_numbers_is_read(boot):
    longer = record_with(lambda x: np.r_[x[:4], x[4] + 2, x[5:], 7, 7])
    assert_carries_on(boot(longer, [(0, 1, 0.05, "nan")])[1][0], RECORDED)


def test_a_damaged_state_or_that_of_another_battery_is_not_taken(boot):
    released, record, fresh = stored("flash-1/aged_cell.bin.gz"), stored("flash-2/aged_cell_record.bin"), boot(b"")[2]
    damaged = [b"", bytes(99_999), b"\xff" * 99_999, released[:-8], record[:-8]]
    damaged += [x[:100] + bytes([x[100] ^ 1]) + x[101:] for x in (released, record)]
    damaged += [record_with(lambda x: np.r_[x[:2], 2, x[3:]])]  # of a later version
    others = [stored("flash-1/string_of_3.bin.gz"), record_with(lambda x: np.r_[x[:5], 1.02 * x[5], x[6:]])]
    others += [record_with(lambda x: np.r_[x[:3], 2, x[4:], x[7:]])]
    for expected, states in ((NOTHING_SAVED, damaged), (OTHER_BATTERY, others)):
        for saved in states:
            assert boot(saved) == (expected, [], fresh)


@pytest.mark.parametrize(
    ("path", "cells"), [(CELLS / "two_decay_constants.json", 3), (ROOT / "tests/stored/v1-cells/branched.json", 1)]
)
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.long
def test_a_blend_with_hysteresis_and_a_fitted_cell_under_sanitizers(m50, tmp_path, path, cells):
    options = ["--cell", path, "--mesh=4,2,4,5", "--limit-period=20", "--cells", cells, "--prefix=pack"]
    assert "pack.h" in cli_json("export", *options, "--out", tmp_path)["files"]
    run("make", "CC=gcc", f"CFLAGS=-Werror {' '.join(SANITIZED)}", cwd=tmp_path)
    rows = eventful(m50, cells, 60)
    host = estimates(Estimator(load_cell(path), mesh=Mesh(4, 2, 4, 5), limit_period_s=20), rows)
    ours = replayed(tmp_path, rows)
    assert [row["flags"].split() for row in ours] == [e.flags for e in host]
    for key in ("soc", "voltage_v", "charge_limit_a"):
        np.testing.assert_allclose([float(row[key]) for row in ours], [getattr(e, key) for e in host], atol=1e-6)
    if cells == 3:  # the stored string is of this cell, on another mesh
        boot, unread = firmware_of(tmp_path, "pack", SANITIZED), [(0, 2, 0, *["nan"] * 3)]
        saved = stored("flash-1/string_of_3.bin.gz")
        for _ in ("from the release", "from this export's record"):
            result, (estimate,), sealed = boot(saved, unread)
            assert result == CARRIED_OVER
            assert_carries_on(estimate, RELEASED_STRING)
            saved = sealed[:999]
        assert boot(sealed[:99])[0] == NOTHING_SAVED
        assert_wrong_stamps_are_undone(boot, saved)


def assert_wrong_stamps_are_undone(boot, saved):
    """A string's cells start again from their records. Without voltages, SOC shows just the charge that is counted."""
    clean = [(t, 0, -2, *["nan"] * 3) for t in range(1000, 1200, 10)]
    leap = [*clean[:12], (9000, 0, -20, *["nan"] * 3), *clean[12:]]
    backlog = [*clean[:15], *clean[3:]]
    expected = boot(saved, clean)[1]
    assert (expected[0]["soc"] - expected[-1]["soc"]).min() > 0.01
    for samples in (leap, backlog):
        taken = boot(saved, samples)[1]
        assert len(taken) > len(clean)
        assert_carries_on(taken[-1], {key: expected[-1][key] for key in ("soc", "soh", "offset_a", "flags")})


def test_it_overwrites_no_other_project(tmp_path):
    (tmp_path / "Makefile").write_text("mine")
    assert "no earlier export" in cli("export", "--out", tmp_path, "--mesh=3,2,3,3", status=2).stderr
    assert (tmp_path / "Makefile").read_text() == "mine"
    assert "--prefix" in cli("export", "--out", tmp_path, "--prefix=a b", status=2).stderr


def test_a_sum_of_groups_in_parallel_is_exported_as_the_daemon_has_it(m50, tmp_path):
    cli("export", "--cell", "lg-m50", "--parallel", 3, "--series", 14, "--out", tmp_path)
    run("make", "CC=gcc", "CFLAGS=-O0 -Werror", cwd=tmp_path)
    extremes = {"cell_voltage_min_v": 3.74, "cell_voltage_max_v": 3.85}
    extremes |= {"cell_temperature_min_c": 8, "cell_temperature_max_c": 14}
    samples = [{"time_s": 0, "current_a": -3, "voltage_v": 53.2}]
    samples += [{"time_s": t, "current_a": -3, "voltage_v": 53.1} | extremes for t in (10, 20)]
    lines = [samples[-1], *([sample.get(key, "") for key in samples[-1]] for sample in samples)]
    rows = csv.DictReader(io.StringIO(run(tmp_path / "replay", input="\n".join(",".join(map(str, x)) for x in lines))))
    estimator = Estimator(m50, parallel=3, series=14)
    for row, sample in zip(rows, samples, strict=True):
        expected = estimator.step(**sample).as_dict()
        for key, value in expected.items():
            assert type(value) is not float or float(row[key]) == pytest.approx(value, rel=1e-5, abs=1e-8), key
    assert expected["imbalance"] > 0.05
    assert expected["capacity_ah"] == pytest.approx(3 * m50.capacity_ah * (1 - expected["imbalance"]))
    assert "not both" in cli("export", "--cells=4", "--series=4", "--out", tmp_path, status=2).stderr
