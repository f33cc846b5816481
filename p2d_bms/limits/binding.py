"""A string's limit in one direction, from a search of only those cells that can set it.

Each cell keeps the result of its last search, with the conditions that it was in. How far those have changed since says
how much lower its limit may be now. The cell that set the last limit is searched first, and then each whose limit may
be lower than the lowest that has been found.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.limits.current_limits import Limit, Slopes
from p2d_bms.limits.margins import MARGINS

_TOLERANCE = 0.003  # a cell is not searched for the chance that its limit is lower by only this fraction
_MAX_DOUBT = 0.1  # a cell whose limit may have changed by this fraction is searched, even if it can't bind
_ALIKE = 0.1  # a limit that has the same bound as the string's, and is within this fraction of it, moves with it
_UNLIKE_SHARE = 0.15  # but for this share of what they have in common
_MAX_STEP = 0.5  # a larger change of the logarithm of the string's limit counts as this much
_PER_SECOND = 2e-4  # the doubt that time alone adds
# While every cell could take this much more than the rated current, only the voltage at that current needs a search.
# It stands until the conditions have changed by the second, or for so many seconds.
_RATED_ROOM, _RATED_DOUBT, _RATED_S = 0.05, 0.012, 5.0


class Conditions(NamedTuple):
    """What a cell's limit depends on, each scaled so that the limit's logarithm changes by no more than it does."""

    headroom: Array
    soc: Array
    temperature: Array
    resistance: Array


class Searched(NamedTuple):
    """One cell's last search."""

    unrated_a: Array
    level: Array  # the string's at that time
    time_s: Array
    own: Conditions  # as distances from the string's mean
    common: Conditions  # that mean


class Binding(NamedTuple):
    """What is kept for the whole string."""

    cell: Array  # that set the last limit
    level: Array  # the sum of the changes of the logarithm of that limit
    slopes: Slopes


def blank() -> tuple[Searched, Binding]:
    conditions = Conditions(0.0, 0.0, 0.0, 0.0)
    return Searched(0.0, 0.0, 0.0, conditions, conditions), Binding(0.0, 0.0, Slopes(np.zeros(MARGINS), 0.0))


class _Progress(NamedTuple):
    cell: Array  # to search next, or -1
    is_done: Array  # for each cell
    limits: Limit
    binding: Binding
    first: Limit  # that was found
    change_v: Array  # of that cell's voltage, since its last search


def string_limits(
    search: Callable[[Array, Array, Slopes], tuple[Limit, Slopes]],
    old: Limit,
    searched: Searched,
    binding: Binding,
    conditions: Conditions,
    time_s: Array,
    rated_a: Array,
    is_left_out: Array,
) -> tuple[Limit, Searched, Binding]:
    """`search` takes a cell's place, a guess of its limit and the known slopes. All else but `binding` is by cell."""
    place, is_new = jnp.arange(len(old.amperes), dtype=float), searched.common.headroom == 0
    common = Conditions(*(x.mean() * jnp.ones_like(x) for x in conditions))
    own = Conditions(*(x - mean for x, mean in zip(conditions, common, strict=True)))
    by_own, by_common = (
        sum(jnp.abs(x - was) for x, was in zip(*pair, strict=True))
        for pair in ((own, searched.own), (common, searched.common))
    )
    by_own += _PER_SECOND * jnp.abs(time_s - searched.time_s)
    is_outdated = is_new | ~(by_own + by_common < _MAX_DOUBT)

    def expected(p: _Progress) -> tuple[Array, Array]:
        """Return each cell's likely limit and the lowest that it may have, were it not for the rated current."""
        risen = p.binding.level - searched.level
        moved_a = searched.unrated_a * jnp.exp(risen)
        is_alike = (
            (old.bound == p.first.bound) & (jnp.abs(risen) < _ALIKE) & (moved_a < (1 + _ALIKE) * p.first.unrated_a)
        )
        fall = jnp.where(is_alike, _UNLIKE_SHARE * (by_common + jnp.abs(risen)), by_common + jnp.maximum(-risen, 0.0))
        likely_a = jnp.where(is_alike, moved_a, searched.unrated_a)
        return likely_a, likely_a * jnp.exp(-by_own - fall)

    def turn(p: _Progress) -> _Progress:
        k, is_it, is_first = p.cell.astype(jnp.int32), place == p.cell, ~p.is_done.any()
        guess_a = jnp.where(is_first, searched.unrated_a, expected(p)[0])[k]
        limit, slopes = search(k, jnp.where(is_new[k], p.first.unrated_a, guess_a), p.binding.slopes)
        change = jnp.where(guess_a * limit.unrated_a > 0, jnp.log(limit.unrated_a / guess_a), 0.0)
        binding = p.binding._replace(level=p.binding.level + jnp.clip(change, -_MAX_STEP, _MAX_STEP), slopes=slopes)
        firsts = select(is_first, (binding, limit, limit.voltage_v - old.voltage_v[k]), p[3:])
        limits = Limit(*(jnp.where(is_it, new, x) for new, x in zip(limit, p.limits, strict=True)))
        p = _Progress(p.cell, p.is_done | is_it, limits, *firsts)

        lowest_a = jnp.where(p.is_done | is_left_out, jnp.inf, jnp.where(is_outdated, -1.0, expected(p)[1]))
        found_a = jnp.where(p.is_done, limits.amperes, jnp.inf).min()
        return p._replace(cell=jnp.where(lowest_a.min() < (1 - _TOLERANCE) * found_a, lowest_a.argmin() * 1.0, -1.0))

    def search_anew() -> tuple[Limit, Searched, Binding]:
        start = _Progress(binding.cell, place < 0, old, binding, Limit(0.0, 0.0, 0.0, 0.0), 0.0)
        end = jax.lax.while_loop(lambda p: p.cell >= 0, turn, start)

        found = jnp.where(end.is_done, end.limits.unrated_a, jnp.inf)
        likely_a = jnp.maximum(expected(end)[0], found.min())
        voltage_v = old.voltage_v + (old.bound == end.first.bound) * end.change_v
        likely = Limit(jnp.minimum(likely_a, rated_a), voltage_v, old.bound, likely_a)
        limits = Limit(*(jnp.where(end.is_done, *pair) for pair in zip(end.limits, likely, strict=True)))
        now = Searched(end.limits.unrated_a, end.binding.level, time_s, own, common)
        kept = jax.tree.map(lambda new, was: jnp.where(end.is_done, new, was), now, searched)
        # The slopes are the binding cell's, so another that takes its place must find its own.
        cell, slopes = found.argmin() * 1.0, end.binding.slopes
        return (
            limits,
            kept,
            Binding(cell, end.binding.level, slopes._replace(life=slopes.life * (cell == binding.cell))),
        )

    doubt, is_binding = by_own + by_common, place == binding.cell
    is_recent = (doubt < _RATED_DOUBT) & (jnp.abs(time_s - searched.time_s) < _RATED_S)
    has_room = (old.amperes == rated_a) & (searched.unrated_a * jnp.exp(-doubt - _RATED_ROOM) > rated_a)
    stands = (is_left_out | (has_room & ~is_outdated & (is_recent | ~is_binding))).all()
    return jax.lax.cond(stands, lambda: (old, searched, binding), search_anew)
