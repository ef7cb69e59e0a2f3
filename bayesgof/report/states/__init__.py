"""`check` and `repair` of a multi-state fit: those of each transition, at levels that add up to one for the whole."""
