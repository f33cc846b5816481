"""Shared by the benchmarks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def print_table(heading: Sequence[str], rows: Iterable[Sequence[object]], number_format: str = ".3g") -> None:
    print("| " + " | ".join(heading) + " |\n|" + "---|" * len(heading))
    for row in rows:
        print("| " + " | ".join(format(x, number_format) if isinstance(x, float) else str(x) for x in row) + " |")
    print(flush=True)
