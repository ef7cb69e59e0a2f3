"""A table tells subjects from clusters, and can hold the outcomes of new data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayesgof.data.table import build_table
from bayesgof.errors import DataError
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.fitting import fit_table
from tests.models.support import cohort

EYES = pd.read_csv(Path(__file__).parents[1] / "reference" / "retinopathy.csv")


def test_clusters_give_the_robust_error_of_r_and_leave_subjects_alone():
    formula = "Surv(futime, status) ~ trt + cluster(id)"
    table = build_table(formula, EYES)
    assert (table.rows.n_subjects, len(table.clusters), table.recurrent) == (394, 197, False)
    model = fit_table(CoxSpec(formula=formula, method="mle"), table)
    # coxph(Surv(futime, status) ~ trt + cluster(id), retinopathy)
    assert_allclose([model.coef[0], model.estimate.plain_se[0]], [-0.776637, 0.147461], atol=1e-6)


def test_new_data_take_the_design_of_the_fit():
    data = cohort(60).assign(arm=np.resize(["a", "b", "c"], 60))
    table = build_table("Surv(entry, time, event) ~ ns(x, df=3) + arm + strata(g)", data)
    some = ((data["arm"] != "a") & (data["g"] == 1)).to_numpy()
    new = table.for_new_data(data[some])
    assert_allclose(new.rows.x, table.rows.x[some])
    for name in ("start", "stop", "event", "stratum"):
        assert_array_equal(getattr(new.rows, name), getattr(table.rows, name)[some])
    with pytest.raises(DataError, match="no baseline for"):
        table.for_new_data(data.assign(g=7))
