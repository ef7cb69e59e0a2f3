"""The PBC analysis of Sfumato et al. (2019): their Table 3, and the statistics that goftte 1.0.5 reports."""

import numpy as np
import pytest

import bayesgof as bg
from tests.reference.cases import agree, load

TERMS = "age + edema + log(bili) + log(albumin) + log(protime)"
STATISTICS = {
    "cox": [[100.629499, 5.572176, 13.638669, 1.218955, 2.269664], [8.101911, 2.054823, 10.842000, 7.359583, 7.633798]],
    "fine_gray": [
        [67.398619, 5.488118, 11.314692, 1.575381, 1.992686],
        [9.470790, 2.210700, 10.030538, 7.841276, 8.864736],
    ],
}
# A row for each term: KS, CvM and AD for proportionality, then KS for functional form. Zero stands for "< 0.001".
TABLE_3 = {
    "cox": [
        [0.4219, 0.57315, 0.66045, 0.396],
        [0.0218, 0.04745, 0.06175, 0.3313],
        [0.09775, 0.2037, 0.2303, 0.0511],
        [0.51905, 0.52415, 0.55935, 0.58165],
        [0, 0, 0, 0.38485],
    ],
    "fine_gray": [
        [0.84635, 0.6919, 0.61285, 0.19225],
        [0.024, 0.0437, 0.04995, 0.29705],
        [0.2868, 0.2736, 0.2935, 0.09425],
        [0.23975, 0.1325, 0.1101, 0.4897],
        [0.00435, 0.00415, 0.0034, 0.2148],
    ],
}
RUN = {"n_resamples": 20_000, "random_seed": 1, "progressbar": False}


def fitted(model, method, terms=TERMS):
    options = {"method": method}
    if method == "mcmc":
        options |= {"sampler": "metropolis", "random_seed": 1, "progressbar": False}
    if model == "cox":
        return bg.fit_cox(f"Surv(time, status == 2) ~ {terms}", load("pbc"), ties="breslow", **options)
    return bg.fit_fine_gray(f"Surv(time, status) ~ {terms}", load("pbc"), cause=2, **options)


@pytest.mark.parametrize("model", STATISTICS)
def test_observed_statistics(model):
    fit = fitted(model, "mle")
    ours = [
        test(fit, random_seed=1, progressbar=False).table["ks"]
        for test in (bg.proportionality_test, bg.functional_form_test)
    ]
    agree(np.subtract(ours, STATISTICS[model]), np.zeros((2, 5)), 1e-5)


@pytest.mark.parametrize(("method", "tolerance"), [("mle", 0.02), ("mcmc", 0.04)])
@pytest.mark.parametrize("model", TABLE_3)
def test_table_3(model, method, tolerance):
    fit = fitted(model, method)
    time, form = bg.proportionality_test(fit, **RUN).table, bg.functional_form_test(fit, **RUN).table
    agree(np.column_stack([time[["p_ks", "p_cvm", "p_ad"]], form["p_ks"]]), TABLE_3[model], tolerance)


@pytest.mark.parametrize("method", ["mle", "mcmc"])
@pytest.mark.parametrize("model", TABLE_3)
def test_untransformed_bilirubin_is_rejected(model, method):
    fit = fitted(model, method, TERMS.replace("log(bili)", "bili"))
    assert bg.functional_form_test(fit, "bili", **RUN).table.loc["bili", "p_ks"] < 0.001
