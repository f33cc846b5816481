"""What a fleet has learned outlasts missing files, wrong options, upgrades and other runs."""

import shutil
import threading

import pytest

from p2d_bms.cli import replay_unit
from p2d_bms.fleet import vehicle
from p2d_bms.fleet.ledger import Ledger
from tests.fleet.nights import OPTIONS, ROWS, night, results, run, write_day
from tests.support import ROOT


class Van:
    def __init__(self, folder):
        self.logs, self.out, self._clean = folder / "logs/van", folder / "out", folder / "clean"
        self.ledger = Ledger(self.out, "van")

    def arrive(self, *days, current_a=-2.0):
        for day in days:
            (self.logs / f"{day}.csv").unlink(missing_ok=True)
            for folder in (self.logs, self._clean / "van"):
                write_day(folder / f"{day}.csv", day, current_a)

    def delete(self, *days):
        for day in days:
            (self.logs / f"{day}.csv").unlink()

    def night(self, *options, status=0):
        return night(self.logs.parent, self.out, *options, status=status)

    def clean(self):
        """Return the results of one run over every log that has ever arrived."""
        night(self._clean / "van", self._clean / "out")
        return results(self._clean / "out")


@pytest.fixture
def van(tmp_path):
    """Six days have been replayed."""
    van = Van(tmp_path)
    van.arrive(*range(6))
    van.night()
    return van


@pytest.mark.parametrize(("day", "fault"), [(2, "dangling"), (5, "garbled"), (6, "absent")])
def test_old_logs_are_deleted_and_a_later_one_cannot_be_reached_for_a_night(van, day, fault):
    van.arrive(*range(6, 11))
    van.delete(0, 1, day)
    if fault == "dangling":
        (van.logs / f"{day}.csv").symlink_to("unmounted")
    elif fault == "garbled":
        (van.logs / f"{day}.csv").write_text("not a log")
    row = van.night(status=0 if fault == "absent" else 2).vehicles[0]
    assert (row["samples"], row["failed_logs"]) == (ROWS * (11 - (day == 6)), fault != "absent")
    van.arrive(day)
    van.night()
    assert results(van.out) == van.clean()


def test_a_change_waits_for_a_later_log_that_is_away(van):
    van.delete(0, 1, 2, 5)
    van.arrive(4, current_a=-1.0)
    van.arrive(*range(6, 10))
    assert "4.csv (changed)" in van.night().said
    van.arrive(5)
    assert "not replayed" not in van.night().said
    assert results(van.out) == van.clean()


def test_a_late_log_or_a_lost_result_does_not_cost_the_history_of_deleted_logs(van):
    before = van.night().vehicles
    van.delete(0, 2)
    write_day(van.logs / "late.csv", -1)
    (van.out / "van/1.csv.estimates.csv").unlink()
    done = van.night()
    assert done.vehicles == before
    assert "late.csv (came late)" in done.said
    assert "1.csv (the result is gone)" in done.said
    assert {"log": "late.csv", "samples": 0, "too_late": True, "vehicle": "van"} in done.logs


def test_a_log_that_vanishes_while_the_run_goes_back_costs_nothing(van, monkeypatch):
    def replay_and_delete(*arguments, replay=vehicle.replay_file):
        (van.logs / "4.csv").unlink(missing_ok=True)
        return replay(*arguments)

    before = van.night().vehicles[0]
    monkeypatch.setattr(vehicle, "replay_file", replay_and_delete)
    van.arrive(1, current_a=-1.0)
    row = van.night(status=2).vehicles[0]
    assert (row["samples"], row["soh_std"]) == (before["samples"], before["soh_std"])


def test_a_night_with_a_wrong_option_costs_nothing(van):
    van.delete(0, 1, 2)
    assert "0.csv, 1.csv, 2.csv counted with another cell or other options" in van.night("--soc=0.5").said
    van.night()
    assert results(van.out) == van.clean()


def test_a_result_of_other_options_that_cannot_be_made_again_is_named(van):
    van.night("--soc=0.5")
    van.delete(*range(4))
    assert "0.csv, 1.csv, 2.csv and 1 more (the result is another run's)" in van.night().said


def test_a_damaged_index_has_a_spare_and_an_unreadable_one_stops_the_vehicle(van):
    van.delete(0, 1, 2)
    index = van.ledger.folder / "index"
    index.unlink(), index.mkdir()
    assert f"cannot read {index}" in van.night(status=2).said
    index.rmdir(), index.write_bytes(b"damaged")
    van.night()
    assert results(van.out) == van.clean()


def test_a_damaged_last_state_is_made_again_while_the_logs_are_there(van):
    for path in van.ledger.folder.glob("*.state"):
        path.write_bytes(b"damaged")
    van.night()
    van.delete(*range(6))
    van.arrive(6)
    van.night()
    assert results(van.out) == van.clean()


def test_a_renamed_log_with_a_clock_of_its_own_counts_once(tmp_path):
    for name, current_a in (("a.csv", -1.0), ("b.csv", -2.0)):
        logs = write_day(tmp_path / "van" / name, 0, current_a).parent
    night(logs, tmp_path / "out")
    (logs / "a.csv").rename(logs / "old.csv")
    assert night(logs, tmp_path / "out").vehicles[0]["samples"] == 2 * ROWS


def test_a_vehicle_keeps_its_history_while_its_folder_is_empty_and_when_a_namesake_comes(van):
    van.delete(*range(6))
    write_day(van.logs.parent / "depot/van/0.csv", 0)
    first = van.night().vehicles
    van.arrive(6)
    second = van.night().vehicles
    assert [sorted(row["samples"] for row in rows) for rows in (first, second)] == [[ROWS, 6 * ROWS], [ROWS, 7 * ROWS]]
    assert {row["vehicle"] for row in first} == {"van", "depot/van"}


def test_few_states_are_kept_however_long_logs_are_deleted(van):
    for day in range(6, 18):
        van.delete(day - 6)
        van.arrive(day)
        van.night()
    assert len(list(van.ledger.folder.glob("*.state"))) <= 3 + 8
    assert results(van.out) == van.clean()


def test_a_vehicle_that_another_run_has_locked_is_waited_for(van):
    van.arrive(6)
    before = results(van.out / "van")
    lock = van.ledger.locked("van", 0)
    lock.__enter__()
    assert "another run has been at work on van" in van.night("--timeout=0.1", status=2).said
    assert results(van.out / "van") == before
    threading.Timer(0.2, lock.__exit__, [None] * 3).start()
    assert van.night().resumed == 6
    assert results(van.out) == van.clean()


def test_after_an_upgrade_old_results_are_named_and_redo_makes_them_again(van, monkeypatch):
    monkeypatch.setattr(vehicle, "identity", lambda: "the next release")
    van.arrive(6)
    kept = van.night()
    assert (kept.resumed, kept.outdated, "--redo" in kept.said) == (6, 6, True)
    assert (van.night("--redo").resumed, van.night().outdated) == (0, 0)
    van.delete(0)
    redone = van.night("--redo")
    assert (redone.resumed, "(despite --redo)" in redone.said) == (4, True)
    assert results(van.out) == van.clean()


def test_without_by_folder_an_upgrade_redoes_the_results_and_a_missing_log_keeps_its_own(van, tmp_path, monkeypatch):
    command = "replay", van.logs / "0.csv", van.logs / "1.csv", *OPTIONS, "--out", tmp_path / "each"
    assert [run(*command, *more).resumed for more in ([], [], ["--redo"])] == [0, 2, 0]
    monkeypatch.setattr(replay_unit, "identity", lambda: "the next release")
    assert run(*command).resumed == 0
    van.delete(1)
    run(*command, status=2)
    assert len(results(tmp_path / "each")) == 2


@pytest.mark.parametrize("stored", ["fleet-1", "fleet-2"])
def test_the_stored_progress_of_each_format_is_resumed(tmp_path, stored):
    """The stored progress is of two simulated files that have been deleted. It must never be regenerated."""
    shutil.copytree(ROOT / "tests/stored" / stored, tmp_path / "out/.p2d-bms")
    (tmp_path / "van").mkdir()
    (tmp_path / "van/3.csv").write_text("time_s,current_a\n40,-5\n50,-5\n")
    command = "replay", tmp_path / "van", "--by-folder", "--cell=lg-m50", "--json", "--out", tmp_path / "out"
    assert run(*command, "--soc=0.5").vehicles[0]["samples"] == 2
    done = run(*command, "--soc=0.9")
    assert done.vehicles[0]["samples"] == 6
    assert done.logs[0]["end_soc"] == pytest.approx(0.9 - 5 * 50 / 3600 / 5.1532, abs=1e-5)


def test_results_of_the_released_progress_are_kept_until_redo(tmp_path):
    shutil.copytree(ROOT / "tests/stored/fleet-1", tmp_path / "out/.p2d-bms")
    for folder in ("van", "out/van"):
        (tmp_path / folder).mkdir()
    for name, rows in (("1.csv", "0,-5\n10,-5\n"), ("2.csv", "20,-5\n30,-5\n")):
        (tmp_path / "van" / name).write_text("time_s,current_a\n" + rows)
        (tmp_path / f"out/van/{name}.estimates.csv").write_text("old")
    command = (
        "replay",
        tmp_path / "van",
        "--by-folder",
        "--cell=lg-m50",
        "--soc=0.9",
        "--json",
        "--out",
        tmp_path / "out",
    )
    assert (run(*command).outdated, set(results(tmp_path / "out/van").values())) == (2, {b"old"})
    assert run(*command, "--redo").outdated == 0
    assert b"old" not in results(tmp_path / "out/van").values()
