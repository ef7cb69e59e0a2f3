"""`refit` gives what the same call, written out, would give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.errors import DroppedRowsWarning, NotApplicableError, OptionError, ValidityWarning
from tests.marks import cell
from tests.models.saved.write import FOLDER
from tests.models.support import cohort, short_chains

DATA = cohort(100).set_axis(np.arange(100)[::-1] * 3)
SMALL = "Surv(time, event) ~ x"
SHORT = {"draws": 50, "chains": 2, "random_seed": 3}
METROPOLIS = {"sampler": "metropolis", **SHORT}
CALLS = {
    "cox": (bg.fit_cox, SMALL, {"cuts": [3, 9], "priors": {"x": bg.StudentT(4, 0.3, 1)}, "counts": "w", **METROPOLIS}),
    "cox, levels": (bg.fit_cox, SMALL, {"baseline_prior": bg.Gamma(0.5, 2.0), "likelihood": "partial", **METROPOLIS}),
    "change points": (bg.fit_cox, SMALL, {"baseline": "changepoint", "cuts": 8, "expected_changes": 2, **SHORT}),
    "cox, mle": (bg.fit_cox, SMALL, {"method": "mle", "ties": "breslow", "weights": DATA["o"].to_numpy()}),
    "fine-gray": (
        bg.fit_fine_gray,
        "Surv(time, status) ~ x",
        {"cause": 2, "method": "mle", "censoring_groups": DATA["g"].to_numpy()},
    ),
    "fine-gray, by name": (
        bg.fit_fine_gray,
        "Surv(time, status) ~ x",
        {"cause": 1, "censoring_groups": ["g"], **METROPOLIS},
    ),
    "weibull": (
        bg.fit_parametric,
        SMALL,
        {"family": "weibull", "priors": {"log_scale": bg.Normal(0, 1)}, **METROPOLIS},
    ),
    "aalen": (bg.fit_aalen, SMALL, {"cuts": 2, "tune": 40, **SHORT}),
    "aalen, wls": (bg.fit_aalen, SMALL, {"method": "wls", "subject": list(range(100))}),
}


@pytest.fixture(autouse=True)
def quietly():
    with short_chains():
        yield


@pytest.mark.filterwarnings("ignore:your choice of baseline")
@pytest.mark.parametrize("name", CALLS)
def test_a_refit_keeps_priors_and_options_even_through_a_file(name, tmp_path):
    function, formula, options = CALLS[name]
    fit = function(formula, DATA, **options)
    direct = function(formula + " + b", DATA, **options)
    fit.save(tmp_path / "fit.nc", keep=["b"])
    for source in (fit, bg.load(tmp_path / "fit.nc")):
        assert repr(source.refit()) == repr(fit)
        wider = source.refit(formula + " + b")
        assert repr(wider) == repr(direct)
        pd.testing.assert_frame_equal(wider.summary(), direct.summary())


def test_an_unseeded_fit_is_repeated_with_the_seed_that_it_drew():
    fit = bg.fit_cox(SMALL, DATA, sampler="metropolis", draws=50)
    assert repr(fit.refit()) == repr(fit)


def test_later_changes_to_the_callers_objects_do_not_reach_the_fit():
    priors = {"x": bg.Normal(0.3, 1)}
    weights = DATA["w"].to_numpy().copy()
    cuts = [3.0, 9.0, 15.0]
    fit = bg.fit_cox(SMALL, DATA, priors=priors, counts=weights, cuts=cuts, **METROPOLIS)
    priors.clear()
    weights[:] = 1
    cuts.pop()
    assert repr(fit.refit()) == repr(fit)


def test_options_that_no_longer_apply_are_left_behind():
    fit = bg.fit_cox(SMALL, DATA, baseline="changepoint", cuts=8, expected_changes=2, priors=bg.Normal(0.3, 1), **SHORT)
    assert repr(fit.refit(method="mle")) == repr(bg.fit_cox(SMALL, DATA, method="mle"))
    assert "gamma baseline on 8 intervals" in repr(fit.refit(baseline="gamma", sampler="metropolis"))
    with pytest.raises(OptionError, match="cuts has no effect"):
        fit.refit(method="mle", cuts=3)


def test_a_prior_for_a_term_that_is_gone_is_left_with_a_warning():
    fit = bg.fit_cox(SMALL + " + b", DATA, priors={"x": bg.Normal(0.3, 1), "b": bg.Normal(0, 2)}, **METROPOLIS)
    with pytest.warns(ValidityWarning, match="lacks x"):
        changed = fit.refit("Surv(time, event) ~ I(2 * x) + b")
    direct = bg.fit_cox(changed.formula, DATA, priors={"b": bg.Normal(0, 2)}, **METROPOLIS)
    assert repr(changed) == repr(direct)


def test_rows_stay_the_same_unless_data_are_given():
    holes = DATA.assign(b=DATA["b"].mask(np.arange(100) < 7))
    with pytest.warns(DroppedRowsWarning):
        fit = bg.fit_cox(SMALL + " + b", holes, method="mle")
    with pytest.warns(DroppedRowsWarning, match="pass data="):
        narrower = fit.refit(SMALL)
    assert (len(narrower.data), narrower.n_dropped) == (93, 7)
    assert repr(fit.refit(SMALL, data=holes)) == repr(bg.fit_cox(SMALL, DATA, method="mle"))


def test_weights_given_by_row_follow_their_rows():
    holes = DATA.assign(b=DATA["b"].mask(np.arange(100) % 9 == 0))
    fit = bg.fit_cox(SMALL, holes, method="mle", counts=holes["w"].to_numpy())
    with pytest.warns(DroppedRowsWarning):
        wider = fit.refit(SMALL + " + b")
    assert_allclose(wider.coef, bg.fit_cox(SMALL + " + b", holes.dropna(), method="mle", counts="w").coef)
    with pytest.raises(OptionError, match="pass counts= too"):
        fit.refit(data=DATA)


def test_mistakes_are_named():
    with pytest.raises(OptionError, match="did you mean ties"):
        bg.fit_cox(SMALL, DATA, method="mle").refit(tie="efron")
    with pytest.raises(NotApplicableError, match="takes no weights or counts"):
        bg.fit_fine_gray("Surv(time, status) ~ x", DATA, cause=1, method="mle").refit(counts="w")
    outside = bg.from_posterior(
        {"rate": np.random.default_rng(0).gamma(70, 0.001, (4, 500))},
        DATA,
        formula=SMALL,
        hazard=lambda t, data, draws: draws["rate"][:, None] + 0 * t,
        cumulative_hazard=lambda t, data, draws: draws["rate"][:, None] * t,
    )
    with pytest.raises(NotApplicableError, match="sample the model yourself"):
        outside.refit()


@pytest.mark.filterwarnings("ignore::bayesgof.errors.ValidityWarning")
@pytest.mark.parametrize(
    "path",
    [cell(path, quick=path.stem.endswith("v1")) for path in sorted(FOLDER.glob("*.nc"))],
    ids=lambda path: path.name,
)
@pytest.mark.filterwarnings("ignore::bayesgof.errors.SeparationWarning")  # forty rows do not bound Siler's parts
def test_a_fit_from_any_format_can_be_refitted(path):
    loaded = bg.load(path)
    again = loaded.refit()
    assert again.formula == loaded.formula and len(again.data) == len(loaded.data)
    if path.name == "cox_mle.v1.nc":  # its weights are now counts, and Efron's ties are those of the repeated rows
        repeated = loaded.data.loc[loaded.data.index.repeat(loaded._model.table.rows.weight)]
        assert_allclose(again.coef, bg.fit_cox(loaded.formula, repeated, method="mle", ties="efron").coef)
    elif loaded.sampler is None:
        # The parameters of a part that has vanished have no error, and their values mean nothing.
        assert_allclose(*(fit.summary()[["coef", "se"]].dropna() for fit in (again, loaded)), rtol=1e-4)
    else:  # within the error of two short runs; the default prior of format 1 was also a little different
        assert (abs(again.coef - loaded.coef) < 0.75 * loaded.se).all()
