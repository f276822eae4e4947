"""Tell a command's earlier output from the user's files.

The saved fit is a zip file, whose comment lists a checksum of each file that was written beside it.
"""

import contextlib
import errno
import hashlib
import io
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path

from zibayes.exceptions import ZibayesError

FIT, SUMMARY, BAND, REPORT = OUTPUT_FILES = ("fit.zibayes", "summary.csv", "band.png", "report.html")

_MARK = b"zibayes command line"


def checksum(content: bytes) -> bytes:
    """Return the SHA-256 of a file's content, in hexadecimal."""
    return hashlib.sha256(content).hexdigest().encode()


def with_checksums(saved_fit: bytes, checksums: Iterable[bytes]) -> bytes:
    """Return a saved fit that lists these checksums in its zip comment."""
    buffer = io.BytesIO(saved_fit)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.comment = b" ".join([_MARK, *checksums])
    return buffer.getvalue()


def earlier_outputs(folder: Path) -> dict[str, bytes]:
    """Return the checksum of each file that a command wrote in a folder and that nobody has changed since."""
    files = {name: (folder / name).read_bytes() for name in OUTPUT_FILES if (folder / name).is_file()}
    names = []
    with (
        contextlib.suppress(zipfile.BadZipFile),
        zipfile.ZipFile(io.BytesIO(files.get(FIT, b""))) as archive,
    ):
        if archive.comment.startswith(_MARK):
            names = [name for name in files if name == FIT or checksum(files[name]) in archive.comment]
    return {name: checksum(files[name]) for name in names}


def conflicting_files(folder: Path) -> list[str]:
    """Return the names of the user's files that an output would overwrite."""
    earlier = earlier_outputs(folder)
    return [name for name in OUTPUT_FILES if os.path.lexists(folder / name) and name not in earlier]


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written to, or where writing would destroy something. Nothing is made."""
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    try:
        if not nearest.is_dir():
            raise ZibayesError(f"--out cannot be {folder}. File exists, and is no folder: {nearest}.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        foreign = conflicting_files(folder)
    except OSError as error:
        raise ZibayesError(
            f"Cannot write in {folder}: {error.strerror}. Choose another folder with --out."
        ) from None
    if foreign:
        raise ZibayesError(
            f"The results would overwrite {', '.join(foreign)} in {folder}, which "
            f"no {FIT} there records as unchanged output of this command. Choose another folder with --out."
        )
