"""Cox's model, and Fine and Gray's as that model with weights."""

from bayesgof.models.cox import fitting  # noqa: F401  It registers how the calls are fitted and restored.
