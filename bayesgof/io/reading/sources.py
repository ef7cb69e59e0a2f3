"""The bytes of a table: from a file or standard input, and out of any archive."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from bayesgof import limits
from bayesgof.data.columns import some
from bayesgof.errors import FileFormatError
from bayesgof.io.reading.request import Request

STANDARD_INPUT = ("-", "/dev/stdin")
_OPENERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_CHUNK = 2**24


class Source(NamedTuple):
    """The bytes, and the extension of the name that they go by."""

    content: bytes
    suffix: str


def read_source(request: Request) -> Source:
    """Read the request's file, and unpack it if it is gzip, bzip2, xz, or a zip archive of one file."""
    name = Path(request.source)
    content = _read_input(request) if request.source in STANDARD_INPUT else _read_file(request)
    for signature, opener in _OPENERS.items():
        if re.match(signature, content):
            with request.parsing("a compressed file"), opener(io.BytesIO(content)) as stream:
                return Source(_bounded(stream, request, "unpacked bytes"), _inner_suffix(name))
    if content.startswith(b"PK\x03\x04") and name.suffix.lower() not in (".xlsx", ".xlsm", ".xlsb", ".ods"):
        with request.parsing("a zip archive without a password"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "[Content_Types].xml" not in archive.namelist():  # which every workbook has
                return _only_member(archive, request)
    return Source(content, name.suffix.lower())


def _inner_suffix(name: Path) -> str:
    return ".tar" if name.suffix.lower() == ".tgz" else Path(name.stem).suffix.lower()


def _read_input(request: Request) -> bytes:
    if sys.stdin is None or sys.stdin.isatty() or not hasattr(sys.stdin, "buffer"):
        raise FileFormatError(f"{request.source} means standard input, but no table is piped into it")
    return _bounded(sys.stdin.buffer, request, "bytes")


def _read_file(request: Request) -> bytes:
    """Refuse anything but an ordinary local file within the size limit."""
    source = request.source
    file = Path(os.path.expanduser(source))
    if not file.exists():
        hint = "only local files are read, so download it first" if "://" in source else "check the path"
        raise FileFormatError(f"{source} does not exist; {hint}")
    if not file.is_file():
        what = "directory" if file.is_dir() else "pipe or device (for standard input, write -)"
        raise FileFormatError(f"{source} is a {what}, not a file")
    request.enforce_bytes(file.stat().st_size)
    return file.read_bytes()


def _bounded(stream: Any, request: Request, what: str) -> bytes:
    """All of a stream, whose size cannot be known or trusted beforehand."""
    content = io.BytesIO()
    while chunk := stream.read(min(_CHUNK, limits.FILE_BYTES + 1)):
        content.write(chunk)
        request.enforce_bytes(content.tell(), what)
    return content.getvalue()


def _only_member(archive: zipfile.ZipFile, request: Request) -> Source:
    """Folders, and the hidden files that macOS adds, do not count."""
    members = [
        one for one in archive.infolist() if not one.is_dir() and not PurePosixPath(one.filename).name.startswith(".")
    ]
    if len(members) != 1:
        names = some([member.filename for member in members]) or "none"
        raise FileFormatError(f"{request.source} must hold one file, but holds {names}; unpack it first")
    request.enforce_bytes(members[0].file_size, "unpacked bytes")
    with archive.open(members[0]) as stream:
        return Source(_bounded(stream, request, "unpacked bytes"), PurePosixPath(members[0].filename).suffix.lower())
