"""Models that were fitted elsewhere. Each file takes in those of one library, or of one kind."""
