"""Every check that applies, read together and written up."""
