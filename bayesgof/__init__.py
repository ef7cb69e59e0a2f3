"""Goodness of fit for survival models."""
