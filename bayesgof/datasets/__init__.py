"""Example data. The public sets keep R's column names and codes; `export.R` writes them."""

from importlib.resources import files

import numpy as np
import pandas as pd

__all__ = [
    "load_bcdeter",
    "load_gbsg",
    "load_heart",
    "load_lung",
    "load_metal_fatigue",
    "load_mgus2",
    "load_motorettes",
    "load_pbc",
    "load_rotterdam",
]


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(f"{name}.csv").open("rb") as stream:
        return pd.read_csv(stream)


def load_pbc() -> pd.DataFrame:
    """Load the Mayo Clinic data on primary biliary cirrhosis.

    Source: Therneau and Grambsch (2000), *Modeling Survival Data*, as `pbc` in Therneau's R package
    survival (LGPL 2 or later).

    Returns
    -------
    DataFrame
        One row for each of 418 patients. `time` is in days, and `status` is 0 (censored), 1 (transplant) or
        2 (death). The covariates include `age`, `edema`, `bili`, `albumin` and `protime`.

    Examples
    --------
    >>> import bayesgof as bg
    >>> pbc = bg.datasets.load_pbc()
    >>> pbc.shape
    (418, 20)
    >>> pbc[["time", "status", "edema", "bili"]].head(2)
       time  status  edema  bili
    0   400       2    1.0  14.5
    1  4500       0    0.0   1.1
    """
    return _read("pbc")


def load_bcdeter() -> pd.DataFrame:
    """Load the times to retraction of the breast after treatment for cancer, which was found at visits.

    Source: Finkelstein and Wolfe (1985), *Biometrics* 41, as `bcdeter` in the R package KMsurv (GPL 3 or later).

    Returns
    -------
    DataFrame
        One row for each of 95 patients. The event came after `lower` and by `upper`, in months, and `upper` is missing
        if none was found; so write `Surv(lower, upper, type="interval2")`. `treat` is 1 (radiotherapy) or 2 (with
        chemotherapy too).

    Examples
    --------
    >>> import bayesgof as bg
    >>> bg.datasets.load_bcdeter().iloc[[0, 3, -1]]
        lower  upper  treat
    0       0    5.0      1
    3       4   11.0      1
    94     35    NaN      2
    """
    return _read("bcdeter")


def load_lung() -> pd.DataFrame:
    """Load the North Central Cancer Treatment Group's data on lung cancer.

    Source: Loprinzi et al. (1994), *Journal of Clinical Oncology* 12, as `lung` in Therneau's R package
    survival (LGPL 2 or later).

    Returns
    -------
    DataFrame
        One row for each of 228 patients. `time` is in days, and `status` is 1 (censored) or 2 (death), so write
        `Surv(time, status == 2)`. The covariates include `age`, `sex` and `ph.ecog`.

    Examples
    --------
    >>> import bayesgof as bg
    >>> lung = bg.datasets.load_lung()
    >>> lung[["time", "status", "age", "sex"]].head(2)
       time  status  age  sex
    0   306       2   74    1
    1   455       2   68    1
    """
    return _read("lung")


def load_heart() -> pd.DataFrame:
    """Load the Stanford heart transplant data, which have a covariate that changes over time.

    Source: Crowley and Hu (1977), *Journal of the American Statistical Association* 72, as `heart` in
    Therneau's R package survival (LGPL 2 or later).

    Returns
    -------
    DataFrame
        172 start/stop rows of 103 patients, so write `Surv(start, stop, event)` and pass `subject="id"`.
        `transplant` changes over time, and `age` is in years less 48.

    Examples
    --------
    >>> import bayesgof as bg
    >>> heart = bg.datasets.load_heart()
    >>> heart.loc[heart["id"] == 4, ["start", "stop", "event", "transplant"]]
       start  stop  event  transplant
    4    0.0  36.0      0           0
    5   36.0  39.0      1           1
    """
    return _read("heart")


def load_rotterdam() -> pd.DataFrame:
    """Load the Rotterdam tumour bank's data on primary breast cancer.

    Source: Royston and Altman (2013), *BMC Medical Research Methodology* 13, as `rotterdam` in Therneau's R package
    survival (LGPL 2 or later).

    Returns
    -------
    DataFrame
        One row for each of 2,982 patients. `rtime` and `recur` are the days to a recurrence and its indicator, and
        `dtime` and `death` those of death. The covariates include `age`, `size`, `grade`, `nodes`, `pgr` and `hormon`.

    Examples
    --------
    >>> import bayesgof as bg
    >>> bg.datasets.load_rotterdam()[["recur", "death"]].sum().to_dict()
    {'recur': 1518, 'death': 1272}
    """
    return _read("rotterdam")


def load_mgus2() -> pd.DataFrame:
    """Load the natural history of patients with a monoclonal gammopathy, who may progress to a cancer of plasma cells.

    Source: Kyle et al. (2002), *New England Journal of Medicine* 346, as `mgus2` in Therneau's R package
    survival (LGPL 2 or later).

    Returns
    -------
    DataFrame
        One row for each of 1,384 patients. `ptime` and `pstat` are the months to progression and its indicator, and
        `futime` and `death` those of death. The covariates include `age`, `sex`, `hgb` and `mspike`.

    Examples
    --------
    >>> import bayesgof as bg
    >>> bg.datasets.load_mgus2()[["pstat", "death"]].sum().to_dict()
    {'pstat': 115, 'death': 963}
    """
    return _read("mgus2")


def load_gbsg() -> pd.DataFrame:
    """Load the German Breast Cancer Study Group's trial in patients with positive nodes.

    Source: Schumacher et al. (1994), through Royston and Altman (2013), as `gbsg` in Therneau's R package
    survival (LGPL 2 or later).

    Returns
    -------
    DataFrame
        One row for each of 686 patients. `rfstime` is in days, and `status` is 1 for a recurrence or death. The
        covariates are those of `load_rotterdam`, but `size` is in millimetres.

    Examples
    --------
    >>> import bayesgof as bg
    >>> bg.datasets.load_gbsg()["status"].sum().item()
    299
    """
    return _read("gbsg")


def load_motorettes() -> pd.DataFrame:
    """Load the data of an accelerated life test of motorettes.

    Source: Nelson and Hahn (1972), through Kalbfleisch and Prentice (1980), as `motors` in Venables and
    Ripley's R package MASS (GPL 2 or 3).

    Returns
    -------
    DataFrame
        One row for each of 40 motorettes. `temp` is in Celsius, `time` is in hours, and `cens` is 1 for a failure.

    Examples
    --------
    >>> import bayesgof as bg
    >>> motorettes = bg.datasets.load_motorettes()
    >>> motorettes.groupby("temp")["cens"].sum().to_dict()
    {150: 0, 170: 7, 190: 5, 220: 5}
    """
    return _read("motorettes")


def load_metal_fatigue() -> pd.DataFrame:
    """Make the data of a synthetic fatigue test, like the unpublished data in Volf's example.

    Lifetimes follow a Cox model with a coefficient of 0.043 for the load and a Weibull baseline of shape 2.
    The same rows come back on every call.

    Returns
    -------
    DataFrame
        One row for each of 50 metal parts. `load` is uniform on 100 to 200, `time` is in thousands of cycles, and
        `event` is 0 for parts censored at random.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fatigue = bg.datasets.load_metal_fatigue()
    >>> len(fatigue), list(fatigue.columns)
    (50, ['load', 'time', 'event'])
    """
    n_parts = 50
    rng = np.random.RandomState(0)  # the one generator whose stream NumPy promises never to change
    load = np.round(rng.uniform(100, 200, n_parts))
    hazard_ratio = np.exp(0.043 * (load - 150))
    # The cumulative hazard at failure, (life / 100)^2 * hazard_ratio, is a unit exponential.
    life = 100 * np.sqrt(rng.exponential(size=n_parts) / hazard_ratio)
    censoring_time = rng.uniform(0, 600, n_parts)
    time = np.round(np.minimum(life, censoring_time), 1)
    event = (life <= censoring_time).astype(int)
    return pd.DataFrame({"load": load, "time": time, "event": event})
