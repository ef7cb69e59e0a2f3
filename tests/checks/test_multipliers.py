"""What the multiplier tests find, keep constant and refuse."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayesgof as bg
from bayesgof.errors import DataError, FormulaError, NotApplicableError, OptionError, SeparationWarning
from tests.reference.cases import agree, load

RUN = {"random_seed": 1, "progressbar": False}
BAYES = {"method": "mcmc", "sampler": "metropolis", **RUN}
TESTS = [bg.proportionality_test, bg.functional_form_test, bg.link_test, bg.omnibus_test]
each_test = pytest.mark.parametrize("test", TESTS)
DATA = load("single")


def cox(terms="x + o", data=DATA, response="Surv(time, status)", **options):
    return bg.fit_cox(f"{response} ~ {terms}", data, **({"method": "mle", "ties": "breslow"} | options))


def fine_gray():
    return bg.fit_fine_gray("Surv(time, cause) ~ x + o", DATA, cause=1, method="mle")


def simulated(life, n=400):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, n))
    time, censoring = life(rng.exponential(size=n), x, y), rng.exponential(5, n)
    return pd.DataFrame({"x": x, "y": y, "time": np.minimum(time, censoring), "status": time < censoring})


def statistics(result):
    return result.table.filter(regex="^(ks|cvm|ad)$")


def test_each_test_finds_its_own_fault():
    fading = simulated(lambda e, x, y: np.where(e < 0.4 * np.exp(x), e * np.exp(-x), 0.4 + e - 0.4 * np.exp(x)))
    result = bg.proportionality_test(cox("x + y", fading), **RUN)
    assert (result.table.loc["x", ["p_ks", "p_cvm", "p_ad"]] == 1 / 1001).all()
    assert result.table.loc["y", "p_ks"] > 0.01
    assert result.pvalue < 0.005
    assert bg.omnibus_test(cox("x + y", fading), **RUN).pvalue < 0.005

    bent = simulated(lambda e, x, y: e * np.exp(-0.6 * x**2 - 0.5 * y))
    assert bg.functional_form_test(cox("x + y", bent), **RUN).table.loc["x", "p_ks"] < 0.005
    assert bg.functional_form_test(cox("x + I(x^2) + y", bent), **RUN).pvalue > 0.01
    assert bg.functional_form_test(cox("1", bent), "y", **RUN).pvalue < 0.005

    linked = simulated(lambda e, x, y: e / (0.1 + 3 * (x + y > 0)))
    assert bg.link_test(cox("x + y", linked), **RUN).pvalue < 0.005


@each_test
@pytest.mark.parametrize("multipliers", ["lin", "liu"])
@pytest.mark.parametrize("make", [cox, fine_gray])
def test_the_seed_decides_and_the_threads_do_not(test, multipliers, make):
    fit, options = make(), {"n_resamples": 3500, "multipliers": multipliers, "progressbar": False}
    one, three = (test(fit, n_jobs=n_jobs, random_seed=1, **options) for n_jobs in (1, 3))
    assert one.table.equals(three.table)
    assert one.pvalue == three.pvalue
    assert all(np.array_equal(a.simulated, b.simulated) for a, b in zip(one._panels, three._panels, strict=True))
    assert not test(fit, random_seed=2, **options).table.equals(one.table)


def test_a_drawn_seed_repeats_the_result():
    first = bg.proportionality_test(cox(), progressbar=False)
    assert bg.proportionality_test(cox(), random_seed=first.random_seed, progressbar=False).table.equals(first.table)


def test_the_table_shows_monte_carlo_errors_and_the_overall_pvalue_allows_for_its_rows():
    result = bg.proportionality_test(cox(), n_resamples=333, **RUN)
    p = result.table.filter(like="p_").to_numpy()
    agree(p * 334, np.round(p * 334), 1e-9)
    agree(result.table["mc_error"], np.sqrt(p * (1 - p) / 333).max(axis=1), 1e-12)
    assert p.min() < result.pvalue <= p.size * p.min()


@each_test
def test_statistics_ignore_order_units_shifts_and_split_rows(test):
    plain = test(cox(), **RUN)
    moved = DATA.sample(frac=1, random_state=1).assign(time=lambda d: d.time * 1e6, x=lambda d: d.x + 1000)
    agree(statistics(test(cox(data=moved), **RUN)), statistics(plain), 1e-7)
    whole = DATA.assign(id=DATA.index, start=0.0)
    split = pd.concat([whole.assign(time=whole.time / 2, status=0), whole.assign(start=whole.time / 2)])
    fit = cox(data=split, response="Surv(start, time, status)", subject="id")
    agree(statistics(test(fit, **RUN)), statistics(plain), 1e-7)


@pytest.mark.parametrize("multipliers", ["lin", "liu"])
@pytest.mark.parametrize("test", TESTS[:3])
def test_counts_equal_repeated_rows(test, multipliers):
    options = {"n_resamples": 10_000, "multipliers": multipliers, **RUN}
    weighted = test(cox(counts="count"), **options)
    repeated = test(cox(data=DATA.loc[DATA.index.repeat(DATA["count"])]), **options)
    agree(statistics(weighted), statistics(repeated), 1e-8)
    agree(weighted.table["p_ks"], repeated.table["p_ks"], 4 * np.sqrt(2 * 0.25 / 10_000))


@each_test
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_scale_of_sampling_weights_changes_no_pvalue(test, factor):
    plain, scaled = (test(cox(weights=DATA.w * np.pi * k), **RUN).table["p_ks"] for k in (1, factor))
    agree(scaled, plain, 1e-12)


@pytest.mark.filterwarnings("ignore:your priors move")
def test_one_newton_step_undoes_a_tight_prior():
    data = simulated(lambda e, x, y: e * np.exp(-0.5 * x))
    estimate, shrunk = cox("x", data), cox("x", data, priors=bg.Normal(0, 0.08), **BAYES)
    assert estimate.coef["x"] - shrunk.coef["x"] > 2 * estimate.se["x"]
    for test in (bg.proportionality_test, bg.functional_form_test):
        ours, theirs = test(shrunk, **RUN).table["ks"], test(estimate, **RUN).table["ks"]
        # Uncorrected, the score process would end at the whole gap times the information.
        assert abs(ours - theirs)["x"] < 0.1 * (estimate.coef - shrunk.coef)["x"] / estimate.se["x"] ** 2


def test_default_multipliers():
    untied = {"response": "Surv(untied, status)"}
    recurrent = cox("x", load("repeated"), "Surv(start, untied, status)", subject="id")
    competing = bg.fit_fine_gray("Surv(untied, cause) ~ x", DATA, cause=1, method="mle")
    fits = [cox(**untied), cox(weights="w", **untied), recurrent, competing]
    assert [bg.proportionality_test(fit, **RUN).multipliers for fit in fits] == ["lin", "liu", "liu", "liu"]
    assert [bg.functional_form_test(fit, **RUN).multipliers for fit in fits] == ["lin", "liu", "liu", "lin"]


def test_which_forms_are_tested():
    result = bg.functional_form_test(cox("ns(x, df=3) + z + o", response="Surv(untied, status)"), **RUN)
    assert list(result.table.index) == ["x", "o"]
    assert result.notes == ("A column with two values has no form to test: z.",)
    assert list(bg.omnibus_test(cox("x + z"), **RUN).table.index) == ["x", "z", "risk_score"]


def test_columns_left_out_of_the_model():
    data = DATA.assign(
        gaps=DATA.w.where(DATA.index >= 5),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.w * 1000, "D"),
        grade=pd.Categorical(DATA.g, ["c", "a", "b"], ordered=True),
    )
    fit = cox(data=data)
    result = bg.functional_form_test(fit, ["w", "log(w)", "day", "gaps", "grade", "z"], **RUN)
    for name, same in {"w": "w", "log(w)": "w", "day": "w", "gaps": "gaps", "grade": "grade", "z": "z"}.items():
        sums = bg.residuals(fit).groupby(data[same], observed=True).sum().cumsum()
        agree(result.table.loc[name, "ks"], sums.abs().max(), 1e-8)
    assert result.notes == ("gaps is missing in 5 rows, which take no part.",)


@pytest.mark.parametrize("multipliers", ["lin", "liu"])
def test_a_term_that_varies_at_one_event_time_is_set_aside(multipliers):
    data = DATA.assign(q=1 * (DATA.index < 2), time=DATA.time * (DATA.index >= 4))
    data.loc[:3, "status"] = [1, 0, 1, 0]
    result = bg.proportionality_test(cox("x + q", data), multipliers=multipliers, **RUN)
    assert result.notes == ("q has nothing to test: its process is zero by construction.",)
    assert list(result.table.index) == ["x"]


def test_the_plot_draws_the_tested_process():
    result = bg.proportionality_test(cox(), **RUN)
    ax = Figure().subplots()
    result.plot("x", ax=ax)
    assert any(np.abs(line.get_ydata()).max() == pytest.approx(result.table.loc["x", "ks"]) for line in ax.lines)
    assert len(result._panels[0].simulated) == 50
    with pytest.raises(OptionError, match="terms must be one of 'x', 'o'"):
        result.plot("age")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: bg.proportionality_test(cox("1")), NotApplicableError, "no terms"),
        (lambda: bg.proportionality_test(cox(data=DATA.assign(time=1))), NotApplicableError, "zero by construction"),
        (lambda: bg.proportionality_test(DATA), NotApplicableError, "expected a bayesgof fit"),
        (lambda: bg.proportionality_test(cox(), multipliers="wild"), OptionError, "'lin', 'liu'"),
        (lambda: bg.proportionality_test(cox(), n_resamples=0), OptionError, "n_resamples"),
        (lambda: bg.functional_form_test(cox("z")), NotApplicableError, "two values"),
        (lambda: bg.functional_form_test(cox(), "g"), DataError, "labels"),
        (lambda: bg.functional_form_test(cox(), "time"), DataError, "outcome"),
        (lambda: bg.functional_form_test(cox(), "age"), FormulaError, "no column"),
        (lambda: bg.functional_form_test(cox(), []), OptionError, "one or more"),
        (lambda: bg.link_test(cox("g")), NotApplicableError, "zero by construction"),
        (
            lambda: bg.omnibus_test(bg.fit_aalen("Surv(time, status) ~ x", DATA, method="ols")),
            NotApplicableError,
            "Cox",
        ),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


@each_test
def test_an_infinite_estimate_is_refused(test):
    with pytest.warns(SeparationWarning):
        fit = cox("x + q", DATA.assign(q=DATA.x.abs() * (1 - DATA.status)))
    with pytest.raises(NotApplicableError, match="q is not finite"):
        test(fit)
