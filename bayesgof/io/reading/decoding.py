"""From the bytes of a text file to UTF-8 with one kind of line end."""

import codecs
import re
from collections.abc import Iterable
from itertools import chain

import pandas as pd

from bayesgof.errors import BayesgofWarning, FileFormatError, OptionError, warn
from bayesgof.io.reading.request import Request, quoted

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SAMPLE_BYTES = 2000
_CONTROL_CHARACTER = re.compile(rb"[\x01-\x08\x0e-\x19]")
# This matches an accented Latin letter or a typographic mark in UTF-8.
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]")
# Western words have an accent here and there; other scripts turn into unbroken runs of them.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|(?<![A-Za-z])[^\x00-\x7f]{3}|[\x80-\x9f]")
# Five bytes are undefined in cp1252. Keeping them lets a column that nobody needs pass.
_CP1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def to_utf8(raw: bytes, encoding: str | None, request: Request) -> tuple[bytes, bool]:
    """Return the text as UTF-8 that ends in a line feed, and whether its code page was assumed."""
    text, assumed = _decode(raw, encoding, request)
    text = text.lstrip("\ufeff")  # the byte-order mark
    text = text.rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    data = text.encode("utf-8", "replace")
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    _refuse_binary(data, request)
    if not data.endswith(b"\n"):
        data += b"\n"
    return data, assumed


def check_code_page(frame: pd.DataFrame, request: Request) -> None:
    """Report an assumed code page if it touches a header or a needed value."""
    needed_texts = [frame[name].unique() for name in frame if request.needs(name) and frame[name].dtype.kind == "O"]
    cells: Iterable[object] = chain(frame.columns, *needed_texts)
    accented = [cell for cell in cells if isinstance(cell, str) and not cell.isascii()]
    for cell in accented:
        if _NOT_WESTERN.search(cell):
            raise FileFormatError(
                f"{request.source} is neither UTF-8 nor cp1252 (which would give {quoted(cell)}); "
                "give its encoding, such as cp1251 (Cyrillic), cp1253 (Greek), cp932 (Japanese) or gbk (Chinese)"
            )
    if accented:
        warn(
            f"{request.source} is not UTF-8 and was read as cp1252 (Western European), which gives "
            f"{quoted(accented[0])}; give the encoding to confirm or change this",
            BayesgofWarning,
        )


def _decode(raw: bytes, encoding: str | None, request: Request) -> tuple[str, bool]:
    """Return the text, and whether cp1252 was assumed because the encoding is unknown and is not UTF-8."""
    known = _marked_encoding(raw) or encoding or _unmarked_utf16(raw[:_SAMPLE_BYTES])
    if known is None:
        _refuse_binary(raw, request)
    try:
        return raw.decode(known or "utf-8"), False
    except UnicodeDecodeError as error:
        # A file that has UTF-8 letters as well as a bad byte is damaged UTF-8, not cp1252.
        if known or _UTF8_LETTER.search(raw):
            text_before = raw[: error.start].decode(known or "utf-8", "replace")
            line = text_before.count("\n") + 1
            raise FileFormatError(
                f"{request.source}: line {line} is not valid {known or 'UTF-8'} (byte "
                f"0x{raw[error.start]:02X}); save the file as UTF-8, or give its encoding"
            ) from None
    except (LookupError, TypeError, UnicodeError):
        raise OptionError(f"encoding must be a name such as 'utf-8' or 'cp1252', not {encoding!r}") from None
    text, _ = codecs.charmap_decode(raw, "strict", _CP1252)  # type: ignore[arg-type]
    return text, True


def _marked_encoding(raw: bytes) -> str | None:
    """Return the encoding that a byte-order mark declares, if there is one."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(sample: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte that goes with every digit and separator."""
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    common_on_one_side = max(even_zeros, odd_zeros) > len(sample) / 4
    rare_on_the_other = min(even_zeros, odd_zeros) < len(sample) / 50
    if common_on_one_side and rare_on_the_other:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def _refuse_binary(data: bytes, request: Request) -> None:
    if _CONTROL_CHARACTER.search(data, 0, _SAMPLE_BYTES):
        raise FileFormatError(f"{request.source} is a binary file, not CSV, TSV, Excel, Parquet or Stata")
    # The C parser would cut a cell short at a NUL.
    first_nul = data.find(b"\0")
    if first_nul >= 0:
        line = data.count(b"\n", 0, first_nul) + 1
        raise FileFormatError(f"{request.source}: line {line} has a NUL byte, so the file is binary or damaged")
