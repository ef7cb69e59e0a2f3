import base64
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import bayesgof as bg
from bayesgof.checks.departures import drift, nonlinearity
from bayesgof.core.smooth import quantile_knots, spline_basis
from bayesgof.errors import FormulaError, LowESSWarning
from bayesgof.report.trials import LARGE
from tests.studies.common import additive_data, competing_data, cox_data, cox_formula


def pbc_report(term):
    formula = f"Surv(time, status == 2) ~ age + edema + {term} + log(albumin) + log(protime)"
    fit = bg.fit_cox(formula, bg.datasets.load_pbc().dropna(subset=["protime"]), sampler="metropolis", random_seed=1)
    return bg.check(fit, random_seed=1)


@pytest.fixture(scope="module")
def raw():
    return pbc_report("bili")


def named(report):
    return list(report.findings[["kind", "term", "side_effect"]].itertuples(index=False, name=None))


def test_pbc_with_raw_bilirubin(raw):
    assert named(raw)[:2] == [("functional_form", "bili", False), ("proportionality", "log(protime)", False)]
    assert ("proportionality", "bili", True) in named(raw)
    assert "log(bili)" in raw.findings.loc[0, "advice"] and "bili: the effect is not linear" in repr(raw)


def test_pbc_with_the_log():
    assert named(pbc_report("log(bili)")) == [("proportionality", "log(protime)", False)]


def test_json_holds_what_is_needed_to_repeat_the_run(raw):
    content = json.loads(raw.to_json(), parse_constant=pytest.fail)
    assert (content["fit_seed"], content["random_seed"], content["versions"]["bayesgof"]) == (1, 1, bg.__version__)
    assert content["pvalue"] == raw.table["adjusted"].min() and "Normal" in content["priors"]["coefficients"]
    assert content["findings"][0]["term"] == "bili" and len(content["tests"]) == len(raw.table)
    assert (raw.table["adjusted"] >= raw.table["pvalue"]).all()


@pytest.mark.parametrize(
    ("design", "family", "expected"),
    [
        ({"bend": 0.4}, None, ("functional_form", "x")),
        ({"fade": 0.5}, None, ("proportionality", "x")),
        ({"shape": 1.6}, "exponential", ("baseline", "all")),
        ({"bend": 0.4}, "weibull", ("functional_form", "x")),
    ],
)
def test_a_planted_fault_comes_first(design, family, expected):
    data = cox_data(np.random.default_rng(1), 500, **design)
    fit = (
        bg.fit_parametric(cox_formula(), data, family=family, method="mle")
        if family
        else bg.fit_cox(cox_formula(), data, method="mle")
    )
    assert named(bg.check(fit, n_resamples=300, random_seed=1))[0][:2] == expected


def test_the_form_of_an_additive_term_is_named():
    report = bg.check(
        bg.fit_aalen(cox_formula(), additive_data(np.random.default_rng(1), 800, 1.5), method="ols"),
        n_resamples=100,
        random_seed=1,
    )
    assert named(report)[0] == ("functional_form", "x", False)
    assert "changes over time already" in report.skipped["proportionality"]


def test_fine_gray_says_what_it_skips():
    rng = np.random.default_rng(1)
    z = rng.normal(size=300)
    report = bg.check(
        bg.fit_fine_gray("Surv(time, status) ~ z", competing_data(rng, z, 0.5 * z, 0.6, 0.3), cause=1, method="mle"),
        random_seed=1,
    )
    assert "all causes" in report.skipped["martingale_survival"] and "martingale_survival" in report.to_html()
    assert "spline_score" in set(report.table["check"])


def test_a_left_out_column_is_found_through_by():
    fit = bg.fit_cox("Surv(time, event) ~ arm", cox_data(np.random.default_rng(1), 400), method="mle")
    assert named(bg.check(fit, "x", random_seed=1))[0] == ("stratum", "x", False)
    with pytest.raises(FormulaError, match="no column"):
        bg.check(fit, "nothing")


def test_large_data_are_trimmed_openly_and_sizes_are_right():
    data = cox_data(np.random.default_rng(1), LARGE + 5000, bend=0.025)
    report = bg.check(bg.fit_cox(cox_formula(), data, method="mle"), random_seed=1)
    assert {"omnibus", "martingale_survival"} == set(report.skipped) and "cut to 500" in report.notes[0]
    # Against the median, 0.025 x^2 reaches 0.096 at the edge of the middle 95%.
    size = report.findings.loc[0, "size"]
    assert float(re.search(r"factor of ([\d.]+\d)", size)[1]) == pytest.approx(np.exp(0.096), abs=0.04)


def test_the_nonlinearity_score_agrees_with_a_likelihood_ratio():
    data = cox_data(np.random.default_rng(1), 4000, bend=0.05)
    knots = quantile_knots(data["x"].to_numpy(), 4)
    basis = spline_basis(data["x"].clip(knots[0], knots[-1]).to_numpy(), knots)
    data[["a", "b"]] = basis[:, 2:] - basis[:, :2] @ np.linalg.lstsq(basis[:, :2], basis[:, 2:])[0]
    small, large = (bg.fit_cox(cox_formula() + more, data, method="mle") for more in ("", " + a + b"))
    found = nonlinearity(small._model.partial_fit(), data["x"].to_numpy())
    assert found.df == 2 and found.statistic == pytest.approx(
        2 * (large.log_likelihood - small.log_likelihood), rel=0.1
    )
    trend = drift(small._model.partial_fit(), [0])
    schoenfeld = bg.schoenfeld_test(small).table.loc["x", "statistic"]
    assert trend.score[0] ** 2 / trend.variance[0, 0] == pytest.approx(schoenfeld)


def test_poor_convergence_qualifies_the_verdict():
    with pytest.warns(bg.errors.ConvergenceWarning) as caught:
        fit = bg.fit_cox(
            cox_formula(), cox_data(np.random.default_rng(1), 100), sampler="metropolis", draws=60, random_seed=1
        )
    report = bg.check(fit, random_seed=1)
    assert LowESSWarning in [one.category for one in caught]
    assert "do not rely" in report.verdict and "effective draws" in report.to_html()


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_keeps_text_as_text(tmp_path):
    name, data = "<script>$x^$ 年齢", cox_data(np.random.default_rng(1), 300, bend=0.5)
    data = data.rename(columns={"x": name}).assign(arm=np.where(data["arm"], '"><b>Ж', "_a&b"))
    fit = bg.fit_cox(f"Surv(time, event) ~ `{name}` + arm", data, method="mle")
    report = bg.check(fit, "arm", random_seed=1)
    report.to_html(tmp_path / "report.html")
    for text in ((tmp_path / "report.html").read_text(encoding="utf-8"), report._repr_html_()):
        page = Page(text)
        assert not page.tags & {"script", "b", "link"} and f"{name}: the effect is not linear" in page.text
        assert all(address.startswith("data:image/svg+xml;base64,") for address in page.addresses)
        drawn = "".join(
            "".join(ElementTree.fromstring(base64.b64decode(one.split(",")[1])).itertext()) for one in page.addresses
        )
        assert name in drawn and '"><b>Ж' in drawn
    for shown in (fit, *report.results.values()):
        assert not Page(shown._repr_html_()).tags & {"script", "b"}
