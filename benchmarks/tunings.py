"""Running one log under several tunings at once. The tuning is an input of the kernel here, so it compiles once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from p2d_bms import Mesh
from p2d_bms.backends import choice
from p2d_bms.backends.kernel import estimator_program
from p2d_bms.backends.machine import Machine
from p2d_bms.backends.program import Program
from p2d_bms.backends.together import side_by_side
from p2d_bms.cells.cell import Cell
from p2d_bms.estimation.state import Design
from p2d_bms.estimation.step import take
from p2d_bms.estimation.tuning import Tuning
from p2d_bms.flags import UNTRUSTED
from p2d_bms.live.encoder import Encoder
from p2d_bms.live.records import Sample
from p2d_bms.live.settings import checked_settings
from p2d_bms.model.equations import Equations
from p2d_bms.packing import shapes
from p2d_bms.storage.states import Shape


class Case(NamedTuple):
    samples: list[Sample]
    true_soc: np.ndarray
    options: dict[str, Any]  # of the estimator
    scored_from: int = 0  # the first sample that counts
    true_soh: float | np.ndarray = 1.0


class Outcome(NamedTuple):
    """Each has a row for every scored sample, and a column for every tuning."""

    error: np.ndarray
    soc_std: np.ndarray
    distrusted: np.ndarray
    soh_error: np.ndarray
    soh_std: np.ndarray


class _TracedDesign(Design):
    """The estimator caches shapes by their design, and a traced tuning has no hash. So this one goes by identity."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def instant_share(self) -> float:
        """NumPy works this out, so it has the default `pulse_s`, which no ablation changes."""
        return Design(self.model).instant_share


class Lanes:
    def __init__(self, cell: Cell) -> None:
        model = Equations(cell, Mesh())
        usual = estimator_program(Design(model))

        def function(state: Any, inputs: Any) -> tuple[Any, Any]:
            state, answer = take(_TracedDesign(model, inputs[0]), state, *inputs[1])
            result = answer.summary.whole.result
            return state, (result.soc, result.soc_std, result.soh, result.soh_std, result.flags * 1.0, answer.refusal)

        def example(cells: int) -> tuple[Any, Any]:
            state, inputs = usual.example(cells)
            return state, (shapes(Tuning()), inputs)

        compiled = choice.in_lanes(side_by_side(Program(("any tuning", model), function, example)))
        if compiled is None:
            raise SystemExit("this benchmark needs a C compiler")
        self._cell, self._layout, self._compiled = cell, usual.layout(()), compiled

    def run(self, case: Case, tunings: Sequence[Tuning]) -> Outcome:
        settings = checked_settings(self._cell, horizon_s=0, limit_period_s=3600, **case.options)
        encoder, lanes, groups = Encoder(self._layout, settings, Shape()), self._compiled.lanes, []
        rows = np.array([encoder.inputs(sample) for sample in case.samples]).repeat(lanes, axis=1)
        for first in range(0, len(tunings), lanes):
            machine, outputs = Machine(self._compiled, lanes), np.empty((len(rows), 6 * lanes))
            chosen = [tunings[min(first + lane, len(tunings) - 1)] for lane in range(lanes)]
            inputs = np.append(np.array(chosen, float).T, rows[0])
            for k, row in enumerate(rows):
                inputs[-len(row) :] = row
                outputs[k] = machine.run(inputs)
            groups.append(outputs.reshape(len(rows), 6, lanes))
        found = np.concatenate(groups, axis=2)[:, :, : len(tunings)]
        soc, soc_std, soh, soh_std, flags, refusal = found.transpose(1, 0, 2)
        scored = (refusal[:, 0] == 0) & (np.arange(len(rows)) >= case.scored_from) & np.isfinite(case.true_soc)
        errors = np.abs(soc - case.true_soc[:, None]), np.abs(soh - np.reshape(case.true_soh, (-1, 1)))
        distrusted = flags.astype(int) & UNTRUSTED != 0
        return Outcome(*(x[scored] for x in (errors[0], soc_std, distrusted, errors[1], soh_std)))
