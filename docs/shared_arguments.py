"""Fill in the shared argument text for the API page, which is built from the source without importing it."""

from typing import Any

import griffe

from bayesgof.arguments import fill


class SharedArguments(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring is not None:
            func.docstring.value = fill(func.docstring.value)
