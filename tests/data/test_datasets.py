"""The bundled data have their published sizes."""

import pytest

import bayesgof as bg


@pytest.mark.parametrize(
    ("name", "rows", "event", "events"),
    [
        ("pbc", 418, "status == 2", 161),
        ("lung", 228, "status == 2", 165),
        ("heart", 172, "event == 1", 75),
        ("mgus2", 1384, "pstat == 1", 115),
        ("motorettes", 40, "cens == 1", 17),
    ],
)
def test_public_sets(name, rows, event, events):
    load = getattr(bg.datasets, f"load_{name}")
    data = load()
    assert (len(data), len(data.query(event))) == (rows, events)
    assert "Source:" in load.__doc__
    data.iloc[0, 0] = -1
    assert load().iloc[0, 0] != -1


def test_metal_fatigue_follows_its_stated_model():
    data = bg.datasets.load_metal_fatigue()
    fit = bg.fit_cox("Surv(time, event) ~ load", data, method="mle")
    assert data.equals(bg.datasets.load_metal_fatigue())
    assert abs(fit.coef["load"] - 0.043) < 2 * fit.se["load"]
