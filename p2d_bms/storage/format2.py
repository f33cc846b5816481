"""Migration of an estimator's state from format 2 to format 3."""

from __future__ import annotations

import numpy as np

from p2d_bms.storage.arrays import Arrays

# These belonged to rules that the filter no longer has. None holds anything that was learned of the cell.
RETIRED = (
    *(f"cells.voltmeter.{name}" for name in ("since_change.travel", "since_belief.rest_v", "since_belief.travel")),
    *(f"cells.trust.{name}" for name in ("pulled", "expected_pull", "travel", "proven")),
    "cells.caution.soc_std",
    "cells.memory.slope",
    "cells.memory.gentle_slope",
)
# Format 3 added these, which begin at zero.
_ADDED = ("cells.health.passed_soc", "cells.hold.width")
# The earliest files of format 2 have none of these, which also begin at zero.
_LATER = (
    "common.verdict_age_s",
    "cells.caution.variance",
    "cells.caution.drift",
    *(f"watches.{name}" for name in ("belief.mean", "belief.covariance", "unread_s", "unwatched_s")),
    *(f"watches.{name}" for name in ("bled", "leak", "resistance", "named")),
)


def migrate(old: Arrays) -> Arrays:
    """Return the arrays of format 3."""

    def in_each_part(names: tuple[str, ...]) -> set[str]:
        return {f"{part}.{name}" for part in ("now", "before") if f"{part}.flag_ages_s" in old for name in names}

    retired, later = in_each_part(RETIRED), in_each_part(_LATER)
    added = in_each_part(_ADDED) | (set() if later & old.keys() else later)
    return {name: x for name, x in old.items() if name not in retired} | dict.fromkeys(added, np.zeros(()))
