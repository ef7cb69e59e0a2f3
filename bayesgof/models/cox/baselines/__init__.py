"""The baselines of the Bayesian Cox model. A file in this folder with a subclass of `Baseline` adds one."""

from bayesgof.discovery import import_contents
from bayesgof.models.cox.baselines.base import BASELINES, Baseline, Draws

__all__ = ["BASELINES", "Baseline", "Draws"]

import_contents(__name__, __path__)
