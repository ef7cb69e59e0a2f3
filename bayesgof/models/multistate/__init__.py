"""Several states. The likelihood is a product over the transitions, so each is an ordinary model of its own rows."""
