"""Size and power simulations: `python -m tests.studies [NAME ...]`."""
