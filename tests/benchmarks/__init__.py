"""Speed beside the peers: `python -m tests.benchmarks [NAME ...]`."""
