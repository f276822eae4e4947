"""The bytes of a file, unpacked if it is compressed. A large plain file is streamed, and never held whole."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import pyarrow as pa

from zibayes import limits
from zibayes.exceptions import ZibayesError, first_few
from zibayes.files import FileName, as_path, read_bytes

BLOCK = 2**22
_SCANNED = 2**17  # bytes at a time: few enough to stay in the processor's cache
_WAY_OUT = "Unpack it yourself, and read the plain file."
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    b"\x1f\x8b\x08": lambda file: gzip.GzipFile(fileobj=file),
    **{b"BZh%d1AY&SY" % level: bz2.BZ2File for level in range(1, 10)},
    b"\xfd7zXZ\0": lzma.LZMAFile,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}


@dataclass(frozen=True)
class Source:
    """A file on disk, or its content in memory."""

    content: Path | bytes

    def open(self) -> IO[bytes]:
        return io.BytesIO(self.content) if isinstance(self.content, bytes) else self.content.open("rb")

    def read(self, most: int = -1) -> bytes:
        """Its first bytes, or all."""
        with self.open() as file:
            return file.read(most)

    def blocks(self) -> Iterator[bytes]:
        """All of it, a piece at a time."""
        with self.open() as file:
            while block := file.read(_SCANNED):
                yield block


def open_source(path: FileName) -> Source:
    """A file, or what comes through a pipe."""
    head = read_bytes(path, most=1) if os.path.isfile(as_path(path)) else None
    return Source(as_path(path) if head else read_bytes(path))


def _check_size(size: int) -> None:
    limits.check_limit(size, limits.UNPACKED_BYTES, "bytes once unpacked", _WAY_OUT)


def _read_within_limit(file: IO[bytes] | io.BufferedIOBase) -> Source:
    unpacked = io.BytesIO()
    while block := file.read(BLOCK):
        unpacked.write(block)
        _check_size(unpacked.tell())
    return Source(unpacked.getvalue())


def _from_zip(source: Source) -> Source:
    """The one file in an archive; a workbook stays as it is."""
    with source.open() as file, zipfile.ZipFile(file) as archive:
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
    """What a gzip, bzip2, xz, zstd or zip file holds; any other file as it is."""
    head = source.read(16)
    unpacker = next((own for mark, own in _UNPACKERS.items() if head.startswith(mark)), None)
    try:
        if head.startswith(b"PK\x03\x04"):
            return _from_zip(source)
        if unpacker is None:
            return source
        with source.open() as file, unpacker(file) as stream:
            return _read_within_limit(stream)
    except ZibayesError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        if unpacker is None:
            raise ZibayesError(
                f"It is a zip file, but not a whole xlsx workbook or archive ({error})."
            ) from None
        raise ZibayesError(f"It is compressed, but cut short or damaged ({error}).") from None
