"""Sums of a fit's martingale residuals under any weight, and their law if the model is true."""
