"""A progress bar for the long calls of the Python API. The command line draws its own."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUICK_S = 1.0  # unless a bar is asked for, work that ends sooner than this shows none


def _is_watched() -> bool:
    """Whether standard error leads to a terminal or to a Jupyter notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(wanted: bool | None, label: str, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Yield a function to call with each number of units done. With None, the bar shows only where it is watched."""
    if not (_is_watched() if wanted is None else wanted):
        yield lambda count: None
        return
    from tqdm import tqdm

    delay_s = 0.0 if wanted else _QUICK_S
    with tqdm(desc=label, total=total, unit=f" {unit}", delay=delay_s, miniters=1) as bar:
        yield bar.update
