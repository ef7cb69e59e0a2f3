"""Files: tables to read."""
