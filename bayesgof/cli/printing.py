"""Text on its way to the terminal."""

import re
import sys
from typing import Any, TextIO

_ARGUMENT = re.compile(r"\b(cause|censored|subject|weights|counts)=(?!=)([^\s,;]?)")


def show(text: str, stream: TextIO | None = None) -> None:
    """Print to `stream`, by default standard output.

    Text can come from the data, so control characters are escaped before they reach the terminal. So are the
    characters that the stream cannot encode.
    """
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    printable = "".join(_escape_control(character) for character in text)
    encodable = printable.encode(encoding, "backslashreplace").decode(encoding)
    print(encodable, file=stream, flush=True)


def _escape_control(character: str) -> str:
    """The character itself if it is printable or a newline, and otherwise its backslash escape."""
    if character.isprintable() or character == "\n":
        return character
    return ascii(character).strip("'")


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Stand in for `warnings.showwarning`, leaving out the category, the file and the line."""
    show(f"bayesgof: warning: {in_flags(str(message))}", sys.stderr)


def in_flags(message: str) -> str:
    """A message about the arguments of a fitting function, as the command spells them."""
    message = message.replace("censored=None", "--censored none")
    message = message.replace("ties='exact'", "--ties exact")
    message = message.replace(", robust=True", " --robust").replace("robust=True", "--robust")
    return _ARGUMENT.sub(lambda match: f"--{match[1]} {match[2]}".strip(), message)
