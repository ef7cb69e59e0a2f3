"""Models whose hazard is one of a family of curves."""

from bayesgof.models.parametric import fitting  # noqa: F401  It registers how the calls are fitted and restored.
