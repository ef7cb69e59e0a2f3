"""The models, and the protocol through which checks see them."""
