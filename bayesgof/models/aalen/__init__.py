"""Aalen's additive hazards model."""

from bayesgof.models.aalen import fitting  # noqa: F401  It registers how the calls are fitted and restored.
