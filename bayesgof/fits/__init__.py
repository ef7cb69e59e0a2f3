"""`Fit`, and the public functions that make one."""
