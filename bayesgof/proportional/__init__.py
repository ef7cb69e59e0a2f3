"""The Cox likelihood and its hazards, as a tool for the Cox model and for the checks of any model."""
