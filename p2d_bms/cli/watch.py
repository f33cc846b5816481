"""`p2d-bms watch`"""

from __future__ import annotations

import json
import logging
import math
import signal
import sys
import time
from argparse import Namespace
from contextlib import suppress
from typing import Any

from p2d_bms.cli import options
from p2d_bms.daemon.board import GONE_S
from p2d_bms.daemon.client import Client
from p2d_bms.daemon.protocol import read_id
from p2d_bms.errors import InputError, number

log = logging.getLogger(__name__)

_REFRESH_S = 0.2
_DUMB_REFRESH_S = 5.0  # a terminal that cannot move its cursor gets the screen again, below the last
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP)


class _Feed:
    """The daemon's messages until enough estimates have come, and whether the daemon is there."""

    def __init__(self, client: Client, count: int | None) -> None:
        self.client, self._heard_at = client, time.monotonic()
        self.estimates_left = math.inf if count is None else count
        self.connected: bool | None = None

    def receive(self) -> tuple[str, dict[str, Any]]:
        """Return the next message's kind and content, or an empty kind if none comes soon."""
        received = self.client.receive(_REFRESH_S / 2)
        if received:
            self._heard_at, self.connected = time.monotonic(), True
            self.estimates_left -= received[0] == "estimate"
        elif time.monotonic() - self._heard_at > GONE_S:
            self.connected = False
        return received or ("", {})


def run(arguments: Namespace) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if arguments.count is not None:
        number("--count", arguments.count, 1, 1e18)
    endpoint = options.endpoints(arguments).estimates
    only_id = None if arguments.id is None else read_id({"id": arguments.id})
    if arguments.web is not None:
        _serve_page(arguments, endpoint, only_id)
        return
    with options.client(arguments, GONE_S) as client, suppress(KeyboardInterrupt):
        client.subscribe(only_id, heartbeats=True)
        feed = _Feed(client, arguments.count)
        if arguments.json or not sys.stdout.isatty():
            _print_json_lines(feed, endpoint)
        else:
            _show(feed, endpoint, only_id)


def _serve_page(arguments: Namespace, endpoint: str, only_id: str | None) -> None:
    from p2d_bms.web.follower import Follower
    from p2d_bms.web.server import PageServer

    if others := options.typed(arguments, "count", "json"):
        raise InputError(f"--web serves a page until it is stopped, and does not go with {others}")
    address = options.address("--web", arguments.web, lowest_port=0)
    with (
        suppress(KeyboardInterrupt),
        Follower(lambda: options.client(arguments, GONE_S), endpoint, only_id) as follower,
        PageServer(*address, follower) as page,
    ):
        print(f"The live page is at {page.url}", flush=True)
        while True:
            time.sleep(_REFRESH_S)


def _print_json_lines(feed: _Feed, endpoint: str) -> None:
    """Print the estimates. Events, and the daemon's coming and going, are logged."""
    while feed.estimates_left:
        was_connected = feed.connected
        kind, message = feed.receive()
        if feed.connected and not was_connected:
            log.info("connected to %s", endpoint)
        elif feed.connected != was_connected:
            log.warning("no daemon at %s; waiting for one", endpoint)
        if kind == "estimate":
            print(json.dumps(message), flush=True)
        elif kind == "event":
            log.warning("%s: %s: %s", message["id"], message["kind"], message["message"])


def _show(feed: _Feed, endpoint: str, only_id: str | None) -> None:
    """Keep the screen up to date until `q`, a signal or the last estimate, and then leave a copy of it."""
    from rich.console import Console, Group
    from rich.live import Live

    from p2d_bms.cli.terminal import keyboard
    from p2d_bms.cli.watch_screen import Screen

    # A signal is only noted, so that none can interrupt the restoring of the terminal.
    signals: set[int] = set()
    for each in _SIGNALS:
        signal.signal(each, lambda caught, _: signals.add(caught))
    console, screen = Console(), Screen(endpoint, only_id)

    def view(quit_key: str | None) -> Group:
        return Group(*screen.lines(console, time.monotonic(), feed.connected, quit_key))

    def follow() -> None:
        due = 0.0
        with keyboard() as keys, Live(console=console, screen=True, auto_refresh=False) as live:
            while feed.estimates_left and not signals and not (keys and b"q" in keys()):
                screen.take(*feed.receive(), time.monotonic())
                if time.monotonic() >= due:
                    shown = view("q" if keys else "Ctrl-C")
                    if console.is_dumb_terminal:
                        console.print(shown)
                    else:
                        live.update(shown, refresh=True)
                    due = time.monotonic() + (_DUMB_REFRESH_S if console.is_dumb_terminal else _REFRESH_S)

    follow()
    while signals == {signal.SIGTSTP}:  # Ctrl-Z: the shell gets the terminal as it was, until we are continued
        signals.clear()
        handler = signal.signal(signal.SIGTSTP, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTSTP)
        signal.signal(signal.SIGTSTP, handler)
        feed.client.discard_waiting()
        follow()
    console.print(view(None))
