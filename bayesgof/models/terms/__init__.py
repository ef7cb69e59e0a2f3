"""The terms of a linear predictor, shared by all models: each is a basis and a prior."""
