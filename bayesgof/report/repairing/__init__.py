"""The search behind `repair`, and its result."""
