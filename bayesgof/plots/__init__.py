"""Arrays and tidy frames in, matplotlib axes out."""
