"""The small log of test_reader, in binary formats and archives."""

import datetime
import gzip
import sys
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pytest
import scipy.io
import xlwt
from odf import opendocument, table
from odf.text import P
from pyarrow import parquet

from p2d_bms import InputError
from p2d_bms.logs.options import LogOptions
from p2d_bms.logs.reader import Log
from tests.logs.test_reader import CURRENT, HEADER, START, TEMPERATURE, TIME, VOLTAGE, assert_clean, text

COLUMNS = dict(zip(HEADER.split(","), (TIME, CURRENT, VOLTAGE, TEMPERATURE), strict=True))
VECTORS = {"Time": TIME, "Current": CURRENT, "Voltage": VOLTAGE, "Temp": TEMPERATURE}
ROWS = [list(COLUMNS), *np.transpose(list(COLUMNS.values())).tolist()]


def write_parquet(path, time=TIME):
    columns = COLUMNS | {"Test Time / s": time, "Notes": [["a"]] * 40, "Step": pa.array(["x"] * 40).dictionary_encode()}
    parquet.write_table(pa.table(columns), path, row_group_size=16)


def write_parquet_with_dates(path):
    write_parquet(path, pa.array([START + datetime.timedelta(seconds=t) for t in TIME], pa.timestamp("ms", "UTC")))


def write_parquet_with_durations(path):
    write_parquet(path, pa.array((TIME * 1000).astype(int), pa.duration("ms")))


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("record")
    for r, row in enumerate(ROWS):
        for c, value in enumerate(row):
            sheet.write(r + 2, c, value)
    book.save(path)


def write_ods(path):
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="record")
    for row in ROWS:
        sheet.addElement(line := table.TableRow())
        for value in row:
            kind = {"valuetype": "string"} if isinstance(value, str) else {"valuetype": "float", "value": value}
            line.addElement(cell := table.TableCell(**kind))
            cell.addElement(P(text=str(value)))
    book.spreadsheet.addElement(sheet)
    book.save(str(path))


def write_matlab(path):
    scipy.io.savemat(path, {"m": VECTORS}, appendmat=False, do_compression=True)


def write_matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, x in VECTORS.items():
            file.create_dataset(f"meas/{name}", data=x[None]).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("meas/Note", data=np.ones((40, 1), "uint16")).attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_text(path):
    path.write_text(text())


WRITERS = [write_parquet, write_parquet_with_dates, write_parquet_with_durations, write_xls, write_ods]
WRITERS += [write_matlab, write_matlab_73, write_text]


def read(path, **options):
    return Log(str(path), LogOptions(**options))


@pytest.mark.parametrize("write", WRITERS)
def test_each_format_is_read_as_it_is_and_packed(tmp_path, write):
    write(path := tmp_path / "log")
    assert_clean(read(path))
    (tmp_path / "packed").write_bytes(gzip.compress(path.read_bytes()))
    assert_clean(read(tmp_path / "packed"))
    with zipfile.ZipFile(tmp_path / "archive", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(path, "data/log")
        archive.writestr("README.txt", "Time,Current\n0,1\n1,1")
        archive.writestr("__MACOSX/data/._log", "x")
    assert_clean(read(tmp_path / "archive"))


@pytest.mark.parametrize("write", WRITERS[:-1])
def test_a_damaged_file_gives_a_message_or_a_log(tmp_path, write):
    write(path := tmp_path / "log")
    whole, refused = path.read_bytes(), 0
    for end in np.linspace(12, len(whole) - 1, 12).astype(int):
        path.write_bytes(whole[:end])
        try:
            assert_clean(read(path))
        except InputError:
            refused += 1
    assert refused >= 6


def test_an_archive_of_several_logs_is_a_choice(tmp_path):
    with zipfile.ZipFile(tmp_path / "logs.zip", "w") as archive:
        archive.writestr("logs/a.csv", "Time / s,Current / A\n0,1\n1,1")
        archive.writestr("logs/b.csv", text())
    with pytest.raises(InputError, match=r"logs/a.csv, logs/b.csv.*--sheet"):
        read(tmp_path / "logs.zip")
    assert_clean(read(tmp_path / "logs.zip", sheet="b.csv"))


@pytest.mark.parametrize("member", ["log.csv", "xl/workbook.xml", "content.xml"])
def test_an_archive_that_inflates_too_far_is_refused(tmp_path, member):
    with zipfile.ZipFile(tmp_path / "log", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(member, b"0" * (20 << 20))
    with pytest.raises(InputError, match="the limit"):
        read(tmp_path / "log")


def test_columns_that_inflate_too_far_are_refused(tmp_path):
    columns = dict.fromkeys(("Time", "Current"), np.zeros(3 << 20))
    parquet.write_table(pa.table(columns), tmp_path / "a")
    scipy.io.savemat(tmp_path / "b", columns, appendmat=False, do_compression=True)
    for name in "ab":
        with pytest.raises(InputError, match="the limit"):
            read(tmp_path / name)


@pytest.mark.parametrize(
    ("start", "module"), [(b"PAR1", "pyarrow.parquet"), (b"MATLAB 7.3", "h5py"), (b"NEWARE", "fastnda")]
)
def test_a_missing_library_is_named_with_its_command(tmp_path, monkeypatch, start, module):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "log").write_bytes(start)
    with pytest.raises(InputError, match=f"-m pip install {module.partition('.')[0]}$"):
        read(tmp_path / "log")
