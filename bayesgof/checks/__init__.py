"""One file per check: a fit in, a frozen result out."""
