"""Bands of observed minus predicted occupancy of the states.

The observed share in each state is Aalen and Johansen's. The predicted one has the transitions that the fit expects of
those at risk in place of those that happened, so it holds whatever entry and censoring depend on. To first order
their difference is a weighted sum of each transition's residuals, whose law is known:

    D(t) = sum over transitions of the integral of p_from(u) / Y_from(u) (P_to(u, t) - P_from(u, t)) dM(u)
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.result import Result
from bayesgof.core import envelopes
from bayesgof.core.aalen_johansen import AalenJohansen
from bayesgof.core.life_tables import time_grid
from bayesgof.core.rows import Array
from bayesgof.data.columns import Grouping
from bayesgof.data.grouping import RISK_SCORE, group_rows
from bayesgof.data.histories import Move
from bayesgof.errors import NotApplicableError
from bayesgof.figures import states
from bayesgof.fits.multistate import MultiStateFit, states_of
from bayesgof.inference.running import Resampling, Seed, stream
from bayesgof.martingales.linear import membership
from bayesgof.martingales.of_hazard import HazardMartingales
from bayesgof.models.multistate.clocks import restarts
from bayesgof.models.multistate.model import MultiStateModel

_PERIODS = 10
_LAST_SHARE = 0.95  # of the transitions; after them so few are left that one would decide an occupancy
_MOST_GROUPS = 12
_NO_VARIANCE = 1e-4  # of a share's binomial variance


@dataclass(frozen=True, eq=False, repr=False)
class OccupancyBands(Result):
    """The result of `occupancy_bands`.

    Attributes
    ----------
    table : DataFrame
        By `group` and `state`: the `time` and size of the clearest `difference`, the `transition` that adds most to it,
        and its `pvalue`, which allows for all the panels.
    curves : DataFrame
        By `group`, `state` and `time`: the `observed` and `predicted` shares, their `difference`, and the half-width of
        the `envelope`.
    prob : float
        The chance that a true model stays within all the envelopes.
    """

    curves: pd.DataFrame
    prob: float
    _time_name: str

    @property
    def _level(self) -> float:
        return 1 - self.prob

    @shared_arguments
    def plot(self, *, ax: Any = None) -> Array:
        """Draw each difference in its envelope.

        Parameters
        ----------
        $ax

        Returns
        -------
        ndarray of Axes
            One for each group and state.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_multistate("Surv(time, status) ~ age", bg.datasets.load_pbc(), method="mle")
        >>> len(bg.occupancy_bands(fit, "sex", random_seed=1).plot())
        6
        """
        return states.differences(self.curves, self.table["pvalue"], self._time_name, self.prob, ax)


@shared_arguments
def occupancy_bands(
    fit: MultiStateFit,
    by: Any = RISK_SCORE,
    *,
    bins: int = 3,
    cuts: Any = None,
    prob: float = 0.95,
    n_resamples: int = 2000,
    random_seed: Seed = None,
) -> OccupancyBands:
    """Test whether a multi-state fit puts the right shares of each group in each state over time.

    The observed shares are Aalen and Johansen's. The predicted ones follow from the transitions that the fit expects of
    those at risk. The envelope allows for the fit's having seen the data.

    Parameters
    ----------
    fit : MultiStateFit
        From `fit_multistate`.
    by : str, list of str, array or None
        The groups, as for `residual_bands`, from each subject's first row. By default they are by the hazard of leaving
        the first state. With None there is one, which Cox models on the forward clock fit by construction.
    $bins
    $cuts
    $prob
    $n_resamples
    $random_seed

    Returns
    -------
    OccupancyBands
        A `table`, the overall `pvalue`, the `curves` and a `plot()`.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_multistate("Surv(time, status) ~ age", bg.datasets.load_pbc(), method="mle")
    >>> bg.occupancy_bands(fit, "bili", random_seed=1).pvalue < 0.01
    True
    """
    model = states_of(fit)
    histories = model.histories
    prob = limits.probability("prob", prob)
    options = Resampling.checked(n_resamples, random_seed, None, False)
    group, labels = _groups(model, by, bins, cuts)
    events = histories.rows.event_times
    times = time_grid(events[events <= np.quantile(events, _LAST_SHARE, method="higher")], _PERIODS)

    estimates = [histories.aalen_johansen(group == g) for g in range(len(labels))]
    residuals, covariance = _residuals(model, group, len(labels), times)
    loadings = np.stack(
        [block_diag(*(_loadings(own, move, times) for own in estimates)) for move in model.transitions], 1
    )
    shape = len(labels), len(histories.states), len(times)
    parts = np.einsum("dkp,kp->kd", loadings, residuals).reshape(-1, *shape)
    loadings = loadings.reshape(len(loadings), -1)
    covariance = loadings @ covariance @ loadings.T

    # The envelope follows the variance, but never closes in on what one subject's transition would do.
    variance = np.diag(covariance).reshape(shape)
    one_event = np.array(
        [own.rows.weight.sum() / own.rows.repeats.sum() / (own.rows.weight @ own.is_first) for own in estimates]
    )
    scale = envelopes.shaped_scale(variance, one_event[:, None, None])
    is_tested = variance.max(axis=2) > _NO_VARIANCE * one_event[:, None]
    if not is_tested.any():
        raise NotApplicableError(
            "there is nothing to test: the fit matches these groups by construction; choose others"
        )
    suprema = envelopes.normal_suprema(covariance, 1, options.size, stream(options.seed, "occupancy"), scale)[:, 0]

    difference = parts.sum(axis=0)
    clearest = np.abs(difference / scale).argmax(axis=2)[:, :, None]
    largest, size = (
        np.take_along_axis(own, clearest, axis=2)[:, :, 0] for own in (difference, np.abs(difference / scale))
    )
    blamed = (np.take_along_axis(parts, clearest[None], axis=3)[..., 0] * np.sign(largest)).argmax(axis=0)
    pvalues = np.where(is_tested, envelopes.pvalues(size, suprema[:, None, None]), np.nan)

    keys = [labels, pd.Index(histories.states, dtype=object)]
    names = np.array([histories.label(move) for move in model.transitions])
    columns = {"time": times[clearest], "difference": largest, "transition": names[blamed], "pvalue": pvalues}
    observed = np.array([own.at(times).T for own in estimates])
    curves = {"observed": observed, "predicted": observed - difference, "difference": difference}
    curves["envelope"] = scale * envelopes.critical_value(suprema, prob)
    return OccupancyBands(
        _title="Occupancy bands",
        table=_frame(columns, keys, ["group", "state"]),
        pvalue=float(np.nanmin(pvalues)),
        notes=(),
        n_resamples=options.size,
        random_seed=options.seed,
        curves=_frame(curves, [*keys, times], ["group", "state", "time"]).reset_index(),
        prob=prob,
        _time_name=histories.time_name,
    )


def _frame(columns: dict[str, Array], keys: list[Any], names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(
        {name: own.ravel() for name, own in columns.items()}, pd.MultiIndex.from_product(keys, names=names)
    )


def _groups(model: MultiStateModel, by: Any, bins: int, cuts: Any) -> Grouping:
    """Each row gets the group of its subject's first."""
    histories = model.histories
    first = histories.first[histories.rows.subject]

    def risk_score() -> Array:
        """The cumulative hazard of leaving the first state, by the median time of a transition."""
        total = np.zeros(len(first))
        for own, places in model.transitions.values():
            rows = own.table.rows
            total[places] += own.point.cumulative(rows, np.full(len(rows), np.median(histories.rows.event_times)))[0]
        return total[first].round(12)

    group, labels = group_rows(histories.table, by, bins, cuts, risk_score)
    present, group = np.unique(group[first], return_inverse=True)
    limits.enforce("groups", len(present), _MOST_GROUPS, "use fewer")
    return group, [labels[g] for g in present]


def _residuals(model: MultiStateModel, group: Array, n_groups: int, times: Array) -> tuple[Array, Array]:
    """Those (transitions, groups x periods) of the periods that end at the `times`, and their covariance."""
    histories = model.histories
    sums, covariances, by_cluster = [], [], []
    for move, (own, places) in model.transitions.items():
        own.require_testable()
        if own.traits.step_times is not None or own.table.takes_visits:
            ties = "exact" if own.table.takes_visits else "efron"
            raise NotApplicableError(
                f"bands of occupancy need exact times, and {histories.label(move)} takes its times as grouped; use "
                f"residual_bands on each transition, or if they are exact, first refit(ties={ties!r})"
            )
        rows, is_free = own.table.rows, own.traits.semiparametric
        closings = (
            None if restarts(own) else np.append(times[(rows.start.min() < times) & (times < rows.end)], rows.end)
        )
        martingales = HazardMartingales.of(own.estimate, closings=closings, by_terms=is_free)

        # A cell counts in the period that holds its middle, which does not depend on the row's exit.
        cells = martingales.cells
        middle = (np.maximum(cells.edges[cells.period], rows.start[cells.owner]) + cells.edges[cells.period + 1]) / 2
        period = np.searchsorted(times, middle + (histories.rows.start[places] - rows.start)[cells.owner])
        code = np.where(period < len(times), group[places][cells.owner] * len(times) + period, -1)
        total, covariance, scores = martingales.of_weights(membership(code, n_groups * len(times)), is_free)

        sums.append(total)
        covariances.append(covariance if scores is None else 0 * covariance)
        by_cluster.append(np.zeros((histories.rows.n_clusters, len(total))))
        if scores is not None:
            by_cluster[-1][histories.rows.cluster[places]] = scores[rows.cluster]
    together = np.hstack(by_cluster)
    return np.array(sums), block_diag(*covariances) + together.T @ together


def _loadings(estimate: AalenJohansen, move: Move, times: Array) -> Array:
    """What one more of a transition in each period adds to a group's occupancy: (states x times, periods)."""
    origin, target = move
    n_states = estimate.chances.shape[1]
    edges = np.append(estimate.start, np.maximum(times, estimate.start))
    own = estimate.rows.take(estimate.origin == origin)
    exposure = np.diff([own.weight @ own.until(time).outcome.length for time in edges])
    occupied = np.diff([estimate.areas(time)[origin] for time in edges])
    share = np.divide(occupied, exposure, out=np.zeros(len(times)), where=exposure > 0)

    loadings = np.zeros((n_states, len(times), len(times)))
    for period, (opening, closing) in enumerate(zip(edges, times, strict=False)):
        change = share[period] * (np.eye(n_states)[target] - np.eye(n_states)[origin])
        loadings[:, period:, period] = estimate.carried(change, (opening + closing) / 2, times[period:]).T
    return loadings.reshape(-1, len(times))
