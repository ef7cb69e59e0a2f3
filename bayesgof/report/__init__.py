"""`check` and `repair`: every test that applies, as findings with remedies, and the loop that applies those."""

from bayesgof.report.checking import check
from bayesgof.report.repairing import Repair, repair
from bayesgof.report.report import Report

__all__ = ["Repair", "Report", "check", "repair"]
