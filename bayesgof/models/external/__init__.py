"""Models that were written and sampled elsewhere."""
