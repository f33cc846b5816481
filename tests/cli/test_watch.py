"""`watch` on a terminal: what its screen says, and that it leaves the terminal as it found it."""

import fcntl
import os
import pty
import re
import select
import signal
import struct
import subprocess
import sys
import termios
import time
from contextlib import contextmanager

import msgpack
import pytest
import zmq
from rich.cells import cell_len
from rich.console import Console

from p2d_bms.cli.watch_screen import Screen
from tests.cli.test_estimates import FLAGS, estimate
from tests.support import COMMAND, Daemon

ENTER_SCREEN, LEAVE_SCREEN, HIDE_CURSOR, SHOW_CURSOR = b"\x1b[?1049h", b"\x1b[?1049l", b"\x1b[?25l", b"\x1b[?25h"


def status(**ages):
    fields = {key: estimate("")[key] for key in ("time_s", "voltage_v", "soc", "soc_std", "temperature_c", "flags")}
    return {"ids": {name: fields | {"age_s": age_s} for name, age_s in ages.items()}, "waiting": {}}


def event(name, kind, message="something happened"):
    return {"id": name, "kind": kind, "message": message, "refused": False}


def shown(screen, now=0.0, connected=True, size=(80, 24)):
    width, height = size
    lines = [x.plain for x in screen.lines(Console(width=width, height=height), now, connected, "q")]
    assert len(lines) <= height
    assert all(cell_len(line) <= width and line.isprintable() for line in lines)
    return lines


def row(screen, name, now, connected=True):
    return next((line for line in shown(screen, now, connected) if line.startswith(f"{name} ")), None)


@pytest.fixture
def screen():
    return Screen("tcp://127.0.0.1:5556", None)


def test_events_have_times_and_repeats_are_counted(screen):
    screen.take("estimate", estimate("a"), 0)
    for k in range(20):
        screen.take("event", event(f"id{k}", "gap"), 0)
    for k in range(300):
        screen.take("event", event("a", "late", f"sample {k} came late"), 0)
    events = [line[10:] for line in shown(screen) if re.match(r"\d\d:\d\d:\d\d  \w+: ", line)]
    assert events == [
        "a: late ×300: sample 299 came late",
        *(f"id{k}: gap: something happened" for k in (19, 18, 17, 16)),
    ]
    assert "Latest events (16 more are not shown)" in shown(screen)


@pytest.mark.parametrize("size", [(80, 24), (80, 8), (40, 12), (5, 2), (200, 60)])
def test_a_crowded_screen_fits_any_terminal(screen, size):
    for k in range(100):
        name = f"[red]電池{k}" * 6
        screen.take("estimate", estimate(name, 96, FLAGS[: k % 6]), 0)
        screen.take("event", event(name, "invalid", "[/b] \x1b[2J\x07\r\n\u202e電" * 20), 0)
    text = "\n".join(shown(screen, size=size))
    if size[1] >= 24:
        assert all(x in text for x in ("100 ids", "[red]電", "invalid: [/b] ?[2J????電", "--id shows one", "q quits"))


def test_a_row_is_stale_by_its_age_or_by_the_daemons_word(screen):
    for now in (0, 60, 120):
        screen.take("estimate", estimate("slow"), now)
    for now in (1, 2, 119, 120):  # a pause does not become the usual interval
        screen.take("estimate", estimate("fast"), now)
    assert "STALE" not in row(screen, "fast", 124)
    assert "STALE 30 s" in row(screen, "fast", 150)
    assert "STALE" not in row(screen, "slow", 150)
    assert "STALE 10 min" in row(screen, "slow", 720)
    screen.take("event", event("fast", "silent"), 121)
    assert "STALE 1 s" in row(screen, "fast", 121)
    screen.take("estimate", estimate("fast"), 122)
    assert "STALE" not in row(screen, "fast", 122)
    assert "STALE" in row(screen, "fast", 122, connected=False)
    assert "NO DAEMON" in shown(screen, 122, connected=False)[0]


def test_the_status_adds_quiet_ids_and_drops_those_that_are_gone(screen):
    for name in ("kept", "dropped", "missed"):
        screen.take("estimate", estimate(name) | ({"time_s": 5.0} if name == "missed" else {}), 0)
    screen.take("status", status(quiet=7200, kept=1, missed=1), 50)  # the daemon has just restarted
    assert row(screen, "quiet", 50).split() == ["quiet", "STALE", "2", "h", "3.700", "100.0", "±25", "-20.0"]
    assert "STALE 50 s" in row(screen, "kept", 50)
    assert "1700000000.0" in row(screen, "missed", 50)
    assert row(screen, "dropped", 50) is None
    only = Screen("ipc://daemon", "kept")
    only.take("status", status(quiet=7200, kept=1), 50)
    assert (bool(row(only, "kept", 50)), row(only, "quiet", 50)) == (True, None)


class Terminal:
    """`watch` on a pseudo-terminal of 80 by 24, fed by a socket that publishes as a daemon does."""

    def __init__(self, process, master, slave, publisher):
        self.process, self.master, self.slave, self.publisher = process, master, slave, publisher
        self.output = b""

    def wait_for(self, text):
        start, deadline = len(self.output), time.monotonic() + 60
        while text not in self.output[start:]:
            assert time.monotonic() < deadline, self.output
            self.publisher.send_multipart([b"status/", msgpack.packb(status(quiet=7200))])
            if select.select([self.master], [], [], 0.05)[0]:
                self.output += os.read(self.master, 65536)

    def is_as_found(self):
        modes = termios.tcgetattr(self.slave)[3]
        pairs = (ENTER_SCREEN, LEAVE_SCREEN), (HIDE_CURSOR, SHOW_CURSOR)
        is_undone = all(self.output.rfind(undo) > self.output.rfind(do) >= 0 for do, undo in pairs)
        return bool(modes & termios.ECHO and modes & termios.ICANON and is_undone)

    def finish(self):
        deadline = time.monotonic() + 60
        while (is_running := self.process.poll() is None) | bool(
            ready := select.select([self.master], [], [], 0.02)[0]
        ):
            assert not is_running or time.monotonic() < deadline, self.output
            self.output += os.read(self.master, 65536) if ready else b""
        return self.process.returncode


@contextmanager
def watching(*options, stdin=None):
    master, slave = pty.openpty()
    fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    env = {name: x for name, x in os.environ.items() if name not in ("COLUMNS", "LINES")} | {"TERM": "xterm"}
    with Daemon.folder() as folder, zmq.Context() as context, context.socket(zmq.PUB) as publisher:
        publisher.linger = 0
        publisher.bind(f"ipc://{folder}/estimates")
        command = [*COMMAND, "watch", f"--estimates=ipc://{folder}/estimates", *options]
        streams = {"stdin": slave if stdin is None else stdin, "stdout": slave, "stderr": slave}
        process = subprocess.Popen(command, env=env, process_group=0, **streams)
        try:
            terminal = Terminal(process, master, slave, publisher)
            terminal.wait_for(b"STALE 2 h")
            yield terminal
        finally:
            process.kill()
            process.wait()
            os.close(master)
            os.close(slave)


def test_q_quits_after_a_suspension_and_leaves_the_table():
    with watching() as terminal:
        assert not termios.tcgetattr(terminal.slave)[3] & termios.ECHO
        terminal.process.send_signal(signal.SIGTSTP)
        terminal.wait_for(LEAVE_SCREEN)
        assert os.WIFSTOPPED(os.waitpid(terminal.process.pid, os.WUNTRACED)[1])
        assert termios.tcgetattr(terminal.slave)[3] & termios.ECHO
        terminal.process.send_signal(signal.SIGCONT)
        terminal.wait_for(b"q quits")
        os.write(terminal.master, b"q")
        assert terminal.finish() == 0
        assert terminal.is_as_found()
        assert b"STALE 2 h" in terminal.output.rpartition(LEAVE_SCREEN)[2]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT])
def test_a_signal_restores_the_terminal(how):
    with watching() as terminal:
        terminal.process.send_signal(how)
        assert terminal.finish() == 0
        assert terminal.is_as_found()


def test_it_counts_estimates_without_a_keyboard():
    with watching("--count=1", stdin=subprocess.DEVNULL) as terminal:
        assert b"Ctrl-C quits" in terminal.output
        terminal.publisher.send_multipart([b"estimate/a/", msgpack.packb(estimate("a"))])
        assert terminal.finish() == 0
        assert terminal.is_as_found()
        assert b"-1234.5" in terminal.output


def test_commands_that_draw_nothing_do_not_import_rich():
    script = "import sys; from p2d_bms.cli import display, replay, status, watch; assert 'rich' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
