import numpy as np
import pytest

import bayesgof as bg
from bayesgof.models.cox.nuts import IntegratedTarget
from bayesgof.terms.penalised import Terms
from tests.studies.common import competing_data, cox_data


def fits():
    rng, options = np.random.default_rng(1), {"sampler": "metropolis", "random_seed": 1}
    data, z = cox_data(rng, 200, entry=True, step=0.1), rng.normal(size=200)
    formula = "Surv(start, time, event) ~ x + chance + offset(chance^2) + strata(arm)"
    yield bg.fit_cox(
        formula, data, weights=0.5 + data["chance"], priors=bg.StudentT(3, 0.2, 2), likelihood="full", **options
    )
    yield bg.fit_cox(formula, data, baseline_prior=bg.Gamma(1), **options)
    for ties in ("breslow", "efron"):
        yield bg.fit_cox(formula, data, likelihood="partial", ties=ties, **options)
    for likelihood in ({}, {"cuts": 3}):
        yield bg.fit_fine_gray(
            "Surv(time, status) ~ z", competing_data(rng, z, z, 0.5, 0.3), cause=1, **likelihood, **options
        )


@pytest.mark.filterwarnings("ignore:your choice of baseline")
def test_the_compiled_density_is_the_marginal():
    for fit in fits():
        target = fit._model.density.target
        for beta in np.random.default_rng(0).normal(size=(3, len(fit.coef))):
            value, gradient = IntegratedTarget(fit._model.density, Terms())(beta)
            assert value == pytest.approx(target(beta)[0], rel=1e-11)
            np.testing.assert_allclose(gradient, target(beta)[1], rtol=1e-8)
