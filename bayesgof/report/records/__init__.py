"""The checks that `check` runs. A file in this folder with a subclass of `Check` adds one."""

from bayesgof.discovery import import_contents
from bayesgof.report.records.base import CHECKS, Check, Fault, Kind, TermTest, Words
from bayesgof.report.remedies import Change

__all__ = ["CHECKS", "Change", "Check", "Fault", "Kind", "TermTest", "Words"]

import_contents(__name__, __path__)
