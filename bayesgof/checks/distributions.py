"""Which law of times would suit the data, if the model's does not: a plain family, or one with a cured share.

Each rival is fitted with the model's risk score as its only term.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

from bayesgof.core.rows import Array
from bayesgof.errors import BayesgofError, unwarned
from bayesgof.fits.fit import model_of
from bayesgof.fits.parametric import fit_parametric
from bayesgof.inference.posterior import thinned
from bayesgof.martingales.weighted import design_effect
from bayesgof.models.advice import DISTRIBUTIONS
from bayesgof.models.model import Model

_MOST_ROWS = 5000
_CLEAR_GAIN = 6.0  # in twice the log-likelihood, which a cured share needs over the best plain family
_LEAST_SHARE = 0.03


@dataclass(frozen=True)
class Rivals:
    """Those of a `model` whose rows have these risk `scores`."""

    model: Model
    scores: Array

    @cached_property
    def _kept(self) -> Array:
        rows = self.model.table.rows
        usable = np.flatnonzero(rows.stop > rows.start)
        return usable[thinned(len(usable), _MOST_ROWS)]

    @cached_property
    def _weight(self) -> Array:
        """Sampling weights are scaled to count as their effective number of rows."""
        return self.model.table.rows.weight[self._kept] / design_effect(self.model.table)

    @cached_property
    def _plain(self) -> dict[str, Model]:
        rows = self.model.table.rows.take(self._kept)
        scores = self.scores[self._kept]
        frame = pd.DataFrame({"start": rows.start, "stop": rows.stop, "event": rows.event, "score": scores})
        formula = f"Surv(start, stop, event) ~ {'score' if np.ptp(scores) > 1e-8 else 1}"
        options: dict[str, Any] = {"weights": self._weight, "robust": True, "subject": np.arange(len(frame))}
        fitted = {}
        for family in DISTRIBUTIONS:
            try:
                with unwarned():
                    fitted[family] = model_of(fit_parametric(formula, frame, family=family, method="mle", **options))
            except BayesgofError:
                continue
        return fitted

    @cached_property
    def _log_likelihoods(self) -> dict[str, float]:
        return {name: fit.point.log_likelihood(fit.table.rows)[0] @ self._weight for name, fit in self._plain.items()}

    def best_family(self) -> str | None:
        """None if no plain family is clearly better than the model."""
        own = self.model.point.log_likelihood(self.model.table.rows.take(self._kept))[0] @ self._weight
        better = {name: value for name, value in self._log_likelihoods.items() if value > own + 1}
        return max(better, key=better.__getitem__, default=None)

    def cured_share(self) -> float | None:
        """The share that never has the event, if that explains the data clearly better than any plain family."""
        if self.model.table.recurrent or not self._plain:
            return None
        value, share = max(map(self._with_cure, self._plain.values()))
        gain = 2 * (value - max(self._log_likelihoods.values()))
        return share if gain > _CLEAR_GAIN and share > _LEAST_SHARE else None

    def _with_cure(self, plain: Model) -> tuple[float, float]:
        """The maximum of the log-likelihood when survival is `p + (1 - p) S`, and its p."""
        rows = plain.table.rows

        def loss(x: Array) -> float:
            hazard = plain.hazard_of(x[None, 1:])
            at_entry, at_exit = (
                log_expit(-x[0]) - hazard.cumulative(rows, times)[0] for times in (rows.start, rows.stop)
            )
            cured = log_expit(x[0])
            ending = np.where(rows.event, at_exit + hazard.log_rate(rows, rows.stop)[0], np.logaddexp(cured, at_exit))
            return -float(self._weight @ (ending - np.logaddexp(cured, at_entry)))

        from scipy.optimize import minimize

        with np.errstate(all="ignore"):
            best = minimize(loss, np.append(-1.0, plain.fixed[0]), method="L-BFGS-B", tol=1e-7)
        return (-best.fun, float(expit(best.x[0]))) if np.isfinite(best.fun) else (-np.inf, 0.0)
