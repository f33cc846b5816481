"""Whether a voltage responds to a current, as a battery's does to its own current and to no other."""

from __future__ import annotations

import numpy as np

RESPONDS = 0.5  # a response of at least this size shows that the current and the voltage are of one battery
_SPANS = (1, 3, 9)  # changes are taken over so many rows, since one signal may be stale or lag the other
_SIGNIFICANT = 3.5  # a correlation counts if it is this many times what chance gives


def response(current: np.ndarray, voltage: np.ndarray) -> float:
    """Return the correlation of the changes of two signals that share their rows, from -1 to 1.

    It is positive if the voltage rises with the current, and zero if either is constant or if chance would explain it.
    Units do not matter, and rows in which either is NaN are left out.
    """
    known = np.isfinite(current) & np.isfinite(voltage)
    current, voltage, best = current[known], voltage[known], 0.0
    for span in _SPANS:
        if len(current) <= 2 * span:
            break
        di, dv = (x[span:] - x[:-span] for x in (current, voltage))
        if min(np.ptp(di) - 1e-6 * np.abs(di).max(), np.ptp(dv) - 1e-6 * np.abs(dv).max()) <= 0:
            continue
        di, dv = di - di.mean(), dv - dv.mean()
        correlation = float(di @ dv / (np.linalg.norm(di) * np.linalg.norm(dv)))
        by_chance = np.sqrt(max(1 - correlation**2, 0) * span / len(di))
        if abs(correlation) > max(_SIGNIFICANT * by_chance, abs(best)):
            best = correlation
    return best
