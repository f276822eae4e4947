"""Open a file, unpack it if it is compressed, and recode it as UTF-8 if it is text."""

import io
import json
import os
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import pyarrow as pa
from xopen import xopen

from zibayes import limits
from zibayes.exceptions import ZibayesError, first_few
from zibayes.files import FileName, as_path, read_bytes
from zibayes.tables.damage import refusing_damaged

BLOCK = 2**22
_SCANNED = 2**17  # bytes at a time: few enough to stay in the processor's cache
_WAY_OUT = "Unpack it yourself, and read the plain file."
_WITH_BYTE_ORDER_MARK = ("utf-8-sig", "utf-16", "utf-32")


@dataclass(frozen=True)
class Source:
    """A file on disk, or its content in memory."""

    content: Path | bytes

    def open(self) -> IO[bytes]:
        return io.BytesIO(self.content) if isinstance(self.content, bytes) else self.content.open("rb")

    def open_in_arrow(self) -> pa.NativeFile:
        """Open the content as a native Arrow file, which Arrow reads without Python's lock."""
        content = self.content
        return pa.BufferReader(content) if isinstance(content, bytes) else pa.OSFile(os.fsencode(content))

    def read(self, most: int = -1, start: int = 0) -> bytes:
        """Return the bytes from `start` on: all of them, or at most `most`."""
        with self.open() as file:
            file.seek(start)
            return file.read(most)

    def blocks(self) -> Iterator[bytes]:
        """Yield the whole content in small blocks."""
        with self.open() as file:
            while block := file.read(_SCANNED):
                yield block


def open_source(path: FileName) -> Source:
    """Return a file as a source. A pipe can be read only once, so its content is held in memory."""
    head = read_bytes(path, most=1) if os.path.isfile(as_path(path)) else None
    return Source(as_path(path) if head else read_bytes(path))


def _check_size(size: int) -> None:
    """Refuse an unpacked size that is over the limit."""
    limits.check_limit(size, limits.UNPACKED_BYTES, "bytes once unpacked", _WAY_OUT)


def _read_within_limit(file: IO[bytes]) -> Source:
    """Read a stream into memory, and stop with an error as soon as it passes the limit on size."""
    unpacked = io.BytesIO()
    while block := file.read(BLOCK):
        unpacked.write(block)
        _check_size(unpacked.tell())
    return Source(unpacked.getvalue())


def _from_zip(source: Source) -> Source:
    """Return the one file in a zip archive. An xlsx workbook, which is also a zip archive, stays as it is."""
    with (
        refusing_damaged("xlsx workbook or zip archive"),
        source.open() as file,
        zipfile.ZipFile(file) as archive,
    ):
        _check_size(sum(member.file_size for member in archive.infolist()))
        names = [
            name
            for name in archive.namelist()
            if not name.endswith(("/", ".DS_Store")) and "__MACOSX/" not in name
        ]
        if "[Content_Types].xml" in names:
            return source
        if "content.xml" in names:
            raise ZibayesError("It is an OpenDocument file. Save it as xlsx or CSV.")
        if len(names) != 1:
            raise ZibayesError(
                f"It is a zip file that should hold one table, but it holds {first_few(names) or 'nothing'}. {_WAY_OUT}"
            )
        with archive.open(names[0]) as member:
            return _read_within_limit(member)


def unpacked(source: Source) -> Source:
    """Return the content of a gzip, bzip2, xz, zstd or zip file, and any other file unchanged."""
    if source.read(4) == b"PK\x03\x04":
        return _from_zip(source)
    # Arrow's files have no name, so xopen goes by the content. It returns a plain file unchanged.
    with (
        refusing_damaged("compressed file"),
        source.open_in_arrow() as file,
        xopen(file, "rb", threads=0) as stream,
    ):
        return source if stream is file else _read_within_limit(stream)


def as_utf8(source: Source, encoding: str | None) -> Source:
    """Decode the text strictly, and return it as UTF-8. A byte-order mark overrules `encoding`."""
    content = source.read()
    # This tells the Unicode encodings apart by their first bytes. webencodings takes UTF-32 for UTF-16.
    unicode = json.detect_encoding(content)
    if encoding is None or unicode in _WITH_BYTE_ORDER_MARK:
        encoding = unicode
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = len((error.object[: error.start].decode(encoding, "replace") + ".").encode().splitlines())
        raise ZibayesError(
            f"Line {line} is not valid {encoding} text. Name the "
            'encoding of the file: encoding="cp1252" is usual for Western European text from Windows, "cp1250" '
            'for Central European and "cp1251" for Cyrillic. If it is not text, save it as CSV, xlsx or Parquet.'
        ) from None
    trimmed = text.lstrip("\ufeff").rstrip("\0\x1a")  # old programs pad the end of a file
    if "\0" in trimmed:
        raise ZibayesError(
            "It is not a table that zibayes can read: it holds NUL characters, which text does not. "
            "Save it as CSV, xlsx or Parquet."
        )
    # A file that needs no change is parsed from disk, so that its content is not held meanwhile.
    if encoding in ("utf-8", "utf-8-sig") and len(trimmed) == len(text):
        return source
    return Source(trimmed.encode(errors="replace"))
