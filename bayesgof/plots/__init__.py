"""The public functions that draw a fit."""
