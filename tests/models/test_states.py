"""Multi-state fits: reading histories, and predictions against formulas, an ODE solver and simulated paths."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import expm

import bayesgof as bg
from bayesgof.core.forward_equation import advance
from bayesgof.errors import BayesgofError, DataError, DroppedRowsWarning, ExtrapolationWarning, ValidityWarning
from tests.marks import cell
from tests.studies.histories import FORMULA, LAST, READING, histories

RUN = {"random_seed": 1, "progressbar": False}
NEW = pd.DataFrame({"x": [0.5, -1.0], "arm": [1, 0]})
ENTRY = {LAST: "~ x + time_entered"}
KINDS = {
    "cox": {},
    "cox mle": {"method": "mle"},
    "weibull": {"family": "weibull"},
    "mixed, restarted": {"family": {LAST: "lognormal"}, "restart": True, "method": "mle"},
    "time of entry": {"formulas": ENTRY},
    "changing effect, strata": {"formulas": {LAST: "~ tv(x, cuts=1.5) + strata(arm)"}, "method": "mle"},
    "returns": {"design": 6, "method": "mle"},
    "returns, restarted posterior": {"design": 6, "restart": True},
    "weights": {"weights": "w", "method": "mle"},
}


def drawn(n=300, design=3, **truth):
    data = histories(np.random.default_rng(1), n, design, **truth)
    return data.assign(w=0.5 + data["id"] % 3, name="p" + data["id"].astype(str))


@cache
def fit_of(kind):
    options = dict(KINDS[kind])
    return bg.fit_multistate(FORMULA, drawn(design=options.pop("design", 3)), **READING, **options, **RUN)


def wide(table, column="estimate"):
    return table.set_index(["row", "time", "state"])[column].unstack()


EVERY_KIND = pytest.mark.parametrize("kind", [cell(kind, quick=kind in ("cox", "mixed, restarted")) for kind in KINDS])


@EVERY_KIND
def test_every_prediction_adds_up_and_lies_in_its_interval(kind):
    fit, times = fit_of(kind), [0.0, 0.8, 2.0]
    draws = fit.draws("state_probabilities", NEW, times)
    assert_allclose(draws.sum("state"), 1.0, atol=1e-12)
    assert draws.min() >= 0 and (draws.sel(time=0.0, state="well") == 1).all()

    chances, areas = fit.state_probabilities(NEW, times), fit.time_in_state(NEW, times)
    assert_allclose(wide(chances).sum(axis=1), 1.0)
    assert_allclose(wide(areas).sum(axis=1), times * 2, atol=1e-12)
    assert_allclose(draws.mean("draw").to_numpy().ravel(), chances["estimate"], atol=0.01)
    for table in (chances, areas, fit.standardised("arm", 2.0)):
        later = table[table["time"] > 0]
        assert ((later["lower"] < later["estimate"]) & (later["estimate"] < later["upper"])).all()


@EVERY_KIND
def test_a_fit_is_saved_checked_validated_and_drawn(kind, tmp_path):
    fit = fit_of(kind)
    fit.save(tmp_path / "fit.nc")
    report = bg.check(fit, n_resamples=200, **RUN)
    for other in (bg.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(other.state_probabilities(NEW, 1.5), fit.state_probabilities(NEW, 1.5))
        pd.testing.assert_frame_equal(other.transition_counts, fit.transition_counts)
    loaded = bg.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bg.check(loaded, n_resamples=200, **RUN).table, report.table)
    assert_allclose(loaded.refit().summary()["coef"], fit.summary()["coef"])

    assert set(report.table["transition"]) == {"all", *(" -> ".join(key) for key in fit.transitions)}
    assert "well -&gt; ill" in report.to_html() and "well -> ill" in report.to_json()
    measures = bg.validate(loaded, time=1.5, state="dead", folds=3, **RUN).table
    assert measures.loc["observed_expected", "lower"] < 1 < measures.loc["observed_expected", "upper"]
    assert len(bg.plot_states(fit, NEW)) == len(fit.states)


def test_a_file_holds_no_labels_or_unused_columns(tmp_path):
    data = drawn(design=6).set_index("name", drop=False)
    fit = bg.fit_multistate(FORMULA, data, subject="name", initial="well", method="mle")
    fit.save(tmp_path / "plain.nc")
    fit.save(tmp_path / "whole.nc", keep="all")
    assert b'"p17"' not in (tmp_path / "plain.nc").read_bytes() and b'"p17"' in (tmp_path / "whole.nc").read_bytes()
    assert list(bg.load(tmp_path / "plain.nc").data) == ["start", "stop", "state", "x", "arm", "name"]


def test_one_step_is_the_matrix_exponential_with_its_integral():
    rng = np.random.default_rng(0)
    origin, target = np.array([0, 0, 1, 1]), np.array([1, 2, 0, 2])
    loads = rng.exponential(size=(4, 4)) * np.array([[0.01], [1], [5], [20]])
    chances, inflow = rng.dirichlet(np.ones(3), (2, 4))
    expected = []
    for start, flow, load in zip(chances, inflow, loads, strict=True):
        rates = np.zeros((4, 4))
        rates[origin, target] = load
        rates -= np.diag(rates.sum(axis=1))
        rates[3, :3] = flow
        expected.append((np.append(start, 1) @ expm(rates))[:3])
    advance(chances, inflow, loads, origin, target)
    assert_allclose(chances, expected, atol=1e-13)


@pytest.mark.parametrize("options", [{}, {"restart": True}, {"formulas": ENTRY}, {"restart": True, "formulas": ENTRY}])
def test_an_illness_death_model_is_its_integrals(options):
    fit = bg.fit_multistate(FORMULA, drawn(), family="weibull", method="mle", **READING, **options)

    def parts(key, time, entered=0.0):
        """The hazard and the cumulative hazard."""
        coef = fit.transitions[key].summary()["coef"]
        eta = coef.get("time_entered", 0) * entered + coef["Intercept"] + 0.5 * coef["x"] + coef.get("arm", 0)
        shape, clock = np.exp(-coef["log_scale"]), time - entered * ("restart" in options)
        total = (clock / np.exp(eta)) ** shape
        return shape * total / max(clock, 1e-300), total

    def well(time):
        return np.exp(-parts(("well", "ill"), time)[1] - parts(("well", "dead"), time)[1])

    def still_ill(entered, start, end):
        return np.exp(parts(LAST, start, entered)[1] - parts(LAST, end, entered)[1])

    def ill(time):
        return quad(lambda u: well(u) * parts(("well", "ill"), u)[0] * still_ill(u, u, time), 0, time)[0]

    new = NEW[:1]
    assert_allclose(wide(fit.state_probabilities(new, 2.0))[["well", "ill"]], [[well(2.0), ill(2.0)]], atol=1e-4)
    assert wide(fit.time_in_state(new, 2.0))["well"].item() == pytest.approx(quad(well, 0, 2)[0], abs=2e-4)
    later = fit.state_probabilities(new, 2.0, state="ill", given=1.0, entered=0.4)
    assert wide(later)["ill"].item() == pytest.approx(still_ill(0.4, 1.0, 2.0), abs=1e-9)


@pytest.mark.exhaustive
def test_with_constant_hazards_the_clock_does_not_matter_however_short_the_stays():
    data = drawn(design=6)
    forward, restarted = (
        bg.fit_multistate(FORMULA, data, family="exponential", method="mle", restart=restart, **READING)
        for restart in (False, True)
    )
    one, other = (fit.state_probabilities(NEW, [0.3, 3.0, 10.0]) for fit in (forward, restarted))
    assert_allclose(one["estimate"], other["estimate"], atol=2e-4)
    assert_allclose(one["upper"], other["upper"], atol=2e-3)


@pytest.mark.parametrize("options", [{}, {"family": "weibull"}])
def test_competing_risks_at_visits_take_one_step_each(options):
    """With no terms, a Cox model of grouped times gives Aalen and Johansen's estimate."""
    data = drawn(2000, design=2, censors=False).assign(visit=lambda frame: np.ceil(frame["stop"]))
    fit = bg.fit_multistate("Surv(visit, state) ~ 1", data, method="mle", **options)
    observed = bg.observed_curves("Surv(visit, state) ~ 1", data, times=[1, 1.5, 3]).table
    predicted = fit.state_probabilities(times=[1, 1.5, 3])
    assert_allclose(predicted["estimate"], observed["estimate"], atol=0.015 if options else 1e-8)


def test_one_cause_gives_the_survival_of_its_fit():
    lung = bg.datasets.load_lung()
    fit = bg.fit_multistate("Surv(time, status) ~ sex", lung, censored=1, method="mle")
    single = fit.transitions["start", 2]
    assert_allclose(
        wide(fit.state_probabilities({"sex": 1}, 300))["start"], single.survival({"sex": 1}, 300)["estimate"]
    )

    ours = fit.standardised("sex", 300).query("state == 'start'").set_index("measure")
    theirs = single.standardised("sex", 300).set_index("measure")
    columns = ["estimate", "lower", "upper"]
    assert_allclose(ours.loc["time_in_state", "estimate"], theirs.loc["restricted_mean", "estimate"])
    assert_allclose(
        ours.loc["probability_difference", columns].astype(float),
        -theirs.loc["risk_difference", ["estimate", "upper", "lower"]].astype(float),
        atol=1e-4,
    )


def test_standardised_curves_are_the_mean_of_the_subjects():
    fit = fit_of("cox mle")
    subjects = fit.data.groupby("id").first()
    means = [wide(fit.state_probabilities(subjects.assign(arm=arm), 1.5)).mean()[fit.states] for arm in (0, 1)]
    table = fit.standardised("arm", 1.5).set_index("measure")["estimate"]
    assert_allclose(table["probability"], np.ravel(means), atol=2e-5)
    assert_allclose(table["probability_difference"], means[1] - means[0], atol=2e-5)


def test_the_order_of_rows_and_counts_change_nothing():
    data = drawn(150).assign(n=lambda frame: 1 + frame["id"] % 2)
    twice = pd.concat([data, data[data["n"] == 2].assign(id=lambda frame: -frame["id"])])
    counted = bg.fit_multistate(FORMULA, data, counts="n", method="mle", **READING)
    repeated = bg.fit_multistate(FORMULA, twice.sample(frac=1, random_state=0), method="mle", **READING)
    pd.testing.assert_frame_equal(counted.transition_counts, repeated.transition_counts)
    assert_allclose(*(fit.state_probabilities(NEW, 1.5)["upper"] for fit in (counted, repeated)), atol=2e-4)

    formula = "Surv(start, stop, state) ~ arm"
    curves = bg.observed_curves(formula, data, counts="n", **READING), bg.observed_curves(formula, twice, **READING)
    pd.testing.assert_frame_equal(*(own.table for own in curves))
    pd.testing.assert_frame_equal(*(own.test for own in curves))


def test_a_subject_whose_first_row_lacks_a_covariate_is_left_out_of_the_mean():
    data = drawn()
    data.loc[data.index[data["state"] == "ill"][0], "x"] = np.nan
    with pytest.warns(DroppedRowsWarning, match="well -> .*: dropped 1 of 300"):
        fit = bg.fit_multistate(FORMULA, data, method="mle", **READING)
    with pytest.warns(DroppedRowsWarning, match="left out 1 subject with no x"):
        means = fit.standardised(times=1.5)["estimate"]
    assert_allclose(means, fit_of("cox mle").standardised(times=1.5)["estimate"], atol=0.01)
    assert fit.states == ["well", "ill", "dead"]


def test_past_follow_up_a_cox_model_says_nothing():
    with pytest.warns(ExtrapolationWarning, match="by time 9 over 5%"):
        table = fit_of("cox").state_probabilities(NEW[1:], [2.0, 9.0])
    assert table["estimate"].isna().tolist() == [False] * 3 + [True] * 3


def test_transitions_are_drawn_independently():
    for kind in ("weibull", "cox mle"):
        fit = fit_of(kind)
        spread = 2 * 1.96 * fit.draws("state_probabilities", NEW, 1.0).std("draw").to_numpy()
        table = fit.state_probabilities(NEW, 1.0)
        assert_allclose(spread.ravel(), table["upper"] - table["lower"], rtol=0.1)


def changed(row, **values):
    data = drawn()
    ill = data.index[(data["start"] > 0) & (data["state"] == "dead")]
    for name, value in values.items():
        data.loc[ill[0] + row, name] = value(data.loc[ill[0] + row]) if callable(value) else value
    return data


def after_death():
    data = drawn()
    last = data[data["state"] == "dead"].iloc[:1]
    return pd.concat([data, last.assign(start=last["stop"], stop=9.0, state="censored")], ignore_index=True)


REFUSED = {
    "there is a gap before 1 row": (changed(0, start=lambda row: row["start"] + 1e-3), {}),
    "overlapping rows": (changed(0, start=lambda row: row["start"] - 1e-3), {}),
    "after the absorbing state 'dead'.*absorbing=": (after_death(), {}),
    "already in, such as 'ill'": (changed(0, state="ill"), {}),
    "start equals stop in 1 row": (changed(0, stop=lambda row: row["start"]), {}),
    "state has 1 missing value.*states that follow": (changed(-1, state=None), {}),
    "'Dead'": (changed(0, state="Dead"), {}),
    "ill -> well: 1 event cannot support any terms": (changed(0, state="well"), {}),
    "pass subject='id'": (drawn(), {"subject": None}),
    "no transition .*'ill -> dead'": (drawn(), {"formulas": {("dead", "ill"): "~ x"}}),
    "no left side": (drawn(), {"formulas": {LAST: "Surv(stop, state) ~ x"}}),
    "frailty would tie": (drawn(), {"formulas": {LAST: "~ (1 | arm)"}}),
    "did you mean ties": (drawn(), {"tie": "efron"}),
    "rename yours": (drawn().assign(time_entered=1), {}),
    "first is not the state": (
        drawn().assign(first=lambda frame: np.where(frame["start"] > 2, "dead", "well")),
        {"initial": "first"},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_histories_and_calls_are_refused_by_name(message):
    data, options = REFUSED[message]
    with pytest.raises(BayesgofError, match=message):
        bg.fit_multistate(FORMULA, data, method="mle", **READING | options)


def test_the_advice_on_those_runs():
    rare = bg.fit_multistate(
        FORMULA, changed(0, state="well"), method="mle", formulas={"ill -> well": "~ 1"}, **READING
    )
    assert rare.transition_counts.loc["ill", "well"] == 1
    assert_allclose(wide(rare.state_probabilities(NEW, 2.0)).sum(axis=1), 1.0)

    left = bg.fit_multistate(FORMULA, after_death(), method="mle", absorbing=[], **READING)
    assert_allclose(*(fit.summary()["coef"].sort_index() for fit in (left, fit_of("cox mle"))))


def test_rows_from_the_times_of_events():
    data = pd.DataFrame({"a": [1, 3, 0, 2, 4], "had_a": [1, 1, 1, 0, 1], "d": [2, 3, 5, 6, 4], "died": [1, 1, 0, 1, 0]})
    events = {"ill": "Surv(a, had_a)", "dead": "Surv(d, died)"}
    with pytest.warns(ValidityWarning, match=r"1 row \(row 3\), follow-up for ill ends"):
        rows = bg.multistate_rows(data, events, shift=0.25)
    assert rows.to_numpy().tolist() == [
        [1, 0, 1, "ill"], [1, 1, 2, "dead"], [2, 0, 2.75, "ill"], [2, 2.75, 3, "dead"],
        [3, 0, 0.25, "ill"], [3, 0.25, 5, "censored"], [4, 0, 6, "dead"], [5, 0, 4, "ill"],
    ]  # fmt: skip
    with pytest.raises(DataError, match="an event follows an absorbing one"):
        bg.multistate_rows(data.assign(a=7), events)


@pytest.mark.parametrize("options", [{"method": "mle"}, {"method": "mle", "family": "weibull"}])
def test_the_log_of_the_time_of_entry_predicts_as_with_a_tiny_shift(options):
    """Nobody is ill at time zero, so its log is never needed."""
    fits = (
        bg.fit_multistate(FORMULA, drawn(), formulas={LAST: f"~ x + log({entry})"}, **READING, **options)
        for entry in ("time_entered", "time_entered + 1e-12")
    )
    plain, shifted = (fit.state_probabilities(NEW, [0, 0.5, 1.5])[["estimate", "lower", "upper"]] for fit in fits)
    assert_allclose(plain, shifted, atol=1e-6)


@pytest.mark.parametrize(("family", "ties"), [(None, "efron"), ("weibull", "exact")])
def test_the_advice_for_occupancy_of_grouped_times_runs(family, ties):
    data = drawn(design=2).groupby("id").tail(1)
    data = data.assign(start=0.0, stop=np.ceil(data["stop"] * 3))
    fit = bg.fit_multistate(FORMULA, data, family=family, method="mle", **READING)
    with pytest.raises(BayesgofError, match=f"well -> .* takes its times as grouped.*ties='{ties}'"):
        bg.occupancy_bands(fit, "arm")
    with warnings.catch_warnings(action="ignore", category=ValidityWarning):
        assert 0 < bg.occupancy_bands(fit.refit(ties=ties), "arm", random_seed=1).pvalue <= 1
