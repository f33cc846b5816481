"""What the units go through inside the container. It runs there as a service of its own, and prints Markdown."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

import cantools

from p2d_bms.logs.bundled import shipped

DAEMON, BRIDGE = UNITS = "p2d-bms.service", "p2d-bms-can.service"
ADAPTER = Path("/run/adapter")
STATE_FRAME = cantools.database.load_file(shipped("service") / "p2d-bms.dbc").get_message_by_name("P2D_State")  # type: ignore[union-attr]


def output_of(*command: str) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def shown(unit: str, name: str) -> str:
    return output_of("systemctl", "show", "--value", "--property", name, unit)


def journal(unit: str) -> str:
    return output_of("journalctl", "--output=cat", "--unit", unit)


def wait_for(what: str, condition: Callable[[], object], seconds: float = 200) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        check(time.monotonic() < deadline, f"waited {seconds} s for {what}")
        time.sleep(0.5)


def check(condition: object, failure: str) -> None:
    if not condition:
        sys.exit(f"Failed: {failure}")


class Pack:
    """The simulated pack behind its adapter, and what it hears of the bridge."""

    def __init__(self) -> None:
        self._process = subprocess.Popen([sys.executable, "pack.py", ADAPTER, "300"], stdout=subprocess.PIPE)
        self._true_soc, self._last_valid = 0.0, (0.0, 0.0)
        threading.Thread(target=self._listen, daemon=True).start()
        wait_for("the adapter", ADAPTER.exists)
        ADAPTER.chmod(0o666)

    def _listen(self) -> None:
        for line in map(json.loads, self._process.stdout or ()):
            self._true_soc = line.get("soc", self._true_soc)
            if line.get("id") == STATE_FRAME.frame_id:
                values = STATE_FRAME.decode(bytes.fromhex(line["data"]))
                if values["Valid"]:
                    self._last_valid = time.monotonic(), values["Soc"] / 100 - self._true_soc

    def expect_estimates(self, event: str) -> None:
        wait_for("both units", lambda: all(shown(unit, "ActiveState") == "active" for unit in UNITS))
        since = time.monotonic() + 2  # later than an estimate from before the event could be sent
        wait_for("a valid estimate on the bus", lambda: self._last_valid[0] > since)
        check(abs(self._last_valid[1]) < 0.05, f"SOC is off by {self._last_valid[1]}")
        print(f"| {event} | Valid estimates are on the bus. SOC is off by {100 * self._last_valid[1]:.1f} % |")


def restarts() -> list[int]:
    return [int(shown(unit, "NRestarts")) for unit in UNITS]


def signal_both(number: int) -> None:
    """Signal the two main processes, and wait until systemd has started both again."""
    before = restarts()
    for unit in UNITS:
        os.kill(int(shown(unit, "MainPID")), number)
    wait_for("two restarts", lambda: all(now > then for now, then in zip(restarts(), before, strict=True)))


def sandbox(unit: str) -> dict[str, bool]:
    """Return which parts of the sandbox the kernel shows to be in force on the unit's main process."""
    process = Path("/proc", shown(unit, "MainPID"))
    status = dict(line.split(":\t", 1) for line in (process / "status").read_text().splitlines() if ":\t" in line)
    own_filters = int(Path("/proc/self/status").read_text().partition("Seccomp_filters:")[2].split()[0])
    mounts = {x[4]: x for x in map(str.split, (process / "mountinfo").read_text().splitlines())}
    return {
        "`DynamicUser`": int(status["Uid"].split()[0]) >= 61184,
        "No capabilities, `NoNewPrivileges`": int(status["CapBnd"], 16) == 0 and status["NoNewPrivs"] == "1",
        "Seccomp filters of its own": int(status["Seccomp_filters"]) > own_filters,
        "A read-only root": mounts["/"][5].startswith("ro"),
        "`PrivateTmp`, `ProtectHome`": "systemd-private" in mounts["/tmp"][3] and "inaccessible" in mounts["/home"][3],
        "`PrivateDevices`": (process / "root/dev").stat().st_dev != Path("/dev").stat().st_dev,
        "`ProtectProc`": "hidepid=invisible" in mounts["/proc"][-1],
        "`PrivateUsers`": (process / "ns/user").readlink() != Path("/proc/self/ns/user").readlink(),
        "`MemoryMax`": Path(f"/sys/fs/cgroup{shown(unit, 'ControlGroup')}/memory.max").exists(),
    }


def main() -> None:
    print(output_of("systemctl", "--version").splitlines()[0], "\n\n| Event | Result |\n|---|---|")
    pack = Pack()
    pack.expect_estimates("A boot with no cache and no state, and the adapter late")
    check(restarts()[0] == 0, "the daemon did not start at the first try")
    sandboxes, steady = [sandbox(unit) for unit in UNITS], restarts()
    time.sleep(35)
    check(restarts() == steady, "a unit that was well has been restarted")
    pack.expect_estimates("Longer than the watchdog's period, undisturbed")

    signal_both(signal.SIGSTOP)
    check(all("Watchdog timeout" in journal(unit) for unit in UNITS), "the watchdog was not the cause")
    pack.expect_estimates("Both processes are frozen, until the watchdog ends them")
    signal_both(signal.SIGKILL)
    pack.expect_estimates("Both are killed")

    output_of("systemctl", "stop", *UNITS)
    check(all(shown(unit, "Result") == "success" for unit in UNITS), "a unit did not stop cleanly")
    resumed = journal(DAEMON).count("resumed")
    output_of("systemctl", "start", *UNITS)
    pack.expect_estimates("Both are stopped and started")
    check(journal(DAEMON).count("resumed") > resumed, "the daemon did not resume from its checkpoint")

    command = Path(f"/proc/{shown(BRIDGE, 'MainPID')}/cmdline").read_text().split("\0")[:-1]
    output_of("systemctl", "stop", BRIDGE)
    output_of("systemd-run", "--unit=other-bridge", "--service-type=notify", *command)
    subprocess.run(["systemctl", "start", BRIDGE], check=False, capture_output=True)
    time.sleep(12)
    ended = [shown(BRIDGE, name) for name in ("ActiveState", "ExecMainStatus", "NRestarts")]
    check(ended == ["failed", "3", "0"], f"after a clash the bridge's state, status and restarts are {ended}")
    print("| Another bridge has its identifiers | The bridge's unit stays stopped |")

    print("\n| In force | Daemon | Bridge |\n|---|---|---|")
    for name in sandboxes[0]:
        print("|", " | ".join([name, *("Yes" if found[name] else "No" for found in sandboxes)]), "|")
    Path("/results/passed").touch()


if __name__ == "__main__":
    try:
        main()
    finally:
        Path("/results/journal.log").write_text(output_of("journalctl", "--output=short-monotonic"))
