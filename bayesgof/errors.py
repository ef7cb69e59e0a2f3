"""The errors and warnings that bayesgof raises on purpose."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

__all__ = [
    "BayesgofError",
    "BayesgofWarning",
    "ConvergenceWarning",
    "DataError",
    "DivergenceWarning",
    "DroppedRowsWarning",
    "ExtrapolationWarning",
    "FileFormatError",
    "FitError",
    "FormulaError",
    "LimitError",
    "LowESSWarning",
    "NotApplicableError",
    "OptionError",
    "ParetoKWarning",
    "RhatWarning",
    "SeparationWarning",
    "ValidityWarning",
]


class BayesgofError(ValueError):
    """Base class of every error that names a cause the user can act on."""


class DataError(BayesgofError):
    """The data cannot be used as they are."""


class FormulaError(BayesgofError):
    """A formula or expression cannot be read, or names something unknown."""


class OptionError(BayesgofError):
    """An argument has a value that is not allowed."""


class FitError(BayesgofError):
    """The model could not be fitted to these data."""


class NotApplicableError(BayesgofError):
    """The request makes no sense for this fit, or would give a misleading number."""


class LimitError(BayesgofError):
    """The request is past one of the documented size limits."""


class FileFormatError(BayesgofError):
    """A file cannot be read or written: missing, damaged, ambiguous or of another kind."""


class BayesgofWarning(UserWarning):
    """Base class of every warning that bayesgof issues."""


class DroppedRowsWarning(BayesgofWarning):
    """Some rows were left out."""


class ConvergenceWarning(BayesgofWarning):
    """A sampler or optimiser may not have found the answer."""


class RhatWarning(ConvergenceWarning):
    """The chains disagree: R-hat is too high."""


class LowESSWarning(ConvergenceWarning):
    """There are too few effective draws."""


class DivergenceWarning(ConvergenceWarning):
    """NUTS met divergent transitions."""


class SeparationWarning(ConvergenceWarning):
    """The data do not bound a coefficient: it is infinite, or held only by its prior."""


class ParetoKWarning(BayesgofWarning):
    """Importance sampling is unreliable for some subjects."""


class ExtrapolationWarning(BayesgofWarning):
    """A prediction lies outside what the data cover."""


class ValidityWarning(BayesgofWarning):
    """An assumption behind a p-value is doubtful for these data."""


def warn(message: str, category: type[BayesgofWarning]) -> None:
    """Issue a warning that points at the user's own line: the nearest caller outside this package."""
    package = str(Path(__file__).parent)
    frame = sys._getframe()
    stack_level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, category, stacklevel=stack_level)


@contextmanager
def unwarned() -> Iterator[None]:
    """Silence our warnings, where they would be about a model that the user never sees."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesgofWarning)
        yield
