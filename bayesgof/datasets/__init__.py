"""Example data. The public sets keep R's column names and codes; `export.R` writes them."""

from importlib.resources import files

import numpy as np
import pandas as pd

__all__ = ["load_heart", "load_lung", "load_metal_fatigue", "load_motorettes", "load_pbc"]


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(f"{name}.csv").open("rb") as stream:
        return pd.read_csv(stream)


def load_pbc() -> pd.DataFrame:
    """Mayo Clinic primary biliary cirrhosis data: 418 patients.

    `time` is in days; `status` is 0 (censored), 1 (transplant) or 2 (death).
    Source: Therneau and Grambsch (2000), *Modeling Survival Data*, as `pbc` in Therneau's R package
    survival (LGPL 2 or later).

    Examples
    --------
    >>> load_pbc().shape
    (418, 20)
    """
    return _read("pbc")


def load_lung() -> pd.DataFrame:
    """North Central Cancer Treatment Group lung cancer data: 228 patients.

    `time` is in days; `status` is 1 (censored) or 2 (death), so write `Surv(time, status == 2)`.
    Source: Loprinzi et al. (1994), *Journal of Clinical Oncology* 12, as `lung` in Therneau's R package
    survival (LGPL 2 or later).
    """
    return _read("lung")


def load_heart() -> pd.DataFrame:
    """Stanford heart transplant data: 172 start/stop rows of 103 patients (`id`).

    `transplant` changes over time; `age` is in years less 48.
    Source: Crowley and Hu (1977), *Journal of the American Statistical Association* 72, as `heart` in
    Therneau's R package survival (LGPL 2 or later).
    """
    return _read("heart")


def load_motorettes() -> pd.DataFrame:
    """Accelerated life test of 40 motorettes: `temp` in Celsius, `time` in hours, `cens` 1 for a failure.

    Source: Nelson and Hahn (1972), through Kalbfleisch and Prentice (1980), as `motors` in Venables and
    Ripley's R package MASS (GPL 2 or 3).
    """
    return _read("motorettes")


def load_metal_fatigue() -> pd.DataFrame:
    """Synthetic fatigue test of 50 metal parts, like the unpublished data in Volf's example.

    `load` is uniform on 100 to 200; `time`, in thousands of cycles, follows a Cox model with coefficient
    0.043 and a Weibull baseline of shape 2; `event` is 0 for parts censored at random. The same 50 rows
    come back on every call.
    """
    rng = np.random.RandomState(0)  # the one generator whose stream NumPy promises never to change
    load = np.round(rng.uniform(100, 200, 50))
    life = 100 * np.sqrt(rng.exponential(size=50) / np.exp(0.043 * (load - 150)))
    censoring = rng.uniform(0, 600, 50)
    time = np.round(np.minimum(life, censoring), 1)
    return pd.DataFrame({"load": load, "time": time, "event": (life <= censoring).astype(int)})
