"""The baselines of the Bayesian Cox model. A file in this folder with a subclass of `Baseline` adds one."""

import pkgutil
from importlib import import_module

from bayesgof.models.cox.baselines.base import BASELINES, Baseline, Draws

__all__ = ["BASELINES", "Baseline", "Draws"]

for _module in pkgutil.iter_modules(__path__, f"{__name__}."):
    import_module(_module.name)
