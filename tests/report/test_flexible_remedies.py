"""Findings lead to another family, `shape=` and `cure=`, and the remedies run."""

from functools import partial

import numpy as np
import pytest

import bayesgof as bg
from bayesgof.cli import main
from bayesgof.report.trials import Trials
from bayesgof.report.wider_models import likelihood_ratio
from tests.models.test_flexible import BY_MENO, GBSG, PLAIN
from tests.studies import any_model, flexible
from tests.studies.flexible import FORMULA, cohort

RUN = {"random_seed": 1, "progressbar": False}
CASES = {
    "plateau": (flexible.cured, {"family": "weibull"}, "plateau: about 3", {"cure": True}),
    "shape": (partial(flexible.weibull, shapes=(0.9, 1.6)), {"family": "weibull"}, "arm: ", {"shape": "~ arm"}),
    "fading": (flexible.loglogistic, {"family": "spline", "knots": 2}, "wrong shape", {"family": "loglogistic"}),
    "baseline": (flexible.gamma, {"family": "exponential"}, "wrong shape|alike", {"family": "gamma"}),
    "share by arm": (
        partial(flexible.cured, shares=(0.1, 0.5)),
        {"family": "weibull", "cure": True},
        "arm: ",
        {"cure": "~ arm"},
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.exhaustive
def test_each_fault_gets_its_own_remedy_which_mends_it(case):
    law, options, words, remedy = CASES[case]
    data = cohort(np.random.default_rng(1), law, 1500, end=8.0)
    fit = bg.fit_parametric(FORMULA, data, method="mle", **options)
    report = bg.check(fit, **RUN)
    first = report.findings.iloc[0]
    assert report.findings["message"].str.contains(words)[0]
    assert (first["remedy"], first["options"]) == (FORMULA, remedy)

    mended = fit.refit(first["remedy"], **first["options"])
    (line,) = (line for line in repr(report).splitlines() if "Remedy:" in line)
    assert eval(line.split("Remedy: ")[1], {"fit": fit}).aic == mended.aic
    assert bg.check(mended, **RUN).findings.empty


@pytest.mark.exhaustive
def test_a_spline_with_too_few_knots_gets_more():
    data = cohort(
        np.random.default_rng(1), lambda t, arm, x, age: flexible.two_kinds(t, 0, 0 * x, age, early=0.4), 4000
    )
    fit = bg.fit_parametric("Surv(t, e) ~ 1", data, family="spline", knots=1, method="mle")
    assert bg.check(fit, **RUN).findings.loc[0, "options"]["knots"] > 1


@pytest.mark.parametrize("method", ["mle", "mcmc"])
def test_on_gbsg_repair_takes_a_weibull_to_a_model_that_passes(method):
    repaired = bg.repair(bg.fit_parametric(PLAIN, GBSG, family="weibull", method=method, **RUN), **RUN)
    assert repaired.report.findings.empty
    assert repaired.steps["options"].tolist() == [{"family": "spline", "scale": "normal", "knots": 1}]
    assert "normal scale" in repr(repaired.fit) and bool(repaired.fit.sampler) == (method == "mcmc")


def test_the_likelihood_ratios_are_those_of_the_refits():
    from scipy.stats import chi2

    fit = bg.fit_parametric(PLAIN, GBSG, family="lognormal", method="mle")
    tests = bg.check(fit, **RUN).table.set_index("check")["pvalue"]
    for name, changes, sides in (
        ("wider_family", {"family": "generalised_gamma"}, 1),
        ("cured_share", {"cure": True}, 2),
        ("shape", {"shape": "~ hormon"}, 1),
    ):
        wider = fit.refit(**changes)
        sharpening = max(2 * np.log(fit.se["hormon"] / wider.se["hormon"]), 0)
        statistic = (2 * (wider.log_likelihood - fit.log_likelihood) - sharpening) / (1 + 4 / 299)
        assert tests[name] == pytest.approx(chi2.sf(statistic, 1) / sides)
    assert "wider_family" not in set(bg.check(fit.refit(robust=True), **RUN).table["check"])


def test_a_wider_family_seldom_rejects_a_small_true_weibull(rng):
    """The plain ratio is below 0.01 in about a tenth of such studies, since the generalised gamma finds an edge."""
    n_small = 0
    for _ in range(100):
        data = any_model.cohort(rng, 80, "weibull")
        fit = bg.fit_parametric(any_model.FORMULA, data, family="weibull", method="mle")
        ratio = likelihood_ratio(Trials(fit._model), {"family": "generalised_gamma"})
        n_small += ratio is not None and ratio.pvalue < 0.01
    assert n_small <= 3


def test_the_command_takes_the_same_options(tmp_path, capsys):
    GBSG.to_csv(tmp_path / "gbsg.csv", index=False)
    BY_MENO.to_csv(tmp_path / "table.csv", index=False)
    command = ["check", str(tmp_path / "gbsg.csv"), "--formula", PLAIN, "--method", "mle", "--seed", "1"]
    options = ["--cure", "--shape", "~ grade", "--background", str(tmp_path / "table.csv"), "--age", "age"]
    assert main([*command, "--model", "lognormal", *options]) == 0
    own = bg.fit_parametric(
        PLAIN, GBSG, family="lognormal", cure=True, shape="~ grade", background=BY_MENO, age="age", method="mle"
    )
    assert f"Log-likelihood {own.log_likelihood:.3f}" in capsys.readouterr().out
    assert main([*command, "--cure"]) == 2
    assert "--cure does not go with --model cox" in capsys.readouterr().err
