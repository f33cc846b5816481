"""Random captures give their charge or a message, and damaged files give no traceback and no hang.

For a longer run of the second test: CAPTURE_FUZZ_ROUNDS=20000 pytest tests/can -k damaged_files
"""

import os
import random
import re
import signal
import tomllib
from collections import Counter

import pytest

from p2d_bms import InputError
from p2d_bms.logs.captures import dbc
from p2d_bms.logs.captures.suggestion import suggestion
from p2d_bms.logs.captures.traces import traces
from p2d_bms.logs.formats.archives import Unpacked
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from tests.can.captures import KINDS, Sent, write

ROUNDS = int(os.environ.get("CAPTURE_FUZZ_ROUNDS", "200"))
HANG_S = 20  # of CPU time, for a round that takes milliseconds
WORDS = (
    *(
        "",
        "0",
        "1",
        "-1",
        "8",
        "64",
        "65",
        "255",
        "1e308",
        "-1e308",
        "1e999",
        "1e-320",
        "nan",
        "inf",
        "9" * 30,
        "9" * 400,
    ),
    *("true", "[]", "{}", '""', '"*"', '"["', "{ a = 1 }", "1979-05-27", "M", "m1", "m1M", "#", ";", "\0", "²", "\n"),
)


class Pack:
    """A random bus: its DBC file, its map, its frames, and the charge that they carry."""

    def __init__(self, chance, readings):
        self.kind, self.is_j1939 = chance.choice(KINDS), chance.random() < 0.4
        self._bits = 16 if self.is_j1939 else chance.choice([12, 14, 16])
        self._is_signed, self._order = not self.is_j1939 and chance.random() < 0.5, chance.choice(["little", "big"])
        self._rival = chance.choice([None, "instance", "bus", "foreign bus", "address" if self.is_j1939 else None])
        self._identifier = 0x18F090F3 if self.is_j1939 else chance.choice([0x356, 0x1234567])
        self.is_ambiguous = self._rival not in (None, "foreign bus") and chance.random() < 0.3
        self.dbc, self.map = self._dbc(chance), 'current = "Current"\nvoltage = "Voltage"\nseries = 16\n'
        if not self.is_ambiguous:
            channel = '"can1"' if self.kind.startswith("candump") else 1
            choices = {"instance": "instance = 1", "bus": f"channel = {channel}", "address": "source_address = 0xF3"}
            self.map += choices.get(self._rival, "")
        self.frames, self.net_ah = self._frames(chance, readings)

    def _dbc(self, chance):
        number = (self._identifier | 1 << 31 if self._identifier > 0x7FF else self._identifier) + 11 * self.is_j1939
        is_big, half = self._order == "big", 1 << self._bits - 1
        places = [
            f"{8 * byte + (bits - 1) % 8 * is_big}|{bits}@{1 - is_big}" for byte, bits in ((1, self._bits), (3, 16))
        ]
        scaling = "- (0.1,0)" if self._is_signed else f"+ (0.1,{-half / 10})"
        return (
            f"""VERSION ""
BO_ {number} Pack: 5 BMS
 SG_ Instance : 0|8@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Current : {places[0]}{scaling} {chance.choice(["[0|0]", "[-150|150]"])} "A" Vector__XXX
 SG_ Voltage : {places[1]}+ (0.01,0) [0|0] "V" Vector__XXX
VAL_ {number} Current {half + 5 if self._is_signed else 5} "SNA" ;
"""
            + 'BA_DEF_ "ProtocolType" STRING ;\nBA_ "ProtocolType" "J1939";\n' * self.is_j1939
        )

    def _frames(self, chance, readings):
        half, period_s = 1 << self._bits - 1, chance.choice([0.02, 0.1, 1.0])
        fillers = [half - 1, half, half + 5] if self._is_signed else [2 * half - 1, 0, 5, *[0xFE00] * self.is_j1939]

        def data(instance, raw, centivolts=5200):
            return bytes([instance]) + raw.to_bytes(2, self._order) + centivolts.to_bytes(2, self._order)

        def raw(tenths):
            return tenths % (2 * half) if self._is_signed else tenths + half

        frames, time_s, last_s, charge_as, jitter = [], 0.0, None, 0.0, chance.choice([0, 0.2])
        for _ in range(readings):
            time_s = round(time_s + period_s * chance.uniform(1 - jitter, 1 + jitter), 3)
            tenths, is_filler = chance.randint(-900, 600), chance.random() < 0.1
            ours = Sent(time_s, self._identifier, data(1, chance.choice(fillers) if is_filler else raw(tenths)))
            if not is_filler:
                charge_as, last_s = charge_as + tenths / 10 * (time_s - (last_s or time_s)), time_s
            theirs = ours._replace(data=data(1 + (self._rival == "instance"), raw(chance.randint(100, 900))))
            rivals = {
                "instance": theirs,
                "bus": theirs._replace(bus=2),
                "foreign bus": theirs._replace(bus=2, data=data(1, raw(700), 0)),
                "address": theirs._replace(identifier=self._identifier + 1),
            }
            together = [ours, Sent(time_s, 0x123, chance.randbytes(8)), *filter(None, [rivals.get(self._rival)])]
            frames += chance.sample(together, len(together))
        return frames, charge_as / 3600

    def save(self, folder, encoding="utf-8"):
        (folder / "bus.dbc").write_text(self.dbc)
        (folder / "map.toml").write_text(self.map)
        return write(folder, self.frames, self.kind, encoding), folder / "bus.dbc", folder / "map.toml"


def read(capture, dbc_path, map_path):
    return Log(str(capture), LogOptions(dbc=dbc_path, map=map_path))


@pytest.mark.parametrize("seed", range(100))
def test_a_random_capture_gives_its_charge_or_asks(tmp_path, seed):
    chance = random.Random(seed)
    pack = Pack(chance, readings=60)
    files = pack.save(tmp_path, chance.choice(["utf-8", "utf-8", "utf-16"]))
    if pack.is_ambiguous:
        with pytest.raises(InputError, match="Choose in the map"):
            read(*files)
    else:
        assert read(*files).summary["net_ah"] == pytest.approx(pack.net_ah, abs=1e-6)


def damaged(content, chance):
    for _ in range(chance.choice([1, 1, 2, 5])):
        at, how = chance.randrange(len(content) + 1) // chance.choice([1, 1, 10]), chance.randrange(8)
        words = list(re.finditer(rb'"[^"\n]*"|[\w.]+', content))
        if how < 4 and words:
            word = chance.choice(words[: chance.choice([30, None])])
            content = content[: word.start()] + chance.choice(WORDS).encode() + content[word.end() :]
        else:
            middle = [chance.randbytes(1), bytes(4), b"", content[at // 2 : at]][how % 4]
            content = content[:at] + middle + content[at + chance.choice([0, 1, 4, 40, len(content)]) :]
    return content


class Hang(KeyboardInterrupt):
    """The readers turn every other exception of a library into a message."""


def hang(*_):
    raise Hang


def test_damaged_files_give_a_result_or_a_message(tmp_path):
    keys = [
        "instance",
        "source_address",
        "channel",
        "ranges",
        "period_s",
        "cells",
        "cell_voltage_max_v",
        "voltage_unit",
    ]
    outcomes, handler = Counter(), signal.signal(signal.SIGVTALRM, hang)
    try:
        for seed in range(ROUNDS):
            chance = random.Random(seed)
            pack = Pack(chance, readings=8)
            pack.map += f"\n{chance.choice(keys)} = {chance.choice(WORDS)}\n" * (chance.random() < 0.1)
            files = pack.save(tmp_path)
            victim = chance.choice([files[0], *files])
            victim.write_bytes(damaged(victim.read_bytes(), chance))
            signal.setitimer(signal.ITIMER_VIRTUAL, HANG_S)
            try:
                if seed % 4:
                    list(read(*files).samples())
                else:
                    database = dbc.load(files[1])
                    tomllib.loads(suggestion(database, traces(database, Unpacked(files[0], None))))
                outcomes["read"] += 1
            except InputError:
                outcomes["refused"] += 1
            except (Exception, Hang) as error:
                raise AssertionError(f"round {seed}, with a damaged {victim}") from error
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)
    assert min(outcomes["read"], outcomes["refused"]) > ROUNDS / 5
