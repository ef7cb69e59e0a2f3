"""What `plot_effect` and `plot_survival` draw."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.errors import OptionError
from tests.models.kinds import each_kind, fit_of, subjects
from tests.reference.cases import load


def cox(formula, data):
    return bg.fit_cox(formula, data, method="mle")


def test_a_curve_is_the_ratio_against_the_median():
    fit = cox("Surv(time, status == 2) ~ age + log(bili)", load("pbc"))
    (panel,) = bg.plot_effect(fit, "bili")
    x, y = panel.lines[1].get_xydata().T
    assert_allclose(y, (x / load("pbc")["bili"].quantile(0.5, "lower")) ** fit.coef["log(bili)"])
    assert panel.get_title() == "Against bili = 1.4"


def test_a_changing_effect_is_drawn_against_time():
    fit = fit_of("cox periods")
    (panel,) = bg.plot_effect(fit, "b")
    x, y = panel.lines[1].get_xydata().T
    assert_allclose(y, np.exp(np.where(x <= 6, fit.coef["b[0 to 6]"], fit.coef["b[after 6]"])))


def test_the_title_says_where_a_partner_is_held():
    fit = cox("Surv(time, status) ~ karno * celltype + prior", load("veteran"))
    assert bg.plot_effect(fit, "karno")[0].get_title() == "Against karno = 60\nwhere celltype = smallcell"
    (panel,) = bg.plot_effect(fit, "celltype", reference="large", at={"karno": 80})
    levels = [text.get_text() for text in panel.get_xticklabels()]
    expected = fit.hazard_ratio({"celltype": levels, "karno": 80}, {"celltype": "large", "karno": 80})
    assert_allclose(panel.lines[1].get_ydata().astype(float), expected["estimate"])
    with pytest.raises(OptionError, match="not one of the model's columns"):
        bg.plot_effect(fit, "trt")


@each_kind()
def test_every_kind_draws_its_effect(kind):
    panel = bg.plot_effect(fit_of(kind), "b", against="time", at={} if kind == "outside" else {"x": 4})[0]
    assert np.nanmedian(panel.lines[1].get_ydata()) < 1  # b lowers the hazard


@each_kind("cox entry", "cox strata")
def test_a_groups_curve_is_the_mean_of_its_members(kind):
    fit = fit_of(kind)
    time, drawn = bg.plot_survival(fit, "b")[0].lines[2].get_xydata()[5]
    survival = fit.survival(fit.data.query("b == 1"), time)["estimate"].mean()
    assert drawn == pytest.approx(1 - survival if "fine gray" in kind else survival)


def test_a_stratum_leaves_a_groups_curve_when_its_follow_up_ends():
    """Baselines alone expect just the events that were seen, so the curve is the pooled Nelson-Aalen one."""
    veteran = load("veteran").assign(time=lambda data: data["time"] + np.arange(len(data)) / 1000)
    times, drawn = bg.plot_survival(cox("Surv(time, status) ~ strata(celltype)", veteran))[0].lines[0].get_xydata().T
    assert times.max() > 999
    assert_allclose(drawn, cox("Surv(time, status) ~ 1", veteran).survival(times=times)["estimate"], atol=1e-3)


def test_each_standardised_curve_ends_with_its_own_stratum():
    fit = cox("Surv(time, status) ~ karno + strata(celltype)", load("veteran"))
    adeno, _, _, squamous = bg.plot_survival(fit, "celltype", standardised=True)[0].lines[::2]
    assert (adeno.get_xdata().max(), squamous.get_xdata().max()) == (186, 999)


def test_with_delayed_entry_a_model_of_no_terms_follows_nelson_and_aalen():
    fit = cox("Surv(entry, time, event) ~ 1", subjects(100))
    times, drawn = bg.plot_survival(fit)[0].lines[0].get_xydata().T
    assert_allclose(drawn, fit.survival(times=times)["estimate"])


def test_on_the_age_scale_a_true_model_follows_kaplan_meier(rng):
    """Follow-up is shorter than the steps of the plot, and the frail leave within them."""
    age, x = rng.uniform(50, 70, 6000), rng.integers(2, size=6000)
    life = rng.exponential(size=6000) / (0.03 * np.exp(3 * x))
    data = {"age": age, "exit": age + np.minimum(life, 0.5), "died": life < 0.5, "x": x}
    model, observed = bg.plot_survival(cox("Surv(age, exit, died) ~ x", data), given=55)[0].lines
    ours, theirs = (np.log(line.get_ydata()[line.get_xdata() <= 68][-1]) for line in (model, observed))
    assert ours == pytest.approx(theirs, rel=0.01)
    assert model.get_xydata()[0].tolist() == [55, 1]


def test_the_observed_curves_and_the_numbers_at_risk():
    lung = load("lung")
    (panel,) = bg.plot_survival(cox("Surv(time, status == 2) ~ age + sex", lung), "sex")
    men = panel.lines[1]
    assert men.get_ydata()[men.get_xdata() <= 365][-1] == pytest.approx(0.336088, abs=1e-6)  # R's survfit
    counts = [((lung["sex"] == 1) & (lung["time"] >= time)).sum() for time in panel.get_xticks()]
    assert [text.get_text() for text in panel.texts[: len(counts)]] == list(map(str, counts))

    pbc = load("pbc")
    (panel,) = bg.plot_survival(
        bg.fit_fine_gray("Surv(time, status) ~ age", pbc[pbc["status"] > 0], cause=2, censored=None, method="mle")
    )
    assert panel.lines[1].get_ydata()[-1] == pytest.approx((pbc["status"] == 2).sum() / (pbc["status"] > 0).sum())


def test_standardised_curves_are_drawn_on_request():
    fit = cox("Surv(time, event) ~ x + b", subjects())
    (panel,) = bg.plot_survival(fit, "b", standardised=True)
    x, y = panel.lines[2].get_xydata().T
    assert_allclose(y, fit.standardised("b", x).query("measure == 'survival' and level == 1")["estimate"])


def test_labels_stay_text():
    data = subjects().assign(arm=lambda data: np.where(data["b"], "$a^$", "_b"))
    fit = cox("Surv(time, event) ~ arm", data)
    for axes in (bg.plot_effect(fit, "arm"), bg.plot_survival(fit, "arm")):
        axes[0].figure.canvas.draw()  # mathematics would fail here
    assert [text.get_text() for text in axes[0].figure.legends[0].get_texts()][:2] == ["arm = $a^$", "arm = _b"]
