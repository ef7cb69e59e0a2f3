"""The terms of a linear predictor and the baseline, shared by all models: each is a basis and a prior."""
