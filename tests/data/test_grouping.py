"""The `by` argument of the checks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bayesgof.data.grouping import group_rows
from bayesgof.data.table import build_table
from bayesgof.errors import DataError, FormulaError, LimitError, OptionError

X = np.arange(1.0, 13)
DATA = pd.DataFrame(
    {"time": X[::-1], "event": 1, "x": X, "arm": list("ab") * 6, "dose": X % 3, "gap": np.where(X > 2, X, np.nan)},
    index=list("abcdefghijkl"),
)
TABLE = build_table("Surv(time, event) ~ log(x)", DATA)


def groups(by, bins=4, cuts=None):
    codes, labels = group_rows(TABLE, by, bins, cuts, lambda: -X)
    assert set(codes) == set(range(len(labels)))
    return {label: X[codes == code].tolist() for code, label in enumerate(labels)}


def test_continuous_values_are_cut_at_quantiles():
    assert groups("x", 3) == {"x ≤ 4": [1, 2, 3, 4], "4 < x ≤ 8": [5, 6, 7, 8], "x > 8": [9, 10, 11, 12]}
    assert list(groups("log(x)", 3).values()) == list(groups("x", 3).values())
    assert list(groups("risk_score", 3).values()) == list(groups("x", 3).values())[::-1]


def test_given_cuts_leave_no_empty_group():
    assert groups("x", cuts=[2, 2.5, 11, 50]) == {"x ≤ 2": [1, 2], "2.5 < x ≤ 11": [*range(3, 12)], "11 < x ≤ 50": [12]}


def test_few_values_are_levels():
    assert groups("dose") == {"dose = 0": [3, 6, 9, 12], "dose = 1": [1, 4, 7, 10], "dose = 2": [2, 5, 8, 11]}
    assert groups("x < 3") == {"not (x < 3)": [*range(3, 13)], "x < 3": [1, 2]}
    assert groups(None) == {"all": X.tolist()}


def test_several_columns_are_crossed():
    assert groups(["arm", "x"], cuts={"x": 10}) == {
        "arm = a, x ≤ 10": [1, 3, 5, 7, 9],
        "arm = a, x > 10": [11],
        "arm = b, x ≤ 10": [2, 4, 6, 8, 10],
        "arm = b, x > 10": [12],
    }


def test_missing_values_form_their_own_group():
    assert groups("gap < 5") == {"not (gap < 5)": [*range(5, 13)], "gap < 5": [3, 4], "gap < 5 missing": [1, 2]}


def test_a_heap_at_the_top_does_not_swallow_the_rest():
    assert [len(own) for own in groups(np.minimum(X, 6), 2).values()] == [5, 7]


def test_labels_tell_cuts_apart():
    assert list(groups("x / 1e6 + 1", 3))[-1] == "x / 1e6 + 1 > 1.00001"
    assert list(groups("x + 12340", 2)) == ["x + 12340 ≤ 12346", "x + 12340 > 12346"]


def test_a_series_is_aligned_by_its_index():
    assert groups(DATA["arm"][::-1]) == groups("arm")
    assert_array_equal(group_rows(TABLE, DATA["arm"].tolist(), 4, None)[0], [0, 1] * 6)


@pytest.mark.parametrize(
    ("by", "options", "error", "message"),
    [
        ("time", {}, DataError, "part of the outcome"),
        ("time > 3", {}, DataError, "part of the outcome"),
        (DATA["time"] > 3, {}, DataError, "part of the outcome"),
        ("doze", {}, FormulaError, "did you mean 'dose'"),
        (DATA["arm"][:5], {}, DataError, "does not cover"),
        (np.full(12, np.nan), {}, DataError, "missing in every row"),
        (np.append(X[1:], np.inf), {}, DataError, "infinite"),
        ([1, 2], {}, OptionError, "12 values"),
        ("arm", {"cuts": [1]}, OptionError, "labels"),
        ("x", {"cuts": [3, 1]}, OptionError, "increasing"),
        ("x", {"cuts": {"y": [1]}}, OptionError, "not in by"),
        (["x", "arm"], {"cuts": [1]}, OptionError, "dict"),
        ("x", {"bins": 1}, OptionError, "bins"),
        ("x", {"bins": 10**9}, LimitError, "bins"),
    ],
)
def test_refusals(by, options, error, message):
    with pytest.raises(error, match=message):
        groups(by, **options)
