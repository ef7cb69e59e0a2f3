"""Import whatever a folder holds, so that a new file there registers itself."""

import pkgutil
from collections.abc import Iterable
from importlib import import_module


def import_contents(package: str, path: Iterable[str]) -> None:
    """Import each module and subpackage of the package that has this name and this `__path__`."""
    for module in pkgutil.iter_modules(path, f"{package}."):
        import_module(module.name)
