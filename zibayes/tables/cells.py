"""Search and clean a column of text cells, in Arrow's vectorised code."""

import unicodedata
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Cells: TypeAlias = pa.Array | pa.ChunkedArray

SAMPLE = 2_000  # cells that are asked first, since they nearly always settle a question
_DECOMPOSED = r"(?s).*[\p{M}\x{1100}-\x{11ff}\x{2126}-\x{212b}].*"


def matches(cells: Cells, pattern: str) -> Cells:
    """Say whether each whole cell matches a pattern, ignoring case. A null cell gives null."""
    return pc.match_substring_regex(cells, f"^(?:{pattern})$", ignore_case=True)


def all_match(cells: Cells, pattern: str) -> bool:
    """Say whether every cell that is not null matches a pattern."""
    pieces = (cells[:SAMPLE], cells[SAMPLE:])
    return all(pc.all(matches(piece, pattern), min_count=0).as_py() for piece in pieces if len(piece))


def first_match(cells: Cells, pattern: str) -> str | None:
    """Return the first cell that matches a pattern, or None."""
    for piece in (cells[:SAMPLE], cells[SAMPLE:]):
        if len(piece) and len(found := piece.filter(matches(piece, pattern))):
            return found[0].as_py()
    return None


def places(mask: Cells) -> np.ndarray:
    """Return the positions where a mask is true."""
    return np.flatnonzero(np.asarray(mask.fill_null(False)))


def tidy(text: str) -> str:
    """Strip the spaces around a cell, compose its accents, and write its line ends in one way."""
    return unicodedata.normalize("NFC", text.strip()).replace("\r\n", "\n").replace("\r", "\n")


def tidied(cells: Cells) -> Cells:
    """Apply `tidy` to each cell, and unquote any that the parser left quoted because it follows a space."""
    if pc.any(pc.starts_with(cells, " ")).as_py():
        cells = unquoted(cells, r' +"(?:[^"]|"")*"\s*')
    cells = pc.utf8_trim_whitespace(cells)
    if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py() and first_match(cells, _DECOMPOSED):
        # Arrow's normaliser does not compose.
        cells = pa.array([text and tidy(text) for text in cells.to_pylist()], pa.string())
    return pc.replace_substring_regex(cells, r"\r\n?", "\n") if may_hold(cells, b"\r") else cells


def unquoted(cells: Cells, pattern: str) -> Cells:
    """Remove the quotes round each cell that matches a pattern, and undouble those inside it."""
    if not pc.any(quoted := matches(cells, pattern)).as_py():
        return cells
    bare = pc.replace_substring_regex(cells, r'^\s*"(.*)"\s*$', r"\1")
    return pc.if_else(quoted, pc.replace_substring(bare, '""', '"'), cells)


def may_hold(cells: Cells, *texts: bytes) -> bool:
    """Say whether any of some texts occurs in the cells' raw memory, which is a quick way to rule them out."""
    buffers = (bytes(chunk.buffers()[2] or b"") for chunk in pa.chunked_array(cells).chunks)
    # One byte is found much faster than several.
    return any(text[-1:] in buffer and text in buffer for buffer in buffers for text in texts)
