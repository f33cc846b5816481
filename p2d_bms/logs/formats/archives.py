"""Opening a log that may be gzipped or in a zip archive, and the limits on its size."""

from __future__ import annotations

import gzip
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, cast

from p2d_bms.errors import InputError

MAX_BYTES = 64 << 30  # the largest log, once unpacked
MAX_BYTES_IN_MEMORY = 4 << 30  # the largest log in a format that has to be read whole
MAX_INFLATION = 250  # the largest ratio of unpacked to packed size
_ANY_INFLATION_BYTES = 16 << 20  # a log that unpacks to less than this may have any compression ratio
_BLOCK = 1 << 20  # bytes read at a time

_GZIP = b"\x1f\x8b"  # the first bytes of a gzip file
_ZIP = b"PK\x03\x04"  # the first bytes of a zip archive
_ZIPPED_FORMATS = {"xl/workbook.xml": "xlsx", "xl/workbook.bin": "xlsb", "content.xml": "ods", "data.ndc": "ndax"}
_FORMATS = {
    b"\xd0\xcf\x11\xe0": "xls",
    b"\x89HDF": "hdf5",
    b"MATLAB 7.3": "hdf5",
    b"MATLAB": "mat",
    b"PAR1": "parquet",
    b"NEWARE": "nda",
    b"MDF     ": "mf4",
    b"UnFinMF ": "mf4",
    b"ULog\x01\x12\x35": "ulg",
}
_UNSUPPORTED = {
    b"BIO-LOGIC MODULAR": "in BioLogic's binary format; export it as text (.mpt)",
    b"\xfd7zXZ": "packed with xz; unpack it, or use gzip or zip",
    b"BZh91AY": "packed with bzip2; unpack it, or use gzip or zip",
    b"7z\xbc\xaf": "a 7z archive; unpack it",
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it, or use gzip or zip",
}
# Matches the names of files that accompany logs, such as a README or a picture.
NO_LOG = re.compile(r"(^|/)(\.|__macosx|readme|licen[cs]e)|\.(md|pdf|png|jpe?g|json|xml|html|docx?|py|m)$", re.I)


def check_size(unpacked: int, packed: int, most: int = MAX_BYTES) -> None:
    if unpacked > most:
        raise InputError(f"it holds over {most >> 30} GB, which is the limit for its format; split it")
    if unpacked > max(MAX_INFLATION * packed, _ANY_INFLATION_BYTES):
        raise InputError(
            f"it inflates to over {MAX_INFLATION} times its size, which is the limit; if it is a log, store it unpacked"
        )


class Unpacked:
    """A file, or the log inside it. If `sheet` names no file of an archive, it is kept for a workbook."""

    def __init__(self, path: Path, sheet: str | None) -> None:
        self._path, self.sheet = path, sheet
        self._member: str | None = None
        self._gzipped = False
        size = path.stat().st_size
        if self._start().startswith(_ZIP) and not self._zipped_format():
            self._member = self._choose_member()
        self._gzipped = self._start().startswith(_GZIP)
        self.is_packed = self._gzipped or self._member is not None
        check_size(size, size)
        if self.is_packed:
            self._check_inflation()
        self.start = self._start()
        for magic, kind in _UNSUPPORTED.items():
            if self.start.startswith(magic):
                raise InputError(f"it is {kind}")
        self.format = next((name for magic, name in _FORMATS.items() if self.start.startswith(magic)), "text")
        if self.start.startswith(_ZIP):
            self.format = self._zipped_format()
            if not self.format:
                raise InputError("it is an archive within an archive; unpack it")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            with ExitStack() as stack:
                self._raw = file = cast(IO[bytes], stack.enter_context(self._path.open("rb")))
                if self._member:
                    file = stack.enter_context(zipfile.ZipFile(file).open(self._member))
                yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if self._gzipped else file
        # Zipfile raises RuntimeError for an encrypted file.
        except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
            raise InputError(f"it cannot be read: {getattr(error, 'strerror', None) or error}") from None

    @contextmanager
    def as_path(self) -> Iterator[Path]:
        """Yield the unpacked log as a file, for a library that takes only a path and tells the format by its suffix."""
        if not self.is_packed and self._path.suffix == f".{self.format}":
            yield self._path
            return
        with tempfile.NamedTemporaryFile(suffix=f".{self.format}") as copy:
            with self.open() as file:
                shutil.copyfileobj(file, copy)
                copy.flush()
            yield Path(copy.name)

    def size(self) -> int:
        return self._path.stat().st_size

    def _start(self) -> bytes:
        with self.open() as file:
            return file.read(4096)

    def _zipped_format(self) -> str:
        """Return the format of a file that is itself a zip archive, such as a workbook, or else an empty string."""
        with self.open() as file, zipfile.ZipFile(file) as archive:
            kind = next((kind for name, kind in _ZIPPED_FORMATS.items() if name in archive.namelist()), "")
            if kind:
                check_size(sum(x.file_size for x in archive.infolist()), self.size(), MAX_BYTES_IN_MEMORY)
            return kind

    def _choose_member(self) -> str:
        with self.open() as file, zipfile.ZipFile(file) as archive:
            names = [x.filename for x in archive.infolist() if x.file_size]
        if chosen := [name for name in names if self.sheet in (name, PurePosixPath(name).name)]:
            self.sheet = None
            return chosen[0]
        logs = [name for name in names if not NO_LOG.search(name)]
        if not logs:
            raise InputError("it is a zip archive that holds no log")
        if len(logs) > 1:
            listed = ", ".join(logs[:20]) + " and more" * (len(logs) > 20)
            raise InputError(f"it is a zip archive of several files ({listed}); choose one with --sheet")
        return logs[0]

    def _check_inflation(self) -> None:
        """Check the unpacked size before any of the log is parsed, since parsing takes a hundred times as long."""
        inflated = 0
        with self.open() as file:
            while block := file.read(_BLOCK):
                inflated += len(block)
                check_size(inflated, self._raw.tell())
