"""`check`, `repair` and `validate`: findings with remedies, the loop that applies those, and how well it predicts."""

from bayesgof.report.checking import check
from bayesgof.report.mending import repair
from bayesgof.report.repairing.result import Repair
from bayesgof.report.report import Report
from bayesgof.report.validating import validate

__all__ = ["Repair", "Report", "check", "repair", "validate"]
