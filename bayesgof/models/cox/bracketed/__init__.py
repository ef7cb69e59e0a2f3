"""The Cox model of events that are only known to lie in brackets. It has no partial likelihood."""
