"""The uncertainty of a fit: its draws, the normal law of an estimate, and the covariance behind an envelope."""
