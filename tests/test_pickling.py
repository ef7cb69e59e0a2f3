"""Fits, results and draws survive pickling, and so can go to other processes."""

import pickle
import warnings

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bayesgof as bg
from bayesgof.errors import BayesgofWarning, ParetoKWarning
from tests.models.kinds import QUICK, RIGHT, each_kind, fit_of, subjects
from tests.models.support import short_chains

FEW = {"n_resamples": 39, "random_seed": 1}
RESULTS = {
    "bands": lambda fit: bg.residual_bands(fit, "b", **FEW),
    "new bands": lambda fit: bg.residual_bands(fit, newdata=subjects(100, 1), **FEW),
    "survival test": lambda fit: bg.martingale_survival_test(fit, **FEW),
    "predictive": lambda fit: bg.predictive_check(fit, n_draws=39, random_seed=1),
    "validation": lambda fit: bg.validate(fit, time=6, random_seed=1),
    "comparison": lambda fit: bg.compare({"one": fit, "other": fit_of("cox posterior periods")}),
    "repair": lambda fit: bg.repair(fit, random_seed=1),
}
OF_COX_FITS = [bg.proportionality_test, bg.functional_form_test, bg.link_test, bg.omnibus_test]


def copied(value):
    return pickle.loads(pickle.dumps(value))


def drawn(result):
    """The points of every line and cloud in a result's plot."""
    axes = np.ravel(result.plot())
    return [line.get_xydata() for ax in axes for line in ax.lines] + [
        cloud.get_offsets() for ax in axes for cloud in ax.collections
    ]


@pytest.fixture(autouse=True)
def unwarned():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesgofWarning)
        yield


@each_kind("outside")
def test_a_fit_and_its_report_pickle_after_use(kind):
    fit = fit_of(kind)
    if fit.sampler:
        _ = fit.pymc_model
        idata = copied(fit.idata)
        for group in ("posterior", "log_prior", "log_likelihood", "observed_data"):
            for name, values in fit.idata[group].data_vars.items():
                assert values.identical(idata[group][name])
    report = bg.check(fit, **FEW)
    assert repr(copied(report)) == repr(report)
    assert copied(fit).survival(fit.data[:2], 5).equals(fit.survival(fit.data[:2], 5))


@pytest.mark.parametrize("kind", ["cox posterior", "lognormal posterior"])
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_pickles_and_still_plots(name, kind):
    result = RESULTS[name](fit_of(kind))
    copy = copied(result)
    assert repr(copy) == repr(result)
    ours, theirs = (drawn(one.report if name == "repair" else one) for one in (copy, result))
    assert len(ours) == len(theirs) > 0
    for line, original in zip(ours, theirs, strict=True):
        assert_array_equal(line, original)


def test_the_other_results_pickle():
    fit = fit_of("cox")
    results = [test(fit, **FEW) for test in OF_COX_FITS]
    results += [bg.schoenfeld_test(fit), bg.nelson_aalen("Surv(time, event) ~ 1", fit.data, by="b")]
    for result in results:
        assert repr(copied(result)) == repr(result)


def test_a_report_with_findings_keeps_its_plots():
    pbc = bg.datasets.load_pbc()
    report = bg.check(bg.fit_parametric("Surv(time, status == 2) ~ bili", pbc, family="weibull", method="mle"), **FEW)
    assert copied(report).to_html().count("<img") == report.to_html().count("<img") > 0


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_joblibs_multiprocessing_back_end_gives_the_same_test():
    fit = fit_of("weibull")
    with joblib.parallel_config("multiprocessing"):
        apart = bg.martingale_survival_test(fit, n_jobs=2, **FEW)
    assert_array_equal(apart.table, bg.martingale_survival_test(fit, **FEW).table)


def test_comparing_fits_with_twenty_draws_asks_for_more():
    with short_chains():
        fit = bg.fit_cox(RIGHT, subjects(), **QUICK | {"draws": 10})
        other = fit.refit("Surv(time, event) ~ x")
    with pytest.warns(ParetoKWarning, match="fit with more draws"):
        assert len(bg.compare({"both": fit, "x": other}).table) == 2


def test_a_name_that_begins_with_a_tilde_is_a_plain_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit_of("cox").save("~old.nc")
    assert (tmp_path / "~old.nc").exists() and repr(bg.load("~old.nc")) == repr(fit_of("cox"))
