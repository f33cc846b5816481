"""A row for each vehicle, and which of them need attention."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import median
from typing import Any

from p2d_bms.life.ageing import LEFT_KEYS
from p2d_bms.life.wording import interval

COLUMNS = {
    "vehicle": str,
    "attention": float,
    "reasons": str,
    "soh": float,
    "soh_std": float,
    "resistance_growth": float,
    "imbalance": float,
    "outlier_cells": str,
    "plating_risk_s": float,
    "distrusted_s": float,
    "watched_s": float,
    "cells": int,
    "samples": int,
    "logs": int,
    "failed_logs": int,
    **dict.fromkeys(LEFT_KEYS, float),
}
_AT_THE_END = ("soh", "soh_std", "resistance_growth", "imbalance")
_ADDED_UP = ("plating_risk_s", "distrusted_s", "watched_s", "samples")
_NOTICE_DAYS = 365.0  # a vehicle needs attention if even the long end of its forecast is within this


def vehicle_row(name: str, summaries: Sequence[dict[str, Any]], failed: int) -> dict[str, Any]:
    """Summarise a vehicle from the summaries of its logs, which must be in order of time."""
    counted = [summary for summary in summaries if summary.get("samples")]
    last = counted[-1] if counted else {}
    return {
        "vehicle": name,
        **{key: last.get(f"end_{key}") for key in _AT_THE_END},
        "outlier_cells": sorted({cell for summary in counted for cell in summary["outlier_cells"]}),
        **{key: sum(summary[key] for summary in counted) for key in _ADDED_UP},
        "cells": last.get("cells"),
        "logs": len(counted),
        "failed_logs": failed,
        **dict.fromkeys(LEFT_KEYS),
    }


def ranked(rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Sort vehicles by their greatest concern. Each concern is scaled so that a value of 1 calls for attention."""
    usual = {key: median([row[key] for row in rows if row[key] is not None] or [0.0]) for key in _AT_THE_END}
    result: list[dict[str, Any]] = []
    for row in rows:
        own = {key: usual[key] if row[key] is None else row[key] for key in _AT_THE_END}
        concerns = {
            "outlier cell": 3.0 * bool(row["outlier_cells"]),
            "low health": max((usual["soh"] - own["soh"]) / 0.06, (1 - own["soh"]) / 0.2),
            "high resistance": (own["resistance_growth"] - usual["resistance_growth"]) / 0.4,
            "imbalance": (own["imbalance"] - usual["imbalance"]) / 0.1,
            "risk of plating": min(
                row["plating_risk_s"] / 3600, row["plating_risk_s"] / (0.002 * row["watched_s"] + 1), 2.0
            ),
            "distrusted": min(row["distrusted_s"] / (0.05 * row["watched_s"] + 1), 2.0),
            "failed logs": 1.0 * bool(row["failed_logs"]),
            "short life": 0.0
            if row["days_left_high"] is None
            else _NOTICE_DAYS / max(row["days_left_high"], _NOTICE_DAYS),
        }
        reasons = [name for name in sorted(concerns, key=lambda name: -concerns[name]) if concerns[name] >= 1]
        result.append(row | {"attention": max(concerns.values()), "reasons": reasons})
    result.sort(key=lambda x: (-x["attention"], math.inf if x["days_left"] is None else x["days_left"], x["vehicle"]))
    return [{key: row[key] for key in COLUMNS} for row in result]


HEADING = [
    "Vehicle",
    "Health",
    "Resistance, %",
    "Imbalance, % SOC",
    "Outlier cells",
    "Plating, h",
    "Distrust, h",
    "Days left",
    "",
]


def shown(row: dict[str, Any]) -> list[str]:
    """Format a vehicle's row for the columns of `HEADING`."""
    return [
        row["vehicle"],
        "" if row["soh"] is None else f"{row['soh']:.3f} ± {row['soh_std']:.3f}",
        *("" if row[key] is None else f"{100 * row[key]:z.1f}" for key in ("resistance_growth", "imbalance")),
        " ".join(map(str, row["outlier_cells"])),
        *(f"{row[key] / 3600:.1f}" for key in ("plating_risk_s", "distrusted_s")),
        interval(row, "days"),
        ", ".join(row.get("reasons", ())),
    ]
