"""Text that is safe to lay out on a terminal, and the keys that are pressed on one."""

from __future__ import annotations

import errno
import os
import select
import sys
import termios
import tty
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rich.cells import cell_len, set_cell_size

# Control codes, marks of direction and other invisible characters, surrogates, and separators of lines and paragraphs.
_UNSAFE = ("Cc", "Cf", "Cs", "Zl", "Zp")


def one_line(text: str) -> str:
    """Replace each character that could move the cursor, reorder the line or hide in it."""
    return text if text.isprintable() else "".join("?" if unicodedata.category(x) in _UNSAFE else x for x in text)


def shortened(text: str, width: int) -> str:
    """Cut out the middle of a text that takes more than `width` columns. Some characters take two."""
    if cell_len(text) <= width:
        return text
    head = set_cell_size(text, (width - 1) // 2).rstrip()
    room = width - 1 - cell_len(head)
    return f"{head}…" + next(text[k:] for k in range(len(text) + 1) if cell_len(text[k:]) <= room)


def _has_keyboard() -> bool:
    """A job in the background, as under `timeout`, would be stopped for touching its terminal."""
    if sys.stdin is None or not sys.stdin.isatty():
        return False
    try:
        return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    except OSError as error:
        return error.errno == errno.ENOTTY  # not our controlling terminal, so there is no job control


@contextmanager
def keyboard() -> Iterator[Callable[[], bytes] | None]:
    """Yield a function that returns the keys pressed since its last call, or None if stdin is not a keyboard.

    Keys are neither echoed nor held until Enter. Ctrl-C still sends its signal.
    """
    if not _has_keyboard():
        yield None
        return
    stdin = sys.stdin.fileno()
    before = termios.tcgetattr(stdin)
    try:
        tty.setcbreak(stdin, termios.TCSANOW)
        yield lambda: os.read(stdin, 1024) if select.select([stdin], [], [], 0)[0] else b""
    finally:
        with suppress(termios.error):  # the terminal has been closed
            termios.tcsetattr(stdin, termios.TCSAFLUSH, before)
