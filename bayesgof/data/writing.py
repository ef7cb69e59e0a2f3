"""Write a file so that it replaces only one of its own kind, and so that a failure leaves the old one whole."""

import contextlib
import io
import os
import re
import secrets
import shutil
from pathlib import Path
from typing import Any, BinaryIO

from bayesgof.errors import FileFormatError, OptionError

# The kinds of file that we write.
SAVED_FIT = "a saved fit"
REPORT = "a bayesgof report"
FIGURE = "a PNG figure"

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEAD_OF_REPORT = re.compile(rb"<!DOCTYPE html>.*<title>Model (check|repair): ", re.DOTALL)


def as_path(path: Any) -> Path:
    """A user's `path` argument as a Path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not a {type(path).__name__}")
    return Path(os.path.expanduser(path))  # unlike pathlib, this leaves "~old.nc" alone if there is no such user


def require_replaceable(path: Any, kind: str | None) -> None:
    """Refuse a path that holds anything but an empty file, or one of the `kind` that is about to be written."""
    target = as_path(path)
    try:
        if not target.exists():
            return
        if not target.is_file():
            raise FileFormatError(f"cannot write {path}: it is a directory or a device, not a file")
        with target.open("rb") as stream:
            is_replaceable = not target.stat().st_size or (kind is not None and _kind_of(stream) == kind)
    except OSError as error:
        raise FileFormatError(f"cannot write {path}: {error.strerror or error}") from None
    if not is_replaceable:
        raise FileFormatError(
            f"will not overwrite {path}, which is not {kind or 'ours'}; name another file, or delete that one first"
        )


def _kind_of(stream: BinaryIO) -> str | None:
    """Which of our kinds of file this is, going by its content and never by its name."""
    beginning = stream.read(1000)
    if beginning.startswith(_PNG_SIGNATURE):
        return FIGURE
    if _HEAD_OF_REPORT.match(beginning):
        return REPORT
    if beginning.startswith(HDF5_SIGNATURE):
        import h5py

        with contextlib.suppress(OSError), h5py.File(stream, "r") as file:  # a damaged file could be anybody's
            return SAVED_FIT if "bayesgof_format" in file.attrs else None
    return None


def write_atomically(path: Any, content: bytes) -> None:
    """Write to a temporary file beside the target, then rename it. A file that is replaced keeps its permissions."""
    require_replaceable(path, _kind_of(io.BytesIO(content)))
    target = Path(os.path.realpath(as_path(path)))  # a link stays, and the file that it points to is replaced
    temporary = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise FileFormatError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
