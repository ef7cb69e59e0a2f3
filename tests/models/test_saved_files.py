"""Committed files of every format, from both generations of our dependencies, give their recorded results in both."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.errors import BayesgofError
from tests.models.kinds import KINDS, fit_of
from tests.models.saved.calls import write as calls
from tests.models.saved.write import FITS, FOLDER, results

RECORDED = json.loads((FOLDER / "results.json").read_text())
OF_CALLS = json.loads((calls.FOLDER / "results.json").read_text())
RELEASED_FORMAT = 3


@pytest.mark.parametrize("name", RECORDED)
def test_a_saved_fit_gives_its_recorded_results(name, plain_sandwich):
    """The results of robust fits were recorded without the correction for few clusters."""
    fit = bg.load(FOLDER / name)
    found = results(fit)
    recorded = dict(RECORDED[name])
    if "posterior_sd" in fit.summary():  # the release gave the draws' own spread, where today's errors are a sandwich's
        assert_allclose(fit.summary()[["coef", "posterior_sd"]], np.array(recorded.pop("summary"))[:, :2], rtol=1e-6)
        assert_allclose(np.array(found["survival"])[:, 0], np.array(recorded.pop("survival"))[:, 0], rtol=1e-6)
    for part, expected in recorded.items():
        assert_allclose(found[part], expected, rtol=1e-6, atol=1e-9, err_msg=part)


def test_every_kind_of_model_has_a_file_of_the_last_released_format():
    present = [name for name in RECORDED if name.endswith(f".v{RELEASED_FORMAT}.nc")]
    with_files = {type(bg.load(FOLDER / name)._model) for name in present}
    assert with_files == {type(fit_of(kind)._model) for kind in KINDS if kind != "outside"}
    assert {name.split(".")[0] for name in present} == set(FITS)


def saved_call(name):
    return bg.load(calls.FOLDER / f"{name}.v3.nc")


@pytest.mark.parametrize("name", OF_CALLS)
def test_a_fit_whose_call_has_changed_opens_prints_and_is_saved_again(name, tmp_path):
    saved_call(name).save(tmp_path / "fit.nc")
    for fit in (saved_call(name), bg.load(tmp_path / "fit.nc")):
        assert fit.formula in repr(fit) and len(fit.data) == 80
        found = {"coef": fit.coef} if name in calls.ROBUST else calls.results(fit)
        for part, expected in OF_CALLS[name].items():
            assert_allclose(found[part], expected, rtol=1e-6, err_msg=part)


@pytest.mark.filterwarnings("ignore::bayesgof.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "options"), [("counts", {"ties": "breslow"}), ("counts_by_row", {"family": "weibull"})]
)
def test_whole_number_weights_load_as_counts(name, options):
    loaded = saved_call(name)
    call = calls.COUNTED[name]
    assert_allclose(loaded.refit().coef, call(weights=None, counts="n").coef)
    patients = calls.patients()
    repeated = call.func(loaded.formula, patients.loc[patients.index.repeat(patients["n"])], method="mle", **options)
    assert_allclose(loaded.refit(method="mle", **options).se, repeated.se, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::bayesgof.errors.ConvergenceWarning")
@pytest.mark.parametrize("name", calls.ROBUST)
def test_a_robust_fit_is_refitted_as_its_call_is_today(name):
    assert repr(saved_call(name).refit()) == repr(calls.ROBUST[name]())


@pytest.mark.parametrize(
    ("name", "advice", "change"),
    [
        ("censoring_flag", "Surv(time, CNSR == 1)", {"formula": "Surv(time, CNSR == 1) ~ x"}),
        ("unjoined_rows", "subject='id'", {"subject": "id"}),
    ],
)
def test_a_doubtful_call_is_repeated_by_way_of_the_advice(name, advice, change):
    loaded = saved_call(name)
    with pytest.raises(BayesgofError, match=re.escape(advice)):
        loaded.refit()
    assert_allclose(loaded.refit(**change).coef, OF_CALLS[name]["coef"], rtol=1e-6)
