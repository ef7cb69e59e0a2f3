"""Posteriors and fits from elsewhere."""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.errors import DataError, DroppedRowsWarning, NotApplicableError, OptionError
from bayesgof.inference import bridge
from tests.models.support import METROPOLIS, cohort, draws_of

FORMULA = "Surv(entry, time, event) ~ x + b"
DATA = cohort(60)


def cumulative(t, data, draws):
    eta = draws["beta"] @ np.array([np.ones(len(data)), data["x"], data["b"]])
    return (t / np.exp(eta)) ** draws["shape"][:, None]


def hazard(t, data, draws):
    return cumulative(t, data, draws) * draws["shape"][:, None] / t


@pytest.fixture(scope="module")
def ours():
    return bg.fit_parametric(FORMULA, DATA, family="weibull", draws=800, **METROPOLIS)


@pytest.fixture(scope="module")
def draws(ours):
    return {"beta": draws_of(ours, "beta"), "shape": np.exp(-draws_of(ours, "log_scale"))}


def wrap(idata, data=DATA, **changes):
    return bg.from_posterior(
        idata, data, **{"formula": FORMULA, "hazard": hazard, "cumulative_hazard": cumulative} | changes
    )


def test_every_container_gives_the_same_fit(ours, draws):
    import xarray

    variables = {"beta": (("chain", "draw", "k"), draws["beta"]), "shape": (("chain", "draw"), draws["shape"])}
    dataset = xarray.Dataset(variables, {"k": ["one", "x", "b"]})
    tree = xarray.DataTree.from_dict({"posterior": dataset})
    for idata in (dataset.transpose("k", "draw", "chain"), tree, bridge.container({"posterior": dataset})):
        fit = wrap(idata)
        assert fit.coef.index.tolist() == ["beta[one]", "beta[x]", "beta[b]", "shape"]
        assert_allclose(
            fit.summary()[:3], ours.summary().drop(columns=["time_ratio", "ratio_lower", "ratio_upper"])[:3]
        )
    assert_allclose(fit.idata["log_likelihood"]["events"], ours.idata["log_likelihood"]["events"])
    for wrong in (bridge.container({"prior": dataset}), xarray.DataTree.from_dict({"prior": dataset})):
        with pytest.raises(DataError, match="must hold a posterior"):
            wrap(wrong)


def test_the_checks_agree_with_those_of_the_built_in_model(ours, draws):
    theirs = wrap(draws)
    assert_allclose(theirs.survival(DATA[5:8], [0, 2, 9]), ours.survival(DATA[5:8], [0, 2, 9]))
    thinned = {name: np.concatenate(values)[::8] for name, values in draws.items()}
    low, high = (cumulative(DATA[name].to_numpy(), DATA, thinned).mean(axis=0) for name in ("entry", "time"))
    assert_allclose(bg.residuals(theirs), DATA["event"] - (high - low))
    assert_allclose(bg.compare({"theirs": theirs, "ours": ours}).table["difference"], 0, atol=1e-8)
    first, second = (bg.residual_bands(fit, "x", bins=2, random_seed=1) for fit in (theirs, ours))
    # The built-in bands thin the draws, so they agree only within the Monte Carlo error of that.
    error = second.expected_draws.std(axis=0).ravel() / np.sqrt(len(second.expected_draws))
    assert (np.abs(first.curves["expected"] - second.curves["expected"]) < 4 * error).all()
    assert_allclose(first.curves["envelope"], second.curves["envelope"], rtol=0.1)
    first, second = (bg.predictive_check(fit, "b", n_draws=30, random_seed=1) for fit in (theirs, ours))
    assert_allclose(first.table, second.table, atol=1e-6)


def test_functions_get_the_right_rows_after_some_are_dropped(draws):
    holed = DATA.assign(x=DATA["x"].where(DATA.index % 7 > 0))[::-1]
    with pytest.warns(DroppedRowsWarning):
        residuals = bg.residuals(wrap(draws, holed))
    pd.testing.assert_series_equal(residuals, bg.residuals(wrap(draws)).loc[holed.dropna().index])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hazard": lambda *given: hazard(*given).T}, r"returned shape \(211, 7\)"),
        ({"hazard": lambda t, data, draws: t}, "must return"),
        ({"hazard": lambda t, data, draws: draws["shape"] * t}, "failed on 7 draws"),
        ({"hazard": lambda t, data, draws: hazard(t, DATA, draws)}, "only the rows"),
        ({"hazard": lambda t, data, draws: draws["scale"]}, "KeyError"),
        ({"hazard": lambda *given: np.log(hazard(*given))}, "is it the log"),
        ({"hazard": lambda *given: 1.01 * hazard(*given)}, "not the integral"),
        ({"hazard": lambda t, data, draws: hazard(t, data - data.mean(), draws)}, "depending on the other rows"),
        ({"cumulative_hazard": lambda *given: np.exp(-cumulative(*given))}, "not the integral"),
        ({"cumulative_hazard": lambda *given: 1 + cumulative(*given)}, "start from zero"),
    ],
)
def test_faulty_functions_are_caught_at_once(draws, changes, message):
    with pytest.raises(DataError, match=message):
        wrap(draws, **changes)


def test_one_undefined_row_among_many_is_caught(draws):
    data = cohort(5000)
    data.loc[1234, "x"] = np.nan
    with pytest.raises(DataError, match="1234|non-finite"):
        wrap(draws, data, formula="Surv(entry, time, event) ~ 1")


def test_new_data_must_serve_the_functions(draws):
    fit = wrap(draws, formula="Surv(entry, time, event) ~ 1")
    with pytest.raises(DataError, match="KeyError: 'x'"):
        fit.survival()
    with pytest.raises(DataError, match=r"1 row \(row 1\)"):
        fit.survival({"x": [1, np.nan], "b": [0, 1]})


def test_faulty_posteriors_are_refused(draws, tmp_path):
    flat = {name: values.reshape(3200, -1).squeeze() for name, values in draws.items()}
    for wrong in (None, {}, flat, draws | {"shape": draws["shape"][:2]}, draws | {"shape": np.nan * draws["shape"]}):
        with pytest.raises(DataError):
            wrap(wrong)
    for kept in (0, 5):
        with pytest.raises(OptionError, match="number of draws"):
            wrap({name: values[:, :kept] for name, values in draws.items()})
    with pytest.raises(OptionError, match="must be a function"):
        wrap(draws, hazard=0.1)
    with pytest.raises(NotApplicableError, match="your own functions"):
        wrap(draws).save(tmp_path / "fit.nc")


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="lifelines needs pandas 2")
@pytest.mark.filterwarnings("ignore:::lifelines")
class TestLifelines:
    data = cohort(150).assign(arm=np.resize(list("uvw"), 150), flag=lambda frame: frame["b"] == 1)
    data = data.rename(columns={"time": "follow up"}).sample(frac=1, random_state=0)

    def fitted(self, kind="CoxPHFitter", data=None, penalizer=0.0, **options):
        import lifelines

        data = self.data if data is None else data
        return getattr(lifelines, kind)(penalizer=penalizer).fit(data, "follow up", "event", **options)

    @pytest.mark.parametrize(
        "options",
        [
            {"formula": "x * flag + C(arm) + np.log(o) + bs(w + o, df=4)"},
            {"formula": "x + b", "strata": "arm"},
            {"formula": "x + b", "strata": ["arm", "g"]},
            {"formula": "x + b", "entry_col": "entry"},
        ],
        ids=str,
    )
    def test_cox(self, options):
        fitter = self.fitted(**options)
        fit = bg.from_lifelines(fitter, self.data)
        assert fit.coef.index.tolist() == fitter.params_.index.tolist()
        assert_allclose([fit.coef, fit.se], [fitter.params_, fitter.standard_errors_], rtol=1e-3, atol=1e-4)
        assert bg.residuals(fit).index.equals(self.data.index)

    @pytest.mark.parametrize("kind", ["CoxPHFitter", "WeibullAFTFitter"])
    @pytest.mark.parametrize(
        "formula",
        [
            "arm * x",
            "x * flag + C(w) + np.log(o)",
            "bs(x, df=5) + poly(o, 2):b",
            "cs(x, df=3, constraints='center') + {o ** 2}",
            "center(x) * C(arm, contr.treatment(base='v')) + standardize(o)",
            "C(arm, contr.sum) * x + I((o > 1).astype(int))",
            "np.clip(Q('the dose'), 1, 4) + np.power(`the dose`, 2)",
        ],
    )
    def test_derived_columns_are_computed_for_new_data(self, kind, formula, tmp_path):
        data = self.data.assign(**{"the dose": self.data["x"]})
        fitter = self.fitted(kind, data, formula=formula)
        fit = bg.from_lifelines(fitter, data)
        fit.save(tmp_path / "fit.nc")
        times = np.sort(data.loc[data["event"] == 1, "follow up"])[[20, 70]]
        new = fit.data[:8].assign(x=np.linspace(1, 5, 8), arm="w", o=1.1, **{"the dose": 2.5})
        expected = fitter.predict_survival_function(new, times=times).to_numpy().T.ravel()
        for ours in (fit, bg.load(tmp_path / "fit.nc")):
            assert_allclose(ours.survival(new, times)["estimate"], expected, atol=2e-4)

    def test_a_hazard_ratio_under_an_interaction_on_tied_data(self):
        from lifelines import CoxPHFitter, datasets

        rossi = datasets.load_rossi()
        fitter = CoxPHFitter().fit(rossi, "week", "arrest", formula="fin * age + prio")
        ratio = bg.from_lifelines(fitter, rossi).hazard_ratio({"fin": 1, "age": 30}, {"fin": 0, "age": 30})
        assert_allclose(ratio["estimate"], np.exp(fitter.params_["fin"] + 30 * fitter.params_["fin:age"]), rtol=1e-3)

    def test_strata_of_new_data(self):
        fitter = self.fitted(formula="x * b", strata=["arm", "g"])
        own = self.data.query("arm == 'v' and g == 1")
        time = own.loc[own["event"] == 1, "follow up"].sort_values().iloc[5]
        new = own[:3].assign(x=[1.0, 2.0, 4.0])
        expected = fitter.predict_survival_function(new, times=[time])[new.index].to_numpy().ravel()
        assert_allclose(bg.from_lifelines(fitter, self.data).survival(new, time)["estimate"], expected, atol=2e-4)

    def test_without_a_formula_a_categorical_column_is_its_numbers(self):
        data = self.data[["follow up", "event", "x", "w"]].astype({"w": "category"})
        fitter = self.fitted(data=data)
        assert_allclose(bg.from_lifelines(fitter, data).coef, fitter.params_, rtol=1e-3)

    @pytest.mark.parametrize("term", ["np.arctan(x)", "I(flag ^ (x > 3))"])
    def test_a_term_that_we_cannot_compute_is_refused(self, term):
        fitter = self.fitted(formula=term)
        with pytest.raises(NotApplicableError, match="compute such a term as a column"):
            bg.from_lifelines(fitter, self.data)
        data = self.data.assign(z=fitter.regressors.transform_df(self.data).iloc[:, 0])
        assert_allclose(bg.from_lifelines(self.fitted(data=data, formula="z"), data).coef, fitter.params_, rtol=1e-3)

    def test_whole_weights_are_counts_only_if_said_so(self):
        fitter = self.fitted(formula="bs(x, df=4) + b", weights_col="w")
        with pytest.raises(DataError, match="counts='w'.*robust=True"):
            bg.from_lifelines(fitter, self.data)
        with pytest.raises(OptionError, match="weights_col"):
            bg.from_lifelines(fitter, self.data, counts="g")
        fit = bg.from_lifelines(fitter, self.data, counts="w")
        design = fitter.regressors.transform_df(self.data)["beta_"].set_axis(list("pqrsb"), axis=1)
        repeated = design.join(self.data[["follow up", "event"]]).loc[self.data.index.repeat(self.data["w"])]
        expected = self.fitted(data=repeated.reset_index(drop=True))
        assert_allclose([fit.coef, fit.se], [expected.params_, expected.standard_errors_], rtol=2e-3)

    def test_an_event_that_is_named_for_censoring_is_refused_until_renamed(self):
        from lifelines import CoxPHFitter

        data = self.data.rename(columns={"event": "CNSR"})
        with pytest.raises(DataError, match="rename the column and fit lifelines again"):
            bg.from_lifelines(CoxPHFitter().fit(data, "follow up", "CNSR", formula="x"), data)

    def test_rows_that_continue_one_another_are_joined_by_subject(self):
        whole = self.data.assign(id=np.arange(150), entry=0.0)
        first = whole.assign(**{"follow up": whole["follow up"] / 2, "event": 0})
        data = pd.concat([first, whole.assign(entry=first["follow up"])], ignore_index=True)
        fit = bg.from_lifelines(self.fitted(data=data, formula="x + b", entry_col="entry"), data, subject="id")
        assert_allclose(fit.coef, self.fitted(formula="x + b").params_, rtol=1e-3)

    def test_heavy_ties_keep_efrons_likelihood(self):
        data = self.data.assign(**{"follow up": np.ceil(self.data["follow up"] / 10)})
        fitter = self.fitted(data=data, formula="x + b")
        assert_allclose(bg.from_lifelines(fitter, data).coef, fitter.params_, rtol=1e-3)

    def test_cox_on_every_column_with_ties_and_a_repeated_index(self):
        data = self.data[["follow up", "event", "x", "flag"]].round().set_axis(np.arange(150) // 2)
        fitter = self.fitted(data=data)
        assert_allclose(bg.from_lifelines(fitter, data).coef, fitter.params_, rtol=1e-3)

    @pytest.mark.parametrize("kind", ["CoxPHFitter", "WeibullAFTFitter"])
    @pytest.mark.parametrize(
        "options", [{"robust": True}, {"weights_col": "w", "robust": True}, {"weights_col": "o"}], ids=str
    )
    def test_a_robust_or_weighted_fit_is_robust_here(self, kind, options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # lifelines warns of its own errors under sampling weights
            fit = bg.from_lifelines(self.fitted(kind, formula="x + b", **options), self.data)
        fit_ours = bg.fit_cox if kind == "CoxPHFitter" else partial(bg.fit_parametric, family="weibull")
        weights = options.get("weights_col")
        ours = fit_ours("Surv(`follow up`, event) ~ x + b", self.data, method="mle", weights=weights, robust=True)
        assert_allclose(fit.se, ours.se)
        if kind == "CoxPHFitter" or weights is None:
            theirs = self.fitted(kind, formula="x + b", **options | {"robust": True}).standard_errors_
            theirs = theirs if kind == "CoxPHFitter" else theirs["lambda_"]
            assert_allclose(fit.summary().loc[["x", "b"], "sandwich_se"], theirs[["x", "b"]], rtol=1e-2)

    @pytest.mark.parametrize("weights", [None, "w"])
    def test_clusters_carry_over_to_errors_and_tests(self, weights):
        data = self.data.assign(family=np.arange(150) // 3)
        fitter = self.fitted(data=data, formula="x + b", cluster_col="family", weights_col=weights)
        fit = bg.from_lifelines(fitter, data)
        assert_allclose(fit.summary()["sandwich_se"], fitter.standard_errors_, rtol=1e-3)
        formula = "Surv(`follow up`, event) ~ x + b + cluster(family)"
        ours = bg.fit_cox(formula, data, method="mle", weights=weights, robust=True)
        assert_allclose(fit.se, ours.se)
        assert_allclose(*(bg.schoenfeld_test(one).pvalue for one in (fit, ours)))

    def test_weibull(self):
        fitter = self.fitted("WeibullAFTFitter", formula="x + arm", weights_col="w", entry_col="entry")
        fit = bg.from_lifelines(fitter, self.data, counts="w")
        assert_allclose(fit.coef, fitter.params_["lambda_"][fit.coef.index], atol=1e-3)
        assert_allclose(fit.summary().loc["log_scale", "coef"], -fitter.params_["rho_"].iloc[0], atol=1e-3)

    def test_refusals(self):
        import lifelines

        plain = self.fitted(formula="x + b")
        for fitter, data, error, message in (
            (plain, self.data[:100], DataError, "pass the frame that was fitted"),
            (plain, self.data.drop(columns="x"), DataError, "covariates"),
            (lifelines.CoxPHFitter(), self.data, NotApplicableError, "not been fitted"),
            (lifelines.KaplanMeierFitter(), self.data, NotApplicableError, "takes a CoxPHFitter"),
            (self.fitted(formula="x", penalizer=0.1), self.data, NotApplicableError, "penalty"),
            (
                self.fitted("WeibullAFTFitter", formula="x", ancillary="b"),
                self.data,
                NotApplicableError,
                "constant shape",
            ),
        ):
            with pytest.raises(error, match=message):
                bg.from_lifelines(fitter, data)
        with pytest.raises(NotApplicableError, match="wrap it with from_lifelines"):
            bg.residuals(plain)
