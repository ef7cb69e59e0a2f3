"""Reads the data sets and answers that fixtures.R wrote."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesgof as bg

HERE = Path(__file__).parent


def load(name):
    if name == "pbc":
        return bg.datasets.load_pbc().dropna(subset="protime")
    if name == "lung":
        lung = bg.datasets.load_lung()
        row = np.arange(1, len(lung) + 1)
        return lung.assign(count=1 + row % 3, w=0.5 + row % 7 / 4)
    if name in ("heart", "rotterdam", "gbsg"):
        return getattr(bg.datasets, f"load_{name}")()
    return pd.read_csv(HERE / f"{name}.csv")


def each_case(name, having="formula"):
    """Run a test on each case of a file that has a certain answer."""
    cases = {key: case for key, case in json.loads((HERE / f"{name}.json").read_text()).items() if having in case}
    assert cases
    return pytest.mark.parametrize("case", cases.values(), ids=list(cases))


def errors_as_in_r(table):
    """From a table of estimates: the plain sandwich errors of a robust fit, or else its only ones."""
    return table.get("sandwich_se", table["se"])


def agree(ours, theirs, tolerance=1e-6):
    """Require the same shape, and differences below `tolerance`: absolute below one, relative above."""
    ours, theirs = np.squeeze(np.asarray(ours, dtype=float)), np.squeeze(np.asarray(theirs, dtype=float))
    assert ours.shape == theirs.shape
    gap = (np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1)).max()
    assert gap <= tolerance, f"largest difference {gap:.3g}"
    return gap
