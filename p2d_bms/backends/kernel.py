"""The estimator as a program."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from p2d_bms.arrays import jax
from p2d_bms.backends.program import Program
from p2d_bms.estimation.pack.extremes import Temperatures
from p2d_bms.estimation.predict import Measured
from p2d_bms.estimation.state import BLANK_SETTINGS, Design, Settings
from p2d_bms.estimation.step import Stream, take
from p2d_bms.estimation.stream_state import Sample, string_shapes
from p2d_bms.packing import shapes


class Inputs(NamedTuple):
    settings: Settings
    sample: Sample


@lru_cache(maxsize=32)
def estimator_program(design: Design) -> Program:
    """The program's outputs are an `Answer`."""

    def example(cells: int) -> tuple[Stream, Inputs]:
        string, each = string_shapes(design, cells), jax.ShapeDtypeStruct((cells,), float)
        sample = Sample(0.0, 0.0, 0.0, 0.0, 0.0, Measured(each, each), each, each, Temperatures(0.0, 0.0))
        return shapes((Stream(string, 0.0, string), Inputs(BLANK_SETTINGS, sample)))

    return Program(("estimate", design), lambda state, inputs: take(design, state, *inputs), example)
