"""Boots a Debian container with both units enabled, and prints what `scenario.py` finds in it. It needs root.

    python -m benchmarks.systemd_units FOLDER [MIRROR]

FOLDER keeps the base system and the Python packages, which only the first run downloads. The container has a network
of its own with nothing but loopback, and all that it writes is thrown away.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tests.can import bus

CHECKOUT = Path(__file__).parents[2]
RELEASE, PYTHON = "bookworm", "3.11"
PACKAGES = f"opt/p2d-bms/lib/python{PYTHON}/site-packages"
LIMIT_S = 900
# There need be no CAN device, so the bus is slcan on a pseudo-terminal. Nothing else of the units is changed.
ON_SLCAN = """[Service]
ExecStart=
ExecStart=/usr/bin/env p2d-bms can --dbc /etc/p2d-bms/bus.dbc --map /etc/p2d-bms/bus.toml --transmit \\
    --interface slcan --channel /run/adapter --bus-option sleep_after_open=0
"""
SCENARIO = """[Unit]
SuccessAction=poweroff
FailureAction=poweroff
[Service]
Type=exec
WorkingDirectory=/opt/scenario
ExecStart=/opt/p2d-bms/bin/python -u scenario.py
StandardOutput=file:/results/output.md
"""


def download(base: Path, mirror: list[str]) -> None:
    if not (base / "usr/bin/python3").exists():
        included = "--include=systemd,systemd-sysv,dbus,gcc,libc6-dev,python3"
        subprocess.run(["debootstrap", "--variant=minbase", included, RELEASE, base, *mirror], check=True, stdout=2)
    if not (base / PACKAGES / "can").exists():
        subprocess.run(["chroot", base, "/usr/bin/python3", "-m", "venv", "--without-pip", "/opt/p2d-bms"], check=True)
        target = "--target", str(base / PACKAGES), "--python-version", PYTHON, "--only-binary=:all:", "--no-compile"
        subprocess.run([sys.executable, "-m", "pip", "install", "-q", *target, f"{CHECKOUT}[can]"], check=True)


def install(root: Path) -> None:
    """Install the checkout as it is now, and the units as the docs say."""
    shutil.copytree(CHECKOUT / "p2d_bms", root / PACKAGES / "p2d_bms", dirs_exist_ok=True)
    shutil.copytree(CHECKOUT / "service", root / PACKAGES / "p2d_bms/service", dirs_exist_ok=True)
    units = "p2d-bms.service", "p2d-bms-can.service"
    files = {
        "opt/p2d-bms/bin/p2d-bms": "#!/opt/p2d-bms/bin/python\nimport p2d_bms.__main__\n",
        "opt/scenario/scenario.py": Path(__file__).with_name("scenario.py").read_text(),
        "opt/scenario/pack.py": Path(bus.__file__).read_text(),
        "etc/p2d-bms/p2d-bms.toml": (CHECKOUT / "service/p2d-bms.toml").read_text(),
        "etc/p2d-bms/bus.dbc": bus.DBC,
        "etc/p2d-bms/bus.toml": bus.MAP,
        "etc/systemd/system/p2d-bms-can.service.d/slcan.conf": ON_SLCAN,
        "etc/systemd/system/scenario.service": SCENARIO + "[Install]\nWantedBy=multi-user.target\n",
        **{f"etc/systemd/system/{unit}": (CHECKOUT / "service" / unit).read_text() for unit in units},
    }
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    (root / "opt/p2d-bms/bin/p2d-bms").chmod(0o755)
    subprocess.run(["chroot", root, "systemctl", "--quiet", "enable", *units, "scenario.service"], check=True)


@contextmanager
def own_cgroups() -> Iterator[list[Path]]:
    """Make a control group for the container, below this process's, in each hierarchy that systemd keeps track in."""
    own = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    top = Path("/sys/fs/cgroup")
    mounts = {"": top} if (top / "cgroup.procs").exists() else {"": top / "unified", "name=systemd": top / "systemd"}
    groups = [mount / own[name].lstrip("/") / f"p2d-bms-{os.getpid()}" for name, mount in mounts.items()]
    for group in groups:
        group.mkdir()
    try:
        yield groups
    finally:
        for group in groups:
            for folder, _, _ in os.walk(group, topdown=False):
                os.rmdir(folder)


def boot(root: Path, results: Path) -> None:
    """The host need not run systemd itself, so the container is not registered with it."""
    options = "--boot", "--private-network", "--register=no", "--keep-unit", "--link-journal=no", "--console=read-only"
    with own_cgroups() as groups, (results / "console.log").open("w") as console:

        def enter_groups() -> None:
            for group in groups:
                (group / "cgroup.procs").write_text("0")

        with subprocess.Popen(
            ["systemd-nspawn", *options, f"--directory={root}", f"--bind={results}:/results"],
            env=os.environ | {"SYSTEMD_NSPAWN_UNIFIED_HIERARCHY": "1"},
            preexec_fn=enter_groups,
            stdin=subprocess.DEVNULL,
            stdout=console,
            stderr=console,
        ) as container:
            try:
                container.wait(LIMIT_S)
            finally:
                container.terminate()  # which asks the container to power off


def main(folder: Path, mirror: list[str]) -> None:
    if os.geteuid() or not all(map(shutil.which, ("debootstrap", "systemd-nspawn"))):
        sys.exit("Run this as root. On Debian or Ubuntu it needs: apt-get install debootstrap systemd-container")
    base, results = folder / "root", folder / "results"
    download(base, mirror)
    shutil.rmtree(results, ignore_errors=True)
    results.mkdir()
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        root = Path(scratch, "root")
        subprocess.run(["cp", "--archive", "--reflink=auto", base, root], check=True)
        install(root)
        boot(root, results)
    if (results / "output.md").exists():
        print((results / "output.md").read_text())
    if not (results / "passed").exists():
        sys.exit(f"The scenario did not pass. The console and the journal are in {results}")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
