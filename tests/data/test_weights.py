"""Counts are repeated rows, weights are sampling weights, and whole numbers must say which they are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.errors import DataError, DroppedRowsWarning, NotApplicableError, OptionError
from tests.studies import designs

DATA = designs.weibull(np.random.default_rng(1), 120).pipe(lambda data: data.assign(n=1 + 3 * (data["x"] > 0.5)))
REPEATED = DATA.loc[DATA.index.repeat(DATA["n"])]


def cox(terms="x", data=DATA, **options):
    return bg.fit_cox(f"Surv(t, e) ~ {terms}", data, **{"method": "mle"} | options)


def test_one_in_six_sampling_must_be_named(rng):
    data = designs.case_cohort(rng, 2000)
    with pytest.raises(DataError, match="pass counts='w' instead; .* pass weights='w', robust=True"):
        cox(data=data, weights="w")
    assert_allclose(cox(data=data, weights="w", robust=True).se, cox(data=data, weights=data["w"] * 1.001).se)
    assert_allclose(cox(data=data, counts="w").se, cox(data=data.loc[data.index.repeat(data["w"])]).se)


def test_weights_of_one_are_no_weights():
    assert repr(cox(weights=np.ones(120))) == repr(cox())


@pytest.mark.parametrize(
    "terms",
    [
        "ns(x, df=3)",
        "bs(x, df=4)",
        "poly(x, 2)",
        "s(x)",
        "tv(x)",
        "scale(x):arm",
        "x + I(x > median(x))",
        "arm + offset(center(x))",
    ],
)
@pytest.mark.parametrize("robust", [False, True])
def test_what_a_formula_learns_is_that_of_the_repeated_rows(terms, robust):
    counted, repeated = cox(terms, counts="n", robust=robust), cox(terms, REPEATED, robust=robust)
    assert counted.coef.index.equals(repeated.coef.index)
    assert_allclose(counted.summary(), repeated.summary(), rtol=1e-6)
    assert_allclose(counted.survival(DATA[:2]), repeated.survival(DATA[:2]), rtol=1e-6)


def test_strata_and_times_are_those_of_the_repeated_rows():
    fits = cox(counts="n"), cox(data=REPEATED)
    counted, repeated = (bg.residual_bands(fit, "x", n_resamples=19).curves for fit in fits)
    assert counted["stratum"].equals(repeated["stratum"])
    assert_allclose(counted[["time", "tested"]], repeated[["time", "tested"]], atol=1e-4)


def test_a_posterior_takes_efrons_ties_from_the_counts():
    options = {"method": "mcmc", "likelihood": "partial", "ties": "efron", "sampler": "metropolis", "random_seed": 1}
    assert_allclose(cox(counts="n", **options).coef, cox(data=REPEATED, **options).coef, rtol=1e-6)


def test_counts_of_billions_cost_no_more_than_their_rows():
    many, few = (cox("ns(x, df=2)", counts=DATA["n"] * size, ties="breslow") for size in (10**9, 10))
    assert_allclose([many.coef, many.se * 10**4], [few.coef, few.se], rtol=1e-3)


def test_a_count_of_zero_is_no_row():
    with pytest.warns(DroppedRowsWarning, match="with a count of zero"):
        fit = cox(counts=np.arange(120) % 2)
    assert_allclose(fit.summary(), cox(data=DATA[1::2]).summary())


def test_bad_counts_are_refused():
    with pytest.raises(DataError, match=r"counts has 1 fractional, negative or infinite value \(row 3\)"):
        cox(counts=np.where(DATA.index == 3, 1.5, 1))
    with pytest.raises(OptionError, match="cannot go together"):
        cox(counts="n", weights=DATA["n"] + 0.5)
    data = designs.recurrences(np.random.default_rng(1), 20)
    with pytest.raises(DataError, match="counts changes within a subject"):
        bg.fit_cox("Surv(start, t, e) ~ x", data, subject="id", counts=1 + data["e"])


@pytest.mark.parametrize("name", ["weights", "counts"])
def test_a_fine_gray_fit_takes_neither(name):
    with pytest.raises(NotApplicableError, match="takes no weights or counts"):
        bg.fit_fine_gray("Surv(time, status) ~ age", bg.datasets.load_pbc(), cause=2, **{name: "id"})
