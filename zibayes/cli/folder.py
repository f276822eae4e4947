"""Tell a command's own earlier output from the user's files.

The saved fit is a zip file, whose comment lists a checksum of each file that was written beside it.
"""

import contextlib
import hashlib
import io
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path

from zibayes.exceptions import ZibayesError
from zibayes.files import check_writable

FIT, SUMMARY, BAND, REPORT = OUTPUT_FILES = ("fit.zibayes", "summary.csv", "band.png", "report.html")

_MARK = b"zibayes command line"


def checksum(content: bytes) -> bytes:
    """What identifies a file's content."""
    return hashlib.sha256(content).hexdigest().encode()


def marked(saved_fit: bytes, checksums: Iterable[bytes]) -> bytes:
    """A saved fit that vouches for the files with these checksums."""
    buffer = io.BytesIO(saved_fit)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.comment = b" ".join([_MARK, *checksums])
    return buffer.getvalue()


def own_files(folder: Path) -> dict[str, bytes]:
    """The checksum of each output file that a command wrote there, and that nobody has changed since."""
    files = {name: (folder / name).read_bytes() for name in OUTPUT_FILES if (folder / name).is_file()}
    names = []
    with (
        contextlib.suppress(zipfile.BadZipFile),
        zipfile.ZipFile(io.BytesIO(files.get(FIT, b""))) as archive,
    ):
        if archive.comment.startswith(_MARK):
            names = [name for name in files if name == FIT or checksum(files[name]) in archive.comment]
    return {name: checksum(files[name]) for name in names}


def foreign_files(folder: Path) -> list[str]:
    """The user's files that have the name of an output."""
    own = own_files(folder)
    return [name for name in OUTPUT_FILES if os.path.lexists(folder / name) and name not in own]


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written to, or where writing would destroy something. Nothing is made."""
    nearest = next(own for own in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(own))
    try:
        if not nearest.is_dir():
            raise ZibayesError(f"--out cannot be {folder}. File exists, and is no folder: {nearest}.")
        check_writable(nearest)
        foreign = foreign_files(folder)
    except OSError as error:
        raise ZibayesError(
            f"Cannot write in {folder}: {error.strerror}. Choose another folder with --out."
        ) from None
    if foreign:
        raise ZibayesError(
            f"The results would overwrite {', '.join(foreign)} in {folder}, which "
            f"no {FIT} there records as this command's own, unchanged output. Choose another folder with --out."
        )
