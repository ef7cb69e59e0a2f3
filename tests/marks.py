"""Which cells of a grid the quick suite runs."""

import pytest


def cell(*values, quick):
    """The arguments of one test, which is left to the exhaustive run unless it is `quick`."""
    return pytest.param(*values, marks=() if quick else pytest.mark.exhaustive)
