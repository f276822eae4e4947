"""Replace a command's earlier output, and never a user's file.

The saved fit is a zip file, whose comment lists a checksum of each file that was written beside it.
"""

import hashlib
import io
import os
import secrets
import zipfile
from contextlib import suppress
from pathlib import Path

from zibayes.exceptions import ZibayesError
from zibayes.files import write_atomically

FIT, SUMMARY, BAND, REPORT = OUTPUT_FILES = ("fit.zibayes", "summary.csv", "band.png", "report.html")

_MARK = b"zibayes command line"


def _checksum(content: bytes) -> bytes:
    """Return the SHA-256 of a file's content, in hexadecimal."""
    return hashlib.sha256(content).hexdigest().encode()


def _earlier_outputs(folder: Path) -> dict[str, bytes]:
    """Return the checksum of each file that a command wrote in a folder and that nobody has changed since."""
    present = [name for name in OUTPUT_FILES if (folder / name).is_file()]
    listed = b""
    if FIT in present:
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(folder / FIT) as archive:
            listed = archive.comment
    found = {name: _checksum((folder / name).read_bytes()) for name in present if listed.startswith(_MARK)}
    return {name: digest for name, digest in found.items() if name == FIT or digest in listed}


def _conflicting_files(folder: Path) -> list[str]:
    """Return the names of the user's files that an output would overwrite."""
    earlier = _earlier_outputs(folder)
    return [name for name in OUTPUT_FILES if os.path.lexists(folder / name) and name not in earlier]


def _is_there(path: Path) -> bool:
    """Return whether something is at a path. Raise any other reason why the system cannot look it up."""
    try:
        path.lstat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written to, or where writing would destroy something. Nothing is made."""
    path = folder.absolute()
    try:
        nearest = next(filter(_is_there, (path, *path.parents)))
        # The system judges a name only within a folder that exists.
        for name in path.relative_to(nearest).parts:
            _is_there(nearest / name)
    except OSError as error:
        raise ZibayesError(
            f"Cannot write in {folder}: {error.strerror}. Choose another folder with --out."
        ) from None
    if not nearest.is_dir():
        raise ZibayesError(f"--out cannot be {folder}. File exists, and is no folder: {nearest}.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise ZibayesError(f"Cannot write in {folder}: Permission denied. Choose another folder with --out.")
    if foreign := _conflicting_files(folder):
        raise ZibayesError(
            f"The results would overwrite {', '.join(foreign)} in {folder}, which "
            f"no {FIT} there records as unchanged output of this command. Choose another folder with --out."
        )


class Folder:
    """The folder that a command writes in."""

    def __init__(self, path: Path, saved_fit: bytes) -> None:
        """Make the folder, and delete an earlier model's band and report, which would pass for this one's."""
        if _conflicting_files(path):  # they came while the model was being fitted
            path /= f"zibayes-{secrets.token_hex(4)}"
        path.mkdir(parents=True, exist_ok=True)
        earlier = _earlier_outputs(path)
        for name in {BAND, REPORT} & set(earlier):
            (path / name).unlink()
        self.path, self.saved_fit, self.checksums = path, saved_fit, list(earlier.values())

    def write(self, files: dict[str, bytes]) -> None:
        """Write some files. The fit goes first, so that whenever this is cut short, it lists all that is there."""
        self.checksums += map(_checksum, files.values())
        fit = io.BytesIO(self.saved_fit)
        with zipfile.ZipFile(fit, "a") as archive:
            archive.comment = b" ".join([_MARK, *self.checksums])
        for name, content in {FIT: fit.getvalue(), **files}.items():
            write_atomically(self.path / name, content)
