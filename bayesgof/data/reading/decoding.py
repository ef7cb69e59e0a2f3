"""From the bytes of a text file to UTF-8 with one kind of line end."""

import codecs
import re
from collections.abc import Iterable
from itertools import chain

import pandas as pd

from bayesgof.data.reading.request import Request, quoted
from bayesgof.errors import BayesgofWarning, FileFormatError, OptionError, warn

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]")
# Western words have an accent here and there; other scripts turn into unbroken runs of them.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|(?<![A-Za-z])[^\x00-\x7f]{3}|[\x80-\x9f]")
# Five bytes are undefined in cp1252. Keeping them lets a column that nobody needs pass.
_CP1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def to_utf8(raw: bytes, encoding: str | None, request: Request) -> tuple[bytes, bool]:
    """Return the text as UTF-8 that ends in a line feed, and whether its code page was assumed."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    stated = marked or encoding or _unmarked_utf16(raw[:2000])
    if stated is None:
        _refuse_binary(raw, request)
    assumed = False
    try:
        text = raw.decode(stated or "utf-8")
    except UnicodeDecodeError as error:
        if stated or _UTF8_LETTER.search(raw):
            line = raw[: error.start].decode(stated or "utf-8", "replace").count("\n") + 1
            raise FileFormatError(
                f"{request.source}: line {line} is not valid {stated or 'UTF-8'} (byte "
                f"0x{raw[error.start]:02X}); save the file as UTF-8, or give its encoding"
            ) from None
        text, assumed = codecs.charmap_decode(raw, "strict", _CP1252)[0], True  # type: ignore[arg-type]
    except (LookupError, TypeError, UnicodeError):
        raise OptionError(f"encoding must be a name such as 'utf-8' or 'cp1252', not {encoding!r}") from None
    # DOS programs end a file with Ctrl-Z.
    data = text.lstrip("\ufeff").rstrip("\x1a").encode("utf-8", "replace")
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    _refuse_binary(data, request)
    return data if data.endswith(b"\n") else data + b"\n", assumed


def check_code_page(frame: pd.DataFrame, request: Request) -> None:
    """Report an assumed code page if it touches a header or a needed value."""
    texts = (frame[name].unique() for name in frame if request.needs(name) and frame[name].dtype.kind == "O")
    cells: Iterable[object] = chain(frame.columns, *texts)
    accented = [cell for cell in cells if isinstance(cell, str) and not cell.isascii()]
    if garbled := next(filter(_NOT_WESTERN.search, accented), None):
        raise FileFormatError(
            f"{request.source} is neither UTF-8 nor cp1252 (which would give {quoted(garbled)}); "
            "give its encoding, such as cp1251 (Cyrillic), cp1253 (Greek), cp932 (Japanese) or gbk (Chinese)"
        )
    if accented:
        warn(
            f"{request.source} is not UTF-8 and was read as cp1252 (Western European), which gives "
            f"{quoted(accented[0])}; give the encoding to confirm or change this",
            BayesgofWarning,
        )


def _unmarked_utf16(start: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte that goes with every digit and separator."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _refuse_binary(data: bytes, request: Request) -> None:
    if _CONTROL.search(data, 0, 2000):
        raise FileFormatError(f"{request.source} is a binary file, not CSV, TSV, Excel, Parquet or Stata")
    # The C parser would cut a cell short at a NUL.
    if (position := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, position) + 1
        raise FileFormatError(f"{request.source}: line {line} has a NUL byte, so the file is binary or damaged")
