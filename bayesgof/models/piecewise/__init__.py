"""What the models with piecewise-constant hazards share: their intervals, and gamma priors on their levels."""
