"""The estimate of a fit and its uncertainty: draws, the sandwich, and the covariance behind an envelope."""
