"""Covering an interval with implicit steps: one if it can, more if the interval is long or a step fails."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from p2d_bms.arrays import Array, jax, jnp, select

T = TypeVar("T")

_MAX_PARTS = 1000  # the most regular steps in one interval; a longer interval takes steps above `longest`
_MAX_FAILURES = 40  # after this many failed steps, the rest of the interval is forced in one
_SHORTEST_S = 1e-4  # a step this short is accepted even if it has not converged


class _Progress(NamedTuple):
    state: Any
    left: Array
    step: Array
    failures: Array
    forced: Array
    done: Array


def cover(attempt: Callable[[T, Array], tuple[T, Array]], state: T, interval: Array, longest: Array) -> tuple[T, Array]:
    """Advance `state` over `interval`, which may be zero. Also return whether a step had to be forced.

    `attempt(state, dt)` returns the next state and whether it converged. Where it did not, that state
    must still be a sound fallback: it is dropped while a shorter step is worth trying, and kept after.
    """
    regular = interval / jnp.clip(jnp.ceil(interval / longest - 1e-9), 1, _MAX_PARTS)

    def take(p: _Progress) -> _Progress:
        exhausted = p.failures >= _MAX_FAILURES
        last = exhausted | (p.left <= p.step * (1 + 1e-6))
        dt = jnp.where(last, p.left, p.step)
        candidate, converged = attempt(p.state, dt)
        keep = converged | exhausted | (dt <= _SHORTEST_S)
        return _Progress(
            state=select(keep, candidate, p.state),
            left=jnp.where(keep, p.left - dt, p.left),
            step=jnp.where(keep, jnp.minimum(2 * dt, regular), dt / 4),
            failures=p.failures + ~converged,
            forced=p.forced | (keep & ~converged),
            done=keep & last,
        )

    start = _Progress(state, interval, regular, jnp.int32(0), jnp.bool_(False), jnp.bool_(False))
    end = jax.lax.while_loop(lambda p: ~p.done, take, start)
    return end.state, end.forced


def second_order(state: T, earlier: T, dt: Array, last_dt: Array) -> tuple[T, Array]:
    """Return the starting state and the step length that turn a backward-Euler step into a BDF2 step.

    `last_dt` is zero for the first step.
    """
    ratio = jnp.where(last_dt > 0, dt / last_dt, 0.0)
    ahead = ratio**2 / (1 + 2 * ratio)
    return jax.tree.map(lambda a, b: a + ahead * (a - b), state, earlier), dt * (1 + ratio) / (1 + 2 * ratio)
