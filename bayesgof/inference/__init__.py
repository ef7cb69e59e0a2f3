"""Samplers, the Newton solver, convergence checks, seeds, parallel loops and progress bars."""
