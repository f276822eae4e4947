"""Bring text in any encoding to UTF-8."""

import codecs
import re

from zibayes.exceptions import DataWarning, ZibayesError, warn
from zibayes.tables.source import Source

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_NOT_IN_CP1252 = b"\x81\x8d\x8f\x90\x9d"


def _is_plain_utf8(source: Source) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in source.blocks():
            if b"\0" in block or b"\x1a" in block:
                return False
            if not block.isascii() or decoder.getstate()[0]:
                decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _marked_encoding(head: bytes) -> str | None:
    if encoding := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return encoding
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _western(content: bytes) -> str:
    return content.decode("latin-1" if any(byte in content for byte in _NOT_IN_CP1252) else "cp1252")


def _guessed(content: bytes, first_fault: int) -> str:
    """Text that is not UTF-8: a Western code page, or UTF-8 with a few of its bytes pasted in."""
    text = content.decode("utf-8", errors="surrogateescape")
    strays = len(content) - len(text.encode("utf-8", errors="ignore"))
    if len(text) - len(text.encode("ascii", errors="ignore")) >= 2 * strays:
        text = _STRAY_BYTE.sub(lambda match: _western(bytes([ord(match[0]) - 0xDC00])), text)
        guess = "The file is not UTF-8 throughout, so the other bytes were read as Western European text."
    else:
        text, guess = _western(content), "The file is not UTF-8, so it was read as Western European text."
    if "\0" not in text.rstrip("\0"):
        example = _western(content[max(first_fault - 8, 0) : first_fault + 8])
        warn(DataWarning(f"{guess} If {example!r} looks wrong, give its encoding, as in encoding='cp1251'."))
    return text


def as_utf8(source: Source, encoding: str | None) -> Source:
    """The same text as valid UTF-8, which may still begin with a byte-order mark."""
    if (encoding is None or codecs.lookup(encoding).name.startswith("utf-8")) and _is_plain_utf8(source):
        return source
    content = source.read()
    encoding = encoding or _marked_encoding(content[:2000])
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ZibayesError(
                f"It is not valid {encoding} text: {error.reason} at byte {error.start}."
            ) from None
        text = _guessed(content, error.start)
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise ZibayesError(
            f"It is not a table that zibayes can read: byte {content.find(0):,} is a NUL, which text does not hold. "
            "Save it as CSV, xlsx or Parquet."
        )
    return Source(text.encode(errors="replace"))
