"""What every test result has."""

from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from bayesgof.core.envelopes import monte_carlo_error
from bayesgof.data.display import Shown


@dataclass(frozen=True, eq=False, repr=False)
class Result(Shown):
    """The outcome of a test.

    Attributes
    ----------
    table : DataFrame
        The statistics and p-values.
    pvalue : float
        One overall p-value, which allows for the number of rows in the table.
    notes : tuple of str
        What was assumed or could not be tested.
    n_resamples : int or None
        The size of the simulation, if there was one.
    random_seed : int or None
        The seed of the simulation, if there was one.
    """

    _title: str
    table: pd.DataFrame
    pvalue: float
    notes: tuple[str, ...]
    n_resamples: int | None
    random_seed: int | None

    _alternative: ClassVar[str] = "misfit"  # what a small p-value is evidence of

    @property
    def mc_error(self) -> float:
        """The Monte Carlo standard error of `pvalue`, which is zero if nothing was simulated."""
        if not self.n_resamples:
            return 0.0
        return float(monte_carlo_error(self.pvalue, self.n_resamples))

    @property
    def _level(self) -> float:
        """The significance level of the printed verdict."""
        return 0.05

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        line = f"Overall p = {self.pvalue:.3g}"
        if self.n_resamples:
            line += f" (Monte Carlo error {self.mc_error:.2g}; {self.n_resamples:,} resamples, seed {self.random_seed})"
        verdict = "evidence" if self.pvalue <= self._level else "no evidence"
        line += f": {verdict} of {self._alternative} at {self._level:.3g}"
        return self._title, [line], self.table, list(self.notes)
