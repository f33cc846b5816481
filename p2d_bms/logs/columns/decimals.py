"""Reading many plainly written numbers at once, to the same bits as `float` gives."""

from __future__ import annotations

import struct
from contextlib import suppress

import numpy as np
import orjson

from p2d_bms.logs.formats.fields import NEWLINE, SPACE, WIDEST, Fields

_WORD = 8  # bytes
_ZERO, _PLUS, _MINUS = b"0+-"
_ZEROS = np.uint64(0x3030303030303030)
_BYTE_INDICES = np.uint64(0x0706050403020100)
_LAST_BYTES = np.array([2**64 - 2 ** (64 - 8 * k) for k in range(_WORD + 1)], np.uint64)  # masks for the last k bytes
POWERS = np.array([float(10**k) for k in range(2 * _WORD)])


def plain_numbers(fields: Fields, mark: str) -> np.ndarray:
    """Return the fields' numbers. NaN stands for one that is empty, or needs the full rules of `values`."""
    first = fields.data.take(fields.starts)
    if (first == SPACE).any():
        fields = fields.stripped()
        first = fields.data.take(fields.starts)
    is_negative = first == _MINUS
    lengths = fields.ends - fields.starts
    lengths -= is_negative | (first == _PLUS)
    if 2 * np.count_nonzero(is_short := lengths <= 2 * _WORD) > len(lengths):
        found = _unsigned(fields.data, fields.ends, lengths, mark)
    else:  # as in a file that was written with all 17 digits
        found, short = np.full(len(lengths), np.nan), np.flatnonzero(is_short)
        found[short] = _unsigned(fields.data, fields.ends[short], lengths[short], mark)
    found *= 1 - 2 * is_negative.view(np.int8)
    if len(rest := np.flatnonzero(np.isnan(found) & (lengths > 0))):
        found[rest] = _as_json(fields[rest].stripped(), mark)
    return found


def _unsigned(data: np.ndarray, ends: np.ndarray, lengths: np.ndarray, mark: str) -> np.ndarray:
    """Read fields of up to 16 bytes that hold only digits and at most one decimal mark.

    With a mark there are at most 15 digits. So they and the power of ten are exact, and the division rounds once.
    """
    words = np.ndarray(len(data) - _WORD + 1, "<u8", data, strides=(1,))
    digits, decimals, has_mark, is_bad = _digits(words[ends - _WORD], lengths, mark)
    is_bad |= (lengths <= has_mark) | (lengths > 2 * _WORD)
    if len(long := np.flatnonzero((lengths > _WORD) & ~is_bad)):
        high, high_decimals, high_mark, high_bad = _digits(words[ends[long] - 2 * _WORD], lengths[long] - _WORD, mark)
        low_mark = has_mark[long]
        digits[long] += high * np.where(low_mark, 10 ** (_WORD - 1), 10**_WORD)
        decimals[long] += high_decimals + _WORD * high_mark
        is_bad[long] = high_bad | (high_mark & low_mark)
    found: np.ndarray = digits / POWERS.take(decimals, mode="clip")
    found[is_bad] = np.nan
    return found


def _digits(words: np.ndarray, lengths: np.ndarray, mark: str) -> tuple[np.ndarray, ...]:
    """Read the last `lengths` bytes of each 64-bit word, whose highest byte is the last character.

    Return the digits as an integer, how many of them follow the mark, whether there is a mark, and whether there is
    anything else.
    """
    words ^= _ZEROS
    words &= _LAST_BYTES.take(lengths, mode="clip")
    characters = words.view(np.uint8)
    is_mark = characters == ord(mark) ^ _ZERO
    marks, is_digit = is_mark.view("<u8"), characters < 10
    has_mark = marks != 0
    before_mark = marks - has_mark
    is_bad = ((~is_digit).view("<u8") != marks) | (marks & before_mark != 0)
    characters *= is_digit.view(np.uint8)
    # The digits before the mark move up by a byte, into its place.
    before_mark &= words
    words -= before_mark
    before_mark <<= 8
    words |= before_mark
    # Neighbouring digits are joined into pairs, the pairs into fours, and the fours into eights.
    for kind, bits, power in (("<u2", 8, 10), ("<u4", 16, 100), ("<u8", 32, 10_000)):
        lanes = words.view(kind)
        lanes *= (power << bits) + 1
        lanes >>= bits
    marks *= _BYTE_INDICES
    marks >>= 56
    return words.view("<i8"), marks.view("<i8"), has_mark, is_bad


def _as_json(fields: Fields, mark: str) -> np.ndarray:
    """Read numbers that have an exponent or many digits as one JSON array. If one is not valid there, none is read."""
    data, found = fields.data, np.full(len(fields), np.nan)
    starts = fields.starts + ((data.take(fields.starts) == _PLUS) & (data.take(fields.starts + 1) != _MINUS))
    lengths = fields.ends - starts
    # JSON's -0 is an integer, which has no sign.
    chosen = np.flatnonzero((data.take(fields.ends - 1) - _ZERO < 10) & (lengths > 2) & (lengths < WIDEST))
    if len(chosen):
        matrix = Fields(data, starts[chosen], fields.ends[chosen]).matrix()
        matrix[:-1, -1] = NEWLINE
        spelling = bytearray(b"?" * 256)
        for own, in_json in zip(b"0123456789+-eE\0\n" + mark.encode(), b"0123456789+-eE ,.", strict=True):
            spelling[own] = in_json
        with suppress(orjson.JSONDecodeError):
            numbers = orjson.loads(b"[%b]" % matrix.tobytes().translate(spelling))
            found[chosen] = np.frombuffer(struct.pack(f"{len(numbers)}d", *numbers))  # twice as fast as `np.array`
    return found
