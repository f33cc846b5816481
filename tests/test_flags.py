"""Every flag is explained."""

import subprocess
import sys

from p2d_bms.flags import MEANINGS, Flag, names
from p2d_bms.live.events import flag_message


def test_every_flag_has_one_sentence():
    assert tuple(MEANINGS) == names(sum(Flag))
    for sentence in MEANINGS.values():
        assert sentence[0].isupper()
        assert sentence.endswith(".")
        assert ". " not in sentence


def test_an_event_gives_the_meaning_as_a_clause():
    assert flag_message(Flag.VOLTAGE_IMPLAUSIBLE, "lithium") == "a voltage that this cell cannot have is ignored"
    assert flag_message(Flag.SOC_UNKNOWN, "lithium") == "SOC is a guess until a usable voltage arrives"
    assert flag_message(Flag.PLATING_RISK, "sodium").endswith("sodium may plate")


def test_the_meanings_need_no_jax():
    script = "from p2d_bms.flags import MEANINGS; import sys; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
