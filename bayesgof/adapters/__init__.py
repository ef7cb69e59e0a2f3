"""The functions that take in a model from another library."""
