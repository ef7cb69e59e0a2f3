"""What a maximum does not know of its hazard: the shape between two cuts, where it takes the hazard for constant.

In each stretch between cuts, the log hazard gets a normal slope in log time. The levels then move as the estimate
would, to make up for that at the visits. So a curve is widened where no visit sees it, and most before the first.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array
from bayesgof.models.cox.bracketed.baseline import in_pieces, log_middles, shares_of
from bayesgof.models.cox.bracketed.likelihood import BracketLikelihood
from bayesgof.terms.scaling import Scaling

_LEAST_SD = 1.5  # of a slope, so that intervals hold Weibull shapes up to about 4
_MOST_LOST = 0.9  # the share of what the visits see of a stretch, which its level makes up for
_STEEPEST = 10.0  # any more comes of a level that has run away


@dataclass(frozen=True, eq=False)
class Tilts:
    """The `fixed` parameters are the inner coefficients, and then the log levels of the `pieces`.

    Attributes
    ----------
    shares, shapes : array (stretches, pieces)
        Those of each stretch's length; and the change in the log levels for a standard deviation of its slope.
    response : array (pieces, pieces)
        The relative changes in the levels that make up for one in each.
    """

    pieces: Intervals
    fixed: Array
    shares: Array
    shapes: Array
    response: Array

    @classmethod
    def of(cls, likelihood: BracketLikelihood, scaling: Scaling, maximum: Array, inverse: Array) -> Tilts:
        """From a likelihood's `maximum`, and the `inverse` of its information there."""
        stretches, rows = likelihood.intervals, likelihood.rows
        p = len(maximum) - len(stretches)
        pieces = in_pieces(stretches, rows)
        shares = shares_of(stretches, pieces, rows)
        places = np.append(np.arange(p), p + shares.argmax(axis=0))

        at_stretch = log_middles(stretches, rows)
        sd = np.hypot(_LEAST_SD, _slopes(stretches, at_stretch, maximum[p:]))
        shapes = sd[:, None] * (log_middles(pieces, rows) - at_stretch[:, None]) * (shares > 0)

        _, gradient, information = BracketLikelihood(rows, scaling, pieces, likelihood.terms)(maximum[places])
        in_relative_levels = (information + np.diag(gradient))[p:]
        response = -in_relative_levels @ inverse[np.ix_(places, places[p:])]
        return cls(pieces, maximum[places], shares, shapes, response)

    def drawn(self, noise: Array) -> Array:
        """Draws (draws, parameters) of `fixed`, from standard normal `noise` (draws, stretches)."""
        shape = noise @ self.shapes
        shape -= np.log(np.exp(shape) @ self.shares.T)[:, self.shares.argmax(axis=0)]
        lost = np.minimum(np.expm1(shape) @ self.response, _MOST_LOST)
        changes = shape - np.log1p(-lost)
        return self.fixed + np.pad(changes, ((0, 0), (len(self.fixed) - len(self.pieces), 0)))


def _slopes(stretches: Intervals, log_times: Array, log_levels: Array) -> Array:
    """Those that each stretch's neighbours show."""
    slopes = np.zeros(len(stretches))
    for low, high in pairwise(stretches.edges):
        if high - low > 1:
            slopes[low:high] = np.gradient(log_levels[low:high], log_times[low:high])
    return np.clip(slopes, -_STEEPEST, _STEEPEST)
