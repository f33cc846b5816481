"""`p2d-bms life`"""

from __future__ import annotations

import json
import logging
from argparse import Namespace

from p2d_bms.cli import display
from p2d_bms.constants import TEMPERATURE_RANGE_C
from p2d_bms.errors import InputError, number
from p2d_bms.life import summary
from p2d_bms.life.forecast import ENDED, LEAST_ROWS, TOO_SHORT, forecasts
from p2d_bms.life.options import Extremes, checked_end
from p2d_bms.life.reading import find_tables, read_ageing
from p2d_bms.logs.result_files import check_outputs

log = logging.getLogger(__name__)

_RECOVERY = 0.02  # a cell that has ended hardly regains more SOH than this


def run(arguments: Namespace) -> None:
    end, cold_c = checked_end("--end", arguments.end), number("--cold", arguments.cold, *TEMPERATURE_RANGE_C)
    extremes = Extremes(number("--hot", arguments.hot, cold_c, TEMPERATURE_RANGE_C[1]), cold_c)
    new_ah = None if arguments.capacity is None else number("--capacity", arguments.capacity, 1e-9)
    paths = find_tables(arguments.tables)
    check_outputs([arguments.report], paths)
    cells = read_ageing(paths, extremes, new_ah, arguments.sheet)
    found = forecasts(cells, end)
    if all(forecast.status == TOO_SHORT for forecast in found.values()):
        raise InputError(
            f"the table is too short: a forecast needs at least {LEAST_ROWS} rows of one cell, at different ages. "
            "Add more of its history, or that of older cells"
        )
    summaries = {name: summary.summary(cells[name], forecast) for name, forecast in found.items()}
    for name, own in summaries.items():
        if own["status"] == ENDED and own["soh"] > end + _RECOVERY:
            log.warning(
                "%s counts as ended because its SOH was once at or under %g, but its last is %.3f. "
                "If the low readings are faulty, remove them",
                name,
                end,
                own["soh"],
            )
    if arguments.report:
        from p2d_bms.report.life import write_life_page

        write_life_page(arguments.report, cells, summaries, end, extremes)
    if arguments.json:
        print(json.dumps({"end": end, "cells": summaries}, allow_nan=False))
        return
    display.print_table(*summary.table(summaries))
    print(f"\nThe life left to SOH {end:g}, with its 90 % interval.")
    if arguments.report:
        print(f"The report is in {arguments.report}.")
