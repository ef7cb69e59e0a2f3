"""The checks that `check` runs. A file in this folder with a subclass of `Check` adds one."""

import pkgutil
from importlib import import_module

from bayesgof.report.records.base import CHECKS, Check, Fault, Kind, Outcome, Words

__all__ = ["CHECKS", "Check", "Fault", "Kind", "Outcome", "Words"]

for _module in pkgutil.iter_modules(__path__, f"{__name__}."):
    import_module(_module.name)
