"""Fields of text that stay in the bytes they came in, so that NumPy can work on thousands of them at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

WIDEST = 64  # only this many bytes of a field are looked at in bulk
MARGIN = bytes(2 * WIDEST)  # lies before and after the text, so that a window around any field is within the array
NEWLINE, SPACE = b"\n "

_FIRST_BYTES = np.tri(WIDEST + 1, WIDEST, -1, np.uint8) * np.uint8(255)  # row k masks all but the first k bytes


class Fields(Sequence[str]):
    """Field k is `data[starts[k] : ends[k]]`, in UTF-8. No field holds a zero byte or a newline."""

    def __init__(self, data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> None:
        self.data, self.starts, self.ends = data, starts, ends

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, at: Any) -> Any:
        """Return one field's text, or the `Fields` that a slice or an array chooses."""
        if isinstance(at, slice | np.ndarray):
            return Fields(self.data, self.starts[at], self.ends[at])
        return str(self.data[self.starts[at] : self.ends[at]].data, "utf-8")

    def __iter__(self) -> Iterator[str]:
        view = self.data.data
        return (str(view[a:b], "utf-8") for a, b in zip(self.starts.tolist(), self.ends.tolist(), strict=True))

    def stripped(self) -> Fields:
        """Return the fields without the spaces around them."""
        starts, ends = self.starts.copy(), self.ends.copy()
        for edge, offset, step in ((starts, 0, 1), (ends, -1, -1)):
            padded = np.flatnonzero(self.data.take(edge + offset) == SPACE)
            while len(padded := padded[starts[padded] < ends[padded]]):
                edge[padded] += step
                padded = padded[self.data.take(edge[padded] + offset) == SPACE]
        return Fields(self.data, starts, ends)

    def matrix(self) -> np.ndarray:
        """Return a row of bytes for each field, filled up with zeros to a multiple of eight, and cut at `WIDEST`."""
        lengths = (self.ends - self.starts).clip(0, WIDEST)
        width = min(int(lengths.max(initial=0)) // 8 * 8 + 8, WIDEST)
        windows = np.ndarray(len(self.data) - width + 1, f"V{width}", self.data, strides=(1,))
        return windows[self.starts].view(np.uint8).reshape(-1, width) & _FIRST_BYTES[:, :width].take(lengths, axis=0)

    def changes(self) -> np.ndarray:
        """Mark each field that may differ from the one before."""
        differs = self.ends - self.starts >= WIDEST
        differs[1:] |= differs[:-1].copy()
        differs[:1] = True
        for words in self.matrix().view(np.uint64).T:
            differs[1:] |= words[1:] != words[:-1]
        return differs


def as_fields(texts: Sequence[str]) -> Sequence[str]:
    """Return the texts as `Fields`, unless one of them cannot be a field."""
    joined = "\n".join(texts)
    if "\0" in joined or joined.count("\n") != len(texts) - 1 or not joined.isascii():
        return texts
    data = np.frombuffer(b"".join([MARGIN, joined.encode(), b"\n", MARGIN]), np.uint8)
    ends = np.flatnonzero(data == NEWLINE)
    return Fields(data, np.append(len(MARGIN), ends[:-1] + 1), ends)


def each(read: Callable[[str], float], texts: Sequence[str] | np.ndarray) -> np.ndarray:
    """Read each text. `Fields` that repeat the one before, as a mode does, are not read again."""
    if not isinstance(texts, Fields):
        return np.array([read(str(text)) for text in texts])
    changes = texts.changes()
    return np.array([read(text) for text in texts[changes]])[np.cumsum(changes) - 1]
