"""Survival rows as plain arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesgof.core.outcome import Outcome

Array = NDArray[Any]

_MOST_REPEATS = 20_000_000  # as many rows as a table may have
_THINNED_REPEATS = 200_000


@dataclass(frozen=True, eq=False)
class Rows:
    """Stretches of follow-up, each with fixed covariates and an `outcome`; every array has one entry a row.

    `stratum` and `subject` are codes from zero. `position` is the row's place in the table's frame.
    `censoring_group` holds codes from zero if groups have censoring curves of their own.

    A subject is whose rows these are. A cluster is what is independent: it is the subject, unless `clustering` holds
    codes from zero that join whole subjects. `frailty` holds codes from zero for the groups that share one, and -1
    for a group that the fit has not seen. With `count`, each row stands for that many alike, and its `weight` holds it.

    `side_x` holds the columns of any other parameters that have terms. With a life table, each row has its `age` at
    time zero and the code of its `population`.

    Rows that are *episodes* were cut at the ends of periods, and `period` numbers those. With competing events, an
    episode stays at risk only within `tail` (rows, 2), and `is_exit` marks the one that holds each subject's exit.
    """

    outcome: Outcome
    x: Array
    offset: Array
    weight: Array
    stratum: Array
    subject: Array
    position: Array
    censoring_group: Array | None = None
    clustering: Array | None = None
    frailty: Array | None = None
    period: Array | None = None
    tail: Array | None = None
    is_exit: Array | None = None
    count: Array | None = None
    side_x: Array | None = None
    age: Array | None = None
    population: Array | None = None

    def __len__(self) -> int:
        return len(self.outcome)

    # Short names for the parts of an outcome of exact times: each row is at risk on `(start, stop]`.

    @property
    def start(self) -> Array:
        return self.outcome.start

    @property
    def stop(self) -> Array:
        return self.outcome.stop

    @property
    def event(self) -> Array:
        return self.outcome.event

    # And for those of any outcome.

    @property
    def ended(self) -> Array:
        return self.outcome.ended

    @property
    def last_seen(self) -> Array:
        return self.outcome.last_seen

    @property
    def end(self) -> float:
        """That of all follow-up."""
        return float(self.last_seen.max())

    @property
    def has_brackets(self) -> bool:
        return self.outcome.has_brackets

    @property
    def competing(self) -> Array:
        return self.outcome.competing

    @property
    def has_entry(self) -> bool:
        return self.outcome.has_entry

    def with_outcome(self, outcome: Outcome) -> Rows:
        """The same rows with another outcome."""
        return self if outcome is self.outcome else Rows(outcome, **self._own_arrays())

    @property
    def exact_part(self) -> Rows:
        """The same rows, each censored where any bracket opens."""
        return self.with_outcome(self.outcome.exact_part)

    @property
    def brackets(self) -> Rows:
        """The bracketed rows, each followed through its bracket with no event."""
        return self.with_outcome(self.outcome.brackets).take(self.outcome.bracketed)

    @property
    def as_found(self) -> Rows:
        """See `Outcome.as_found`."""
        return self.with_outcome(self.outcome.as_found)

    def observed(self, **parts: Any) -> Rows:
        """The same rows with some parts of their outcome `changed`."""
        return self.with_outcome(self.outcome.changed(**parts))

    def until(self, time: float | Array) -> Rows:
        """The same rows, censored at a time. One that enters later has no length."""
        return self.with_outcome(self.outcome.until(time))

    def after(self, time: float | Array) -> Rows:
        """The same rows, entering no sooner than a time. One that leaves by then has no length."""
        return self.with_outcome(self.outcome.after(time))

    def weighted(self, weight: Array) -> Rows:
        """The same rows with other weights."""
        return replace(self, weight=weight)

    def take(self, which: Array | slice) -> Rows:
        """Some of the rows. Codes keep their meaning."""
        return Rows(self.outcome.take(which), **{name: values[which] for name, values in self._own_arrays().items()})

    def _own_arrays(self) -> dict[str, Array]:
        return {name: values for name in _OWN_ARRAYS if (values := getattr(self, name)) is not None}

    def arrays(self) -> dict[str, Array]:
        """Every array that these rows have, by its name in `ARRAY_NAMES`."""
        outcome = self.outcome
        parts = zip(
            _OUTCOME_ARRAYS,
            (outcome.start, outcome.lower, outcome.ended, outcome.competing, outcome.upper),
            strict=True,
        )
        return {name: values for name, values in parts if values is not None} | self._own_arrays()

    @classmethod
    def of_arrays(cls, arrays: dict[str, Array], has_entry: bool) -> Rows:
        """The frozen rows that have these `arrays`."""
        start, stop, event, competing = (arrays[name] for name in _OUTCOME_ARRAYS[:-1])
        own = {name: arrays[name] for name in _OWN_ARRAYS if name in arrays}
        return cls(Outcome(start, stop, event, competing, has_entry, arrays.get("upper")), **own).frozen()

    def frozen(self) -> Rows:
        """These rows, with the arrays that all rows have made read-only."""
        for name, values in self.arrays().items():
            if name in (*_OUTCOME_ARRAYS, "x", "offset", "weight", "stratum", "subject", "position"):
                values.flags.writeable = False
        return self

    @cached_property
    def repeats(self) -> Array:
        """How often to repeat each row, to get the rows that were counted."""
        return np.ones(len(self), dtype=np.int64) if self.count is None else repeats_of(self.count)

    def repeated(self, values: Array) -> Array:
        """`values` (rows, ...) once for each of the rows that were counted, so that quantiles are theirs."""
        return values if self.count is None else np.repeat(values, self.repeats, axis=0)

    @property
    def event_times(self) -> Array:
        """When each event was found, counted ones too. Grids and cuts are laid out by these."""
        return self.repeated(self.last_seen)[self.repeated(self.ended)]

    @property
    def n_events(self) -> int:
        ended = self.outcome.ended
        return int(ended.sum() if self.count is None else self.count @ ended)

    @cached_property
    def n_subjects(self) -> int:
        return int(self.subject.max()) + 1

    @property
    def cluster(self) -> Array:
        """The code of each row's cluster."""
        return self.subject if self.clustering is None else self.clustering

    @property
    def exits(self) -> Array:
        """Marks the rows whose end counts in a curve of censoring."""
        return np.ones(len(self), dtype=bool) if self.is_exit is None else self.is_exit

    @cached_property
    def n_clusters(self) -> int:
        return int(self.cluster.max()) + 1

    @cached_property
    def _by_time(self) -> tuple[Array, Array]:
        """The rows in order of subject and then time, and where each subject begins in that order."""
        order = np.lexsort((self.start, self.subject))
        first = np.append(0, np.cumsum(np.bincount(self.subject)))
        return order, first

    def of_subjects(self, subjects: Array) -> tuple[Array, Array]:
        """The row numbers of some subjects, one subject after another in time order, and how many each has."""
        order, first = self._by_time
        counts = first[subjects + 1] - first[subjects]
        first_in_result = np.cumsum(counts) - counts
        places = np.arange(counts.sum()) + np.repeat(first[subjects] - first_in_result, counts)
        return order[places], counts

    def first_of_subjects(self) -> Rows:
        """The first row in time of each subject that has any."""
        order, first = self._by_time
        return self.take(order[np.unique(first)[:-1]])

    def last_of_subjects(self) -> Rows:
        """Likewise the last."""
        order, first = self._by_time
        return self.take(order[np.unique(first)[1:] - 1])

    def by_subject(self, values: Array) -> Array:
        """Sum `values` (rows, ...) over each subject's rows, giving (subjects, ...)."""
        return sum_by(self.subject, values, self.n_subjects)

    def by_cluster(self, values: Array) -> Array:
        """Sum `values` (rows, ...) over each cluster's rows, giving (clusters, ...)."""
        return sum_by(self.cluster, values, self.n_clusters)


_OUTCOME_ARRAYS = ("start", "stop", "event", "competing", "upper")
_OWN_ARRAYS = tuple(field.name for field in fields(Rows) if field.name != "outcome")
ARRAY_NAMES = (*_OUTCOME_ARRAYS, *_OWN_ARRAYS)


def repeats_of(counts: Array) -> Array:
    """The counts as integers. Those of more rows than a table could hold are thinned, in proportion."""
    total = counts.sum()
    if total > _MOST_REPEATS:
        counts = np.ceil(counts * (_THINNED_REPEATS / total))
    return counts.astype(np.int64)


def as_if_repeated(function: Callable[[Array], Array], values: Array, repeats: Array) -> Array:
    """What a `function` that learns from all the `values` gives for each of them, if each comes so many times."""
    if (repeats == 1).all():
        return function(values)
    return function(np.repeat(values, repeats))[np.cumsum(repeats) - repeats]


def whole_chunks(owner: Array, size: int) -> Iterator[tuple[Array, Array]]:
    """Yield about `size` row numbers at a time, with each owner's rows together, and where each owner begins."""
    order = np.argsort(owner, kind="stable")
    first = np.flatnonzero(np.diff(owner[order], prepend=-1))
    edges = np.append(first, len(owner))
    # A chunk begins with whichever owner holds each multiple of `size`.
    multiples = np.arange(0, len(owner), max(size, 1))
    first_owners = np.unique(np.searchsorted(first, multiples, side="right") - 1)
    for low, high in zip(first_owners, [*first_owners[1:], len(first)], strict=True):
        yield order[edges[low] : edges[high]], first[low:high] - first[low]


def plain(*arrays: Array) -> list[Array]:
    """The arrays, copied where they are frozen or strided, so that a kernel meets one type and compiles once."""
    return [array if array.flags.carray else array.copy() for array in arrays]


def sum_by(codes: Array, values: Array, size: int) -> Array:
    """Sum `values` (n, ...) within `codes` (n,), giving (size, ...)."""
    if values.ndim == 1:
        return np.bincount(codes, values, size).astype(float, copy=False)
    columns = values.reshape(len(values), int(np.prod(values.shape[1:])))
    total = np.empty((size, columns.shape[1]))
    for j in range(columns.shape[1]):
        total[:, j] = np.bincount(codes, columns[:, j], size)
    return total.reshape(size, *values.shape[1:])


def indicators(codes: Array, size: int) -> Any:
    """The sparse matrix (size, n) that sums within `codes` (n,). For many columns it is quicker than `sum_by`."""
    from scipy import sparse

    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (size, len(codes)))


def sum_runs(values: Array, first: Array) -> Array:
    """Sum the runs of `values` that begin at `first`, along the first axis."""
    return values if len(first) == len(values) else np.add.reduceat(values, first, axis=0)


def weighted_products(left: Array, weight: Array, right: Array) -> Array:
    """`left' diag(weight) right`, a few rows at a time so that they stay in the processor's cache."""
    total = np.zeros((left.shape[1], right.shape[1]))
    for some in batches(len(weight), left.shape[1], budget=30_000):
        total += (left[some].T * weight[some]) @ right[some]
    return total


def batches(total: int, cells_each: int, budget: int = 2_000_000) -> Iterator[slice]:
    """Slices over `total` items, each few enough that their working arrays hold about `budget` numbers."""
    step = max(1, budget // max(cells_each, 1))
    return (slice(low, min(low + step, total)) for low in range(0, total, step))


def standardise(x: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Centre and scale the columns of `x`; return them with the centres and scales."""
    share = weight / weight.sum()
    centre = share @ x
    centred = x - centre
    # Dividing by the largest value first keeps the squares of huge or tiny columns in range.
    largest = np.abs(centred).max(axis=0, initial=0.0)
    largest[largest == 0] = 1.0
    centred /= largest
    spread = np.sqrt(share @ centred**2)
    spread[spread == 0] = 1.0
    centred /= spread
    return centred, centre, spread * largest
