"""The homogeneity test and the Nelson-Aalen bands: what they find, their coverage and their refusals."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bayesgof as bg
from bayesgof.core.uniformity import bridge_tail
from bayesgof.errors import DataError, FormulaError, NotApplicableError, OptionError
from tests.reference.cases import agree, load

DATA, RESPONSE = load("single"), "Surv(time, status)"


def run(data=DATA, by="g", formula=RESPONSE, **options):
    return bg.homogeneity_test(formula, data, by, **({"random_seed": 1} | options))


def test_crossing_hazards_are_seen_where_the_log_rank_test_is_blind():
    quantiles = stats.expon.ppf((np.arange(200) + 0.5) / 200)
    data = pd.DataFrame({"time": np.append(quantiles**0.5, 0.8 * quantiles), "status": 1, "g": np.repeat([0, 1], 200)})
    result = run(data)
    end = result.curves.iloc[-1]
    assert abs(end["residual"]) < 1.96 * np.sqrt(end["variance"])
    assert result.pvalue == 1 / 2001


def test_simulated_and_asymptotic_pvalues_agree_on_many_events():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"time": rng.exponential(size=3000), "status": 1, "g": rng.integers(3, size=3000)})
    result = run(data, n_resamples=4000)
    assert result.curves["time"].nunique() == 300
    # Siegmund's correction for watching the bridge at 300 times only.
    end = result.curves.groupby("stratum")["variance"].last().pipe(lambda v: v / (3000 + v))
    corrected = [bridge_tail(ks + 0.5826 * np.sqrt(e / 300), e) for ks, e in zip(result.table["ks"], end, strict=True)]
    agree(result.table["p_ks"], corrected, 4 * np.sqrt(0.25 / 4000))
    agree(result.table["asymptotic_p_ks"], list(map(bridge_tail, result.table["ks"], end)), 1e-12)


def test_order_units_and_whole_weights():
    plain = run()
    agree(run(DATA.sample(frac=1, random_state=1).assign(time=lambda d: d.time * 1e-6)).table, plain.table, 1e-9)
    assert not run(random_seed=2).table.equals(plain.table)
    repeated = DATA.loc[DATA.index.repeat(DATA["count"])]
    agree(run(counts="count").table, run(repeated).table, 1e-9)
    ours, theirs = bg.nelson_aalen(RESPONSE, DATA, "g", counts="count"), bg.nelson_aalen(RESPONSE, repeated, "g")
    pd.testing.assert_frame_equal(ours.table, theirs.table)


def test_two_strata_mirror_each_other():
    table = run(by="z").table
    assert table["expected"].sum() == pytest.approx(DATA.status.sum())
    agree(*table.drop(columns=["observed", "expected"]).to_numpy(), 1e-9)


@pytest.mark.parametrize("reference", [0, "0", "z = 0"])
def test_a_reference_is_named_by_label_or_value(reference):
    result = run(by="z", reference=reference)
    assert list(result.table.index) == ["z = 1"]
    assert result.notes == ("z = 0 is the reference.",)


def test_a_stratum_that_is_never_at_risk_is_set_aside():
    extra = pd.concat([DATA, DATA[:3].assign(g="d", time=0.5, status=0)])
    result = run(extra)
    assert list(result.table.index) == ["g = a", "g = b", "g = c"]
    assert result.notes == ("g = d has nothing to test: it is never at risk beside another.",)
    assert not bg.nelson_aalen(RESPONSE, extra, "g").table.query("stratum == 'g = d'")["estimate"].any()


def test_recurrent_events_are_refused_with_a_way_on():
    data, response = load("repeated"), "Surv(start, stop, status)"
    with pytest.raises(NotApplicableError, match="residual_bands on fit_cox with ~ 1 and subject="):
        bg.homogeneity_test(response, data, "z", subject="id")
    bands = bg.residual_bands(bg.fit_cox(f"{response} ~ 1", data, subject="id", method="mle"), "z", random_seed=1)
    assert bands.table["observed"].tolist() == data.groupby("z")["status"].sum().tolist()


def test_bands_cover_the_true_cumulative_hazard():
    rng, size, n = np.random.default_rng(1), 400, 200
    life = rng.exponential(size=size * n)
    data = pd.DataFrame({"time": np.minimum(life, 1), "status": life < 1, "g": np.repeat(np.arange(size) % 100, n)})
    inside = []
    for part in np.split(np.arange(len(data)), 4):
        table = bg.nelson_aalen(RESPONSE, data.iloc[part].astype({"g": "category"}), "g", prob=0.8).table
        for _, curve in table.groupby("stratum"):
            begin, end = curve["time"].to_numpy(), np.append(curve["time"].to_numpy()[1:], 1)
            whole = (curve["simultaneous_lower"] <= begin) & (end <= curve["simultaneous_upper"])
            middle = curve[begin <= 0.5].iloc[-1]
            inside.append([whole.all(), middle["lower"] <= 0.5 <= middle["upper"]])
    agree(np.mean(inside, axis=0), [0.8, 0.8], 3 * np.sqrt(0.16 / size))


def test_plots_draw_the_tables():
    result, axes = run(), Figure().subplots(1, 3)
    result.plot(ax=axes)
    for ax, ks in zip(axes, result.table["ks"], strict=True):
        assert any(np.abs(line.get_ydata()).max() == pytest.approx(ks) for line in ax.lines)
    estimate, ax = bg.nelson_aalen(RESPONSE, DATA), Figure().subplots()
    estimate.plot(ax=ax)
    assert any(np.array_equal(line.get_ydata(), estimate.table["estimate"]) for line in ax.lines)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"formula": f"{RESPONSE} ~ x"}, FormulaError, "~ 1"),
        ({"formula": f"{RESPONSE} ~ strata(s)"}, FormulaError, "~ 1"),
        ({"weights": "w"}, NotApplicableError, "sampling weights"),
        ({"by": "time"}, DataError, "outcome"),
        ({"by": None}, NotApplicableError, "nothing to test"),
        ({"reference": "d"}, OptionError, "'g = a', 'g = b', 'g = c'"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        run(**options)


def test_the_verdict_is_of_a_difference_and_not_of_misfit():
    text = str(bg.homogeneity_test("Surv(time, status == 2) ~ 1", bg.datasets.load_lung(), "sex", random_seed=1))
    assert ": evidence of a difference between the groups at 0.05" in text and "misfit" not in text
