"""Dates and times of day that are written as one number, such as 20250507100000 or 507100000."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2d_bms.constants import DAY

_YEAR_2000 = np.datetime64("2000-01-01")
_MIN_CARRIES = 2  # so many steps must become regular when they are read as a clock's
_MIN_SECONDS = 25  # else so many different values of the last two digits must all be below 60


class Form(NamedTuple):
    name: str
    least: float
    most: float
    scale: float = 1.0  # this and `shift` make the number one of the form yyyymmddhhmmss, in which a part may be zero
    shift: float = 0.0

    @property
    def has_year(self) -> bool:
        return self.name.startswith("yy")


_FORMS = (
    Form("yyyymmddhhmmss", 1.97e13, 2.1e13),
    Form("yyyymmddhhmmssfff", 1.97e16, 2.1e16, 1e-3),
    Form("yyyymmddhhmm", 1.97e11, 2.1e11, 100.0),
    Form("yymmddhhmmss", 1e10, 7e11, shift=2e13),
    Form("mmddhhmmss", 1.01e8, 1.232e9),
    Form("hhmmss", 0.0, 2.4e5, shift=1.01e8),
)


class Unpacker:
    """Gives seconds for one column's numbers, run after run: since 2000 if they have a year. NaN is no valid date."""

    def __init__(self, form: Form) -> None:
        self._form = form
        self._month, self._years, self._leap_years = 0, 0, set[int]()

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        form = self._form
        valid = (numbers >= form.least) & (numbers < form.most)
        packed = np.where(valid, numbers, form.least) * form.scale + form.shift
        rest, seconds = np.divmod(packed, 100)
        year, month, day, hour, minute = (
            rest.astype(np.int64) // 100**k % (10**4 if k == 4 else 100) for k in (4, 3, 2, 1, 0)
        )
        valid &= (month >= 1) & (month <= 12) & (day >= 1) & (hour < 24) & (minute < 60) & (seconds < 60.01)
        first, following = (
            ((year + (not form.has_year) * 2000 - 1970) * 12 + month - 1 + k).astype("M8[M]").astype("M8[D]")
            for k in (0, 1)
        )
        valid &= day <= (following - first).astype(int)
        days = (first - _YEAR_2000).astype(int) + day - 1
        if not form.has_year and valid.any():
            days[valid] = self._without_a_year(days[valid], month[valid], day[valid])
        return np.where(valid, days * DAY + hour * 3600 + minute * 60 + seconds, np.nan)

    def _without_a_year(self, days: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
        """Count on past New Year, and take a year for a leap year only if it has 29 February. `days` are of 2000."""
        steps = np.diff(month, prepend=self._month or month[0])
        years = self._years + np.cumsum((steps < -6).astype(int) - (steps > 6))
        self._month, self._years = month[-1], years[-1]
        self._leap_years.update(years[(month == 2) & (day == 29)].tolist())
        leap_days = sum(
            ((years > x) | ((years == x) & (month > 2)) for x in self._leap_years), np.zeros(len(days), int)
        )
        return days - (month > 2) + 365 * years + leap_days


def form_of(numbers: np.ndarray) -> Form | None:
    """Return the form in which a log's first stamps are packed, or None if they are plain numbers.

    A short form could be a count of seconds, so it needs evidence: a count does not jump from 59 to 100.
    """
    numbers = numbers[np.isfinite(numbers)]
    found: list[tuple[int, int, Form]] = []
    for form in _FORMS if len(numbers) > 1 else ():
        seconds = Unpacker(form)(numbers)
        if np.isnan(seconds).sum() > len(numbers) // 100:
            continue
        gained = _regular_steps(seconds) - _regular_steps(numbers)
        skips = len(np.unique(numbers % 100 // 1)) >= _MIN_SECONDS and len(np.unique(numbers // 100)) > 3
        if form.least > 1e13 or gained >= _MIN_CARRIES or skips or (form.has_year and len(numbers) >= 10):
            found.append((-gained, len(found), form))
    return min(found)[2] if found else None


def _regular_steps(times: np.ndarray) -> int:
    steps = np.abs(np.diff(times))
    steps = steps[steps > 0]
    return int((np.abs(steps / np.median(steps) - 1) < 0.3).sum()) if len(steps) else 0


def days_s(numbers: np.ndarray) -> np.ndarray:
    """Return seconds since 2000 for dates of the form yyyymmdd."""
    return Unpacker(_FORMS[0])(numbers * 1e6)
