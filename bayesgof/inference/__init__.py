"""Samplers, the Newton solver, convergence checks and replicate loops."""
