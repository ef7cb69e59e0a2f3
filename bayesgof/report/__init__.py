"""`check` and `repair`: every test that applies, as findings with remedies, and the loop that applies those."""

from bayesgof.report.checking import check
from bayesgof.report.report import Report

__all__ = ["Report", "check"]
