"""Compressed files, workbooks and Parquet files, turned into the text that the other readers take."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from torchdarn.errors import InputError
from torchdarn.files import limits
from torchdarn.files.source import quote_all
from torchdarn.files.text.workbooks import workbook_as_csv

_STREAMS = {
    (b"\x1f\x8b",): gzip.open,
    (b"\xfd7zXZ",): lzma.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
}
_ZIP, _OLD_WORKBOOK, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"


def _check_size(size: int) -> None:
    if size > limits.TEXT_BYTES:
        raise InputError(f"unpacked, it is over the limit of {limits.TEXT_BYTES:,} bytes for text; use NetCDF")


def _read_within_limit(stream: IO[bytes] | io.BufferedIOBase) -> bytes:
    with stream:
        data = stream.read(limits.TEXT_BYTES + 1)
    _check_size(len(data))
    return data


def decompress(data: bytes) -> bytes:
    """As it is, unless it is gzip, bzip2, xz, or a zip archive that is no workbook."""
    try:
        for marks, open_stream in _STREAMS.items():
            if data.startswith(marks):
                return _read_within_limit(open_stream(io.BytesIO(data)))  # type: ignore[operator]
        if not data.startswith(_ZIP):
            return data
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            files = [one for one in archive.infolist() if not one.is_dir() and not one.filename.startswith("__MACOSX/")]
            _check_size(sum(one.file_size for one in files))
            if "xl/workbook.xml" in archive.namelist():
                return data
            if len(files) != 1:
                found = quote_all(one.filename for one in files)
                raise InputError(
                    f"the zip archive holds {len(files)} files ({found}); unpack the one to read, as CSV or NetCDF"
                )
            return _read_within_limit(archive.open(files[0]))
    except (EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"the file is compressed, but cut off, damaged or locked ({error}); save it again") from None


@contextmanager
def _through_pandas(kind: str, extra: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise InputError(
            f'the file is {kind}; pip install "torchdarn[{extra}]" to read it, or save it as CSV'
        ) from None
    except InputError:
        raise
    except Exception as error:  # each engine has errors of its own
        raise InputError(
            f"the file is {kind} that cannot be read ({type(error).__name__}: {error}); save it as CSV"
        ) from None


def _workbook_as_csv(data: bytes, sheet: str | None) -> str:
    with _through_pandas("an Excel workbook", "excel"):
        return workbook_as_csv(data, sheet)


def _parquet_as_csv(data: bytes) -> str:
    with _through_pandas("a Parquet file", "parquet"):
        import pyarrow.parquet

        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        limits.check_shape([file.metadata.num_rows, file.metadata.num_columns])
        frame = file.read().to_pandas()
        unnamed = frame.index.names == [None]
        if unnamed and frame.index.dtype.kind == "M":
            frame.index.name, unnamed = "time", False
        return frame.to_csv(index=not unnamed)


def table_as_csv(data: bytes, sheet: str | None) -> str | None:
    """None if it is neither a workbook nor a Parquet file."""
    if data.startswith((_ZIP, _OLD_WORKBOOK)):
        return _workbook_as_csv(data, sheet)
    if sheet is not None:
        raise InputError("sheet is for Excel workbooks, and this is none; leave it out")
    return _parquet_as_csv(data) if data.startswith(_PARQUET) and data.endswith(_PARQUET) else None
