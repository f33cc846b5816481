"""A bracketing search for the largest value at which several margins all stay positive, in few costly trials."""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jnp, select

_STRADDLE = 0.012  # each trial aims this fraction past the predicted edge, to close the bracket from the other side
_BRACKET = 0.04  # the search ends once the bracket is narrower than this fraction of its lower end
_MAX_TRIALS = 20


class Trial(NamedTuple):
    x: Array
    margins: Array
    extra: Array  # a further result of the trial, whose value at the edge is wanted


class Search(NamedTuple):
    x: Array  # the value to try next
    trials: Array
    last: Trial
    good: Trial  # the largest trial whose margins all held; its x is 0 until there is one
    bad: Trial  # the smallest trial in which a margin failed; its x is infinite until there is one
    done: Array


def start(guess: Array, least: Array, most: Array, margins: int) -> Search:
    blank = Trial(0.0, jnp.zeros(margins), 0.0)
    x = jnp.minimum(jnp.maximum(guess * (1 - _STRADDLE), least), most)
    return Search(x, 0, blank, blank, blank._replace(x=jnp.inf), jnp.bool_(False))


def slopes(a: Trial, b: Trial) -> Array:
    return (b.margins - a.margins) / (b.x - a.x)


def edges(trial: Trial, slopes: Array) -> Array:
    """Return where each margin reaches zero, if it falls from this trial with its slope."""
    return jnp.where(slopes < 0, trial.x - trial.margins / slopes, jnp.inf)


def record(search: Search, trial: Trial, least: Array, most: Array, known_slopes: Array = 0.0) -> Search:
    """`known_slopes` are those of a similar search, which serve until this one has a secant of its own."""
    held = trial.margins.min() >= 0
    good, bad = select(held, (trial, search.bad), (search.good, trial))
    side = jnp.where(held, 1.0, -1.0)
    predicted = edges(trial, jnp.where(search.trials == 0, known_slopes, slopes(search.last, trial))).min()
    predicted = jnp.where((search.trials == 0) & jnp.isinf(predicted), trial.x * (1 + side * _STRADDLE), predicted)
    x = predicted * (1 + side * _STRADDLE)
    # Bisect if the secant leaves the bracket. After the first few trials bisect every other time, since the secant
    # converges slowly near a knee.
    blind = jnp.where(jnp.isinf(bad.x), 8 * good.x, jnp.where(good.x == 0, bad.x / 8, jnp.sqrt(good.x * bad.x)))
    trusted = (x > good.x) & (x < bad.x) & ((search.trials < 3) | (search.trials % 2 == 0))
    x = jnp.minimum(jnp.maximum(jnp.where(trusted, x, blind), least), most)
    done = closed(good, bad, least, most) | (search.trials + 1 >= _MAX_TRIALS)
    return Search(x, search.trials + 1, trial, good, bad, done)


def closed(good: Trial, bad: Trial, least: Array, most: Array) -> Array:
    return (good.x >= most) | (bad.x <= least) | (bad.x <= good.x * (1 + _BRACKET))


def edge(search: Search) -> tuple[Array, Array]:
    """Return the edge within a closed bracket, and the index of the margin that sets it."""
    good, bad = search.good, search.bad
    ends = jnp.where(bad.margins < 0, jnp.where(good.x > 0, edges(good, slopes(good, bad)), bad.margins), jnp.inf)
    return jnp.clip(ends.min(), good.x, bad.x) * (good.x > 0), ends.argmin()
