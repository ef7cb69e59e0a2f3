"""The chance of being in each state, and the time that is spent there, from the hazards of the transitions."""
