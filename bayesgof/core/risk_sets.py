"""Who is at risk at each event time, with delayed entry, strata, ties and Fine and Gray's weights."""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np

from bayesgof.core.life_tables import CensoringCurve
from bayesgof.core.rows import Array, Rows, sum_runs
from bayesgof.core.spans import Exposure, Spans, search_strata, separate_runs, stratum_openings


class RiskSets:
    """Who is at risk in each *slot*: a distinct event time of a stratum. Slots are in order of stratum, then time.

    Attributes
    ----------
    ended, slot, count : array (events,)
        The rows that end in an event, in slot order; the slot of each; and how much each counts, beside its weight.
    n_listed : array (events,)
        How often each event's row is listed: once, except in the sets `of_copies`.
    times, stratum, first, events : array (slots,)
        Each slot's time, its stratum, its first place in `ended`, and its weighted number of events.
    edges : array (strata + 1,)
        Where the slots of each stratum begin.
    curve : CensoringCurve or None
        The censoring curves, if there are competing events.
    exposure : Exposure
        The first part has a span for each row. With competing events, each censoring group adds a part, its *tail*,
        in which the rows that another cause ended stay at risk.
    """

    def __init__(self, rows: Rows, failures_first: bool = False) -> None:
        ended = np.flatnonzero(rows.event)
        self.ended = ended[np.lexsort((rows.stop[ended], rows.stratum[ended]))]
        times = rows.stop[self.ended]
        strata = rows.stratum[self.ended]
        begins_slot = np.append(True, (times[1:] != times[:-1]) | (strata[1:] != strata[:-1]))
        self.first = np.flatnonzero(begins_slot)
        self.slot = np.cumsum(begins_slot) - 1
        self.times = times[begins_slot]
        self.stratum = strata[begins_slot]
        self.edges = np.searchsorted(self.stratum, np.arange(rows.stratum.max() + 2))
        self.count = self.n_listed = np.ones(len(self.ended))
        self.events = self.sum_events(rows.weight[self.ended])

        spans = self._row_spans(rows)
        self.curve = CensoringCurve(rows, failures_first) if rows.competing.any() else None
        tails = [] if self.curve is None else tail_spans(self.curve, rows, spans, self.times, self.edges)
        self.exposure = Exposure(parts=(spans, *tails), n_rows=len(rows))

    def _row_spans(self, rows: Rows) -> Spans:
        """The slots between each row's start and stop."""
        opens = stratum_openings(self.edges)
        high = search_strata(self.times, self.edges, rows.stratum, rows.stop, inclusive=True)
        if rows.has_entry:
            low = search_strata(self.times, self.edges, rows.stratum, rows.start, inclusive=True)
            opens = separate_runs(opens, low, high - 1)
        else:
            low = self.edges[rows.stratum]
        return Spans.of_whole_cells(np.arange(len(rows)), low, high, width=np.ones(len(self.times)), opens=opens)

    def edges_of(self, n_strata: int) -> Array:
        """The `edges`, with empty strata at the end if the last ones have no rows here."""
        return np.pad(self.edges, (0, n_strata + 1 - len(self.edges)), mode="edge")

    def sum_events(self, values: Array) -> Array:
        """Sum `values` (events, ...), in the order of `ended`, within slots."""
        if 2 * len(self.first) < len(self.slot) or len(self.first) == len(self.slot):
            return sum_runs(values, self.first)
        # With few ties, most slots only need a copy.
        total = values.take(self.first, axis=0)
        later = np.flatnonzero(self.slot[1:] == self.slot[:-1]) + 1
        np.add.at(total, self.slot[later], values[later])
        return total

    def by_event(self, values: Array) -> Array:
        """`values` (slots, ...) for each event, in the order of `ended`. With no ties, they are not copied."""
        return values if len(self.first) == len(self.slot) else values.take(self.slot, axis=0)

    def of_copies(self, rows: Rows) -> RiskSets:
        """The sets with each counted row listed once for each of its events, since Efron takes those out one by one."""
        if rows.count is None:
            return self
        repeats = rows.repeats[self.ended]
        sets = copy(self)
        sets.ended = np.repeat(self.ended, repeats)
        sets.slot = np.repeat(self.slot, repeats)
        sets.first = np.flatnonzero(np.diff(sets.slot, prepend=-1))
        sets.n_listed = np.repeat(repeats, repeats)
        sets.count = 1 / sets.n_listed
        return sets

    def n_tied(self) -> Array:
        """For each event, how many events its slot has."""
        return np.bincount(self.slot)[self.slot]

    def efron_fractions(self) -> Array:
        """`k / d` for the k-th of d tied events, from k = 0: the part of the tied rows that Efron takes to be gone."""
        place_in_slot = np.arange(len(self.ended)) - self.first[self.slot]
        return place_in_slot / self.n_tied()

    @property
    def tails(self) -> list[Exposure]:
        """For each censoring group, the exposure of rows kept on after a competing event."""
        return [Exposure(parts=(part,), n_rows=self.exposure.n_rows) for part in self.exposure.parts[1:]]

    @cached_property
    def survivors(self) -> Exposure:
        """The exposure with each event's row left out of its own slot."""
        spans, *tails = self.exposure.parts
        high = spans.high.copy()
        high[self.ended] -= 1
        return Exposure(parts=(spans._replace(high=high), *tails), n_rows=self.exposure.n_rows)

    def discounted(self, weight: Array, count: Array, presence: Array) -> RiskSets:
        """Risk sets in which each event counts `count`, and its row is only `presence` at risk in its own slot."""
        spans, *tails = self.survivors.parts
        own_slots = Spans.of_whole_cells(
            self.ended, low=self.slot, high=self.slot + 1, width=spans.width, opens=spans.opens, factor=presence
        )
        sets = copy(self)
        sets.count = count
        sets.events = self.sum_events(weight[self.ended] * count)
        sets.exposure = Exposure(parts=(spans.joined(own_slots), *tails), n_rows=self.exposure.n_rows)
        return sets

    def efron_cells(self) -> tuple[Exposure, Array]:
        """Efron's approximation as a cell for each event: its exposure and its share of the tied events' weight."""
        first_cell = np.append(self.first, len(self.ended))  # of each slot
        parts = []
        for part in self.exposure.parts:
            opens = np.zeros(len(self.ended) + 1, dtype=bool)
            opens[first_cell] = part.opens
            width = part.width[self.slot]
            parts.append(part._replace(low=first_cell[part.low], high=first_cell[part.high], width=width, opens=opens))

        # A last part, of negative widths, takes the rows of tied events gradually out of their own slot's cells.
        n_tied = self.n_tied()
        tied = np.flatnonzero(n_tied > 1)
        if len(tied):
            departures = Spans.of_whole_cells(
                row=self.ended[tied],
                low=first_cell[self.slot[tied]],
                high=first_cell[self.slot[tied] + 1],
                width=-self.efron_fractions(),
                opens=stratum_openings(first_cell),
                factor=self.count[tied],
            )
            parts.append(departures)
        return Exposure(parts=tuple(parts), n_rows=self.exposure.n_rows), self.events[self.slot] / n_tied


def tail_spans(curve: CensoringCurve, rows: Rows, spans: Spans, times: Array, edges: Array) -> list[Spans]:
    """For each censoring group, the spans over `times` of the rows that another cause ended.

    Such a row stays at risk from the end of its own span in `spans` to the end of its stratum, with Fine and Gray's
    weight `G(time) / G(exit)`; an episode only within its `tail`. `edges` says where the times of each stratum begin.
    """
    tails = []
    for group, own in enumerate(curve.competing_rows(rows)):
        low = spans.high[own]
        high = edges[rows.stratum[own] + 1]
        if rows.tail is not None:
            opening, high = (search_strata(times, edges, rows.stratum[own], end, True) for end in rows.tail[own].T)
            low = np.maximum(low, opening)
        width = curve.before(times, group)
        factor = 1 / curve.before(rows.stop[own], group)
        tails.append(Spans.of_whole_cells(own, low, high, width=width, opens=spans.opens, factor=factor))
    return tails
