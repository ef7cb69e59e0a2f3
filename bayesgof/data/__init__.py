"""From a formula and a frame, or a file, to one validated survival table."""
