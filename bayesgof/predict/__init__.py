"""Curves and effects for new covariates, from any hazard."""
