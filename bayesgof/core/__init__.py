"""Array kernels: risk sets, piecewise functions, multipliers and envelopes."""
