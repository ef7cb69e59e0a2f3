"""The default posterior against R's estimates on classic data sets. It needs R, with survival, KMsurv and jsonlite."""

import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesgof as bg
from bayesgof.errors import BayesgofWarning


def likelihood_of(fit):
    title = fit._model.title
    return "grouped" if "grouped" in title else "partial" if "partial" in title else "full"


def _compared(case, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayesgofWarning)
        fit = bg.fit_cox(case["formula"], data, subject=case["subject"], random_seed=1, progressbar=False)
    theirs = case["grouped" if likelihood_of(fit) == "grouped" else "coxph"]
    gaps = (fit.coef.to_numpy() - theirs["coef"]) / theirs["se"]
    worst = np.abs(gaps).argmax()
    ours = [one.category.__name__ for one in caught if issubclass(one.category, BayesgofWarning)]
    return {
        "Data": case["name"],
        "Events": f"{fit._model.table.rows.event.sum():,}",
        "Likelihood": likelihood_of(fit),
        "Largest gap, in errors": f"{abs(gaps[worst]):.2f}",
        "For": f"`{fit.coef.index[worst]}`",
        "Warnings": ", ".join(ours),
    }


def for_each_model(work, only, script="real_models.R"):
    """`work(case, data)` for each model whose name holds the text `only`."""
    with tempfile.TemporaryDirectory() as name:
        subprocess.run(["Rscript", Path(__file__).with_name(script), name], check=True)
        cases = json.loads((Path(name) / "models.json").read_text())
        return [work(case, pd.read_csv(Path(name) / case["file"])) for case in cases if only in case["name"]]


def real_models(runner):
    """The reference is `coxph`, or the cloglog `glm` where the fit took the times as grouped.

    The largest gaps are of terms with one or two events on one side, whose likelihood is skewed.
    """
    return for_each_model(_compared, runner.only)
