"""Undoing a wrong time stamp in little memory, for firmware that models each cell of a string.

The estimator keeps a whole earlier state to return to, which doubles its size. These programs keep only what the cells
share and each cell's record, and start the cells again from that, as after a carry-over.
"""

from __future__ import annotations

from typing import NamedTuple

from p2d_bms.arrays import Array, jax, jnp, select
from p2d_bms.backends.kernel import Inputs, estimator_program
from p2d_bms.backends.program import Program
from p2d_bms.estimation.state import Design
from p2d_bms.estimation.step import Answer, Stream, proves_wrong, take
from p2d_bms.estimation.stream_state import Common, StringState
from p2d_bms.estimation.timing import UNKNOWN_S
from p2d_bms.export.carry_over import Learned, ResumeInputs, first_common, learned_of, resume_program, resumed


class Earlier(NamedTuple):
    common: Common
    learned: Learned


class ShortStream(NamedTuple):
    now: StringState
    undo: Array
    before: Earlier
    learned: Learned  # of `now`. Reading it from there after a step would need a copy of the state from before the step

    def as_stream(self) -> Stream:
        """Of the earlier state, only the common part is true. That is enough for a sample that undoes nothing."""
        return Stream(self.now, self.undo, self.now._replace(common=self.before.common))


def programs(design: Design) -> tuple[Program, Program]:
    """Return the estimator, and the program that resumes. That must also run before each sample while `undo` is set."""

    def state(cells: int) -> ShortStream:
        stream, inputs = resume_program(design).example(cells)
        return ShortStream(stream.now, stream.undo, Earlier(stream.before.common, inputs.learned), inputs.learned)

    def with_state(whole: Program) -> Program:
        return whole._replace(key=("short undo", whole.key), example=lambda n: (state(n), whole.example(n)[1]))

    return (
        with_state(estimator_program(design))._replace(function=lambda *given: _take(design, *given)),
        with_state(resume_program(design))._replace(function=lambda *given: (_resumed(design, *given), ())),
    )


def _take(design: Design, stream: ShortStream, inputs: Inputs) -> tuple[ShortStream, Answer]:
    after, answer = take(design, stream.as_stream(), *inputs)
    # If `take` has kept the present state as the earlier one, the earlier clock has changed.
    old, new = (jnp.stack([x.common.clock.started, *x.common.clock.last]) for x in (stream.before, after.before))
    learned = select((old != new).any(), stream.learned, stream.before.learned)
    return ShortStream(after.now, after.undo, Earlier(after.before.common, learned), learned_of(after.now)), answer


def _resumed(design: Design, stream: ShortStream, inputs: ResumeInputs) -> ShortStream:
    """Start from the record in flash if nothing has started yet, or from the earlier one if the sample calls for it."""
    now, goes_back = stream.now, proves_wrong(stream.as_stream(), *inputs.first)
    # The limits, the energy and the flags that are held come from samples that are now undone.
    overdue = stream.before.common._replace(limits_age_s=UNKNOWN_S, energy_age_s=UNKNOWN_S)
    common, learned = select(
        goes_back, Earlier(overdue, stream.before.learned), Earlier(first_common(now, inputs), inputs.learned)
    )

    def started() -> ShortStream:
        string = resumed(design, now, inputs.first, common, learned)
        string = string._replace(flag_ages_s=jnp.full_like(now.flag_ages_s, UNKNOWN_S))
        return ShortStream(string, 0 * stream.undo, stream.before, learned)

    return jax.lax.cond(goes_back | (now.common.clock.started == 0), started, lambda: stream)
