"""Unpack a file's content if it is compressed, and recode it as UTF-8 if it is text."""

import io
import json
import zipfile

from xopen import xopen

from zibayes import limits
from zibayes.exceptions import ZibayesError, first_few
from zibayes.files import refusing_damaged

_BLOCK = 2**22
_WAY_OUT = "Unpack it yourself, and read the plain file."
_WITH_BYTE_ORDER_MARK = ("utf-8-sig", "utf-16", "utf-32")


def _check_size(size: int) -> None:
    """Refuse an unpacked size that is over the limit."""
    limits.check_limit(size, limits.UNPACKED_BYTES, "bytes once unpacked", _WAY_OUT)


def _from_zip(content: bytes) -> bytes:
    """Return the one file in a zip archive. An xlsx workbook, which is also a zip archive, stays as it is."""
    with refusing_damaged("xlsx workbook or zip archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
        files = (name for name in archive.namelist() if not name.endswith(("/", ".DS_Store")))
        names = [name for name in files if "__MACOSX/" not in name]
        if "[Content_Types].xml" in names:
            return content
        if "content.xml" in names:
            raise ZibayesError("It is an OpenDocument file. Save it as xlsx or CSV.")
        if len(names) != 1:
            raise ZibayesError(
                f"It is a zip file that should hold one table, but it holds {first_few(names) or 'nothing'}. {_WAY_OUT}"
            )
        return archive.read(names[0])


def unpacked(content: bytes) -> bytes:
    """Return the content of a gzip, bzip2, xz, zstd or zip file, and any other file unchanged."""
    if content.startswith(b"PK\x03\x04"):
        return _from_zip(content)
    file, plain = io.BytesIO(content), io.BytesIO()
    with refusing_damaged("compressed file"), xopen(file, "rb", threads=0) as stream:
        if stream is file:  # xopen found no compression
            return content
        while block := stream.read(_BLOCK):
            plain.write(block)
            _check_size(plain.tell())
    return plain.getvalue()


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """Decode the text strictly, and return it as UTF-8. A byte-order mark overrules `encoding`."""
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
    is_unchanged = encoding in ("utf-8", "utf-8-sig") and len(trimmed) == len(text)
    return content if is_unchanged else trimmed.encode(errors="replace")
