"""What people see on a terminal: summaries on stdout, progress on stderr."""

from __future__ import annotations

import json
import logging
import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from p2d_bms.cli.logs import printable

if TYPE_CHECKING:
    from p2d_bms.live.blocks import Estimates

log = logging.getLogger(__name__)

Facts = list[tuple[str, str]]

_PLAIN_PROGRESS_S = 5.0  # the interval between lines of progress when stderr is not a terminal


def print_result(as_json: bool | None, summary: dict[str, Any], facts: Facts) -> None:
    if as_json:
        print(json.dumps(summary, allow_nan=False))
        return
    width = max(len(name) for name, _ in facts)
    room = max(shutil.get_terminal_size().columns - width - 2, 30) if sys.stdout.isatty() else sys.maxsize
    for name, value in facts:
        lines = textwrap.wrap(printable(value), room, break_long_words=False, break_on_hyphens=False)
        print(printable(f"{name:<{width}}  ") + f"\n{'':{width}}  ".join(lines))


def print_table(heading: list[str], rows: list[list[str]]) -> None:
    """Print a table, with the first and last columns aligned left as text, and the others aligned right as numbers."""
    widths = [max(map(len, column)) for column in zip(heading, *rows, strict=True)]
    for first, *numbers, last in (heading, *rows):
        middle = (cell.rjust(width) for cell, width in zip(numbers, widths[1:], strict=False))
        print(printable("  ".join([first.ljust(widths[0]), *middle, last])).rstrip())


def counted(counts: dict[str, int]) -> str:
    return ", ".join(f"{name} ({count})" for name, count in counts.items()) or "none"


@contextmanager
def progress(
    label: str, total: int, *, show_estimates: bool = False, quiet: bool = False
) -> Iterator[Callable[..., None]]:
    """Yield a function to call as items are done. Off a terminal, a long run prints a line now and then."""
    is_drawn = not quiet and sys.stderr is not None and sys.stderr.isatty()
    latest: list[dict[str, Any]] = []
    period_s = 1.0 if show_estimates else _PLAIN_PROGRESS_S
    done, next_line = 0, time.monotonic() + period_s

    def advance(count: int = 1, estimates: Estimates | None = None) -> None:
        nonlocal done, next_line
        done += count
        if show_estimates and estimates:
            latest[:] = [estimates.row(-1)]
        if not (is_drawn or quiet) and time.monotonic() >= next_line:
            next_line = time.monotonic() + period_s
            now = "".join(f"  {e['voltage_v']:.3f} V  SOC {e['soc']:.3f}  {e['temperature_c']:.1f} °C" for e in latest)
            log.info("%s: %.0f%%%s", label, 100 * done / total, now)

    if not is_drawn:
        yield advance
        return

    # These are slow to import, and most runs draw nothing.
    from rich.console import Console, Group
    from rich.live import Live
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    from p2d_bms.cli.estimates import estimate_table

    console = Console(stderr=True)
    bar = Progress(
        TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    )
    task = bar.add_task(printable(label), total=total)

    def view() -> Group:
        bar.update(task, completed=done)
        return Group(*(estimate_table(latest, console.width, console.height - 2) if latest else []), bar)

    with Live(console=console, get_renderable=view, transient=True, refresh_per_second=10, redirect_stdout=False):
        yield advance
