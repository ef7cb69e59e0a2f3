"""A model for each transition, beside the histories that they were fitted to."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.data.histories import TIME_ENTERED, Histories, Move
from bayesgof.errors import BayesgofError, BayesgofWarning, unwarned, warn
from bayesgof.inference.running import stream
from bayesgof.models.fitting import fit_some_rows
from bayesgof.models.model import Model

_JACKKNIFE_GROUPS = 50


class Transition(NamedTuple):
    """Its `model`, and the `places` of that model's rows among those of the histories."""

    model: Model
    places: Array

    def refitted(self, model: Model) -> Transition:
        """With another model of these rows, or of some of them."""
        return Transition(model, self.places[self.model.table.frame.index.get_indexer(model.table.frame.index)])


@dataclass(frozen=True, eq=False)
class MultiStateModel:
    """`formula` and `seed` are those of the call, and `reading` holds its arguments that say how to read the data."""

    formula: str
    seed: int
    reading: dict[str, Any]
    histories: Histories
    transitions: dict[Move, Transition]

    @property
    def models(self) -> dict[Move, Model]:
        return {move: transition.model for move, transition in self.transitions.items()}

    @property
    def covariate_columns(self) -> list[str]:
        """The columns that a prediction needs."""
        names = (name for model in self.models.values() for name in model.table.parsed.covariate_columns)
        return [name for name in dict.fromkeys(names) if name != TIME_ENTERED]

    def with_models(self, models: dict[Move, Model]) -> MultiStateModel:
        """With other models of the same rows for some transitions."""
        changed = {move: self.transitions[move].refitted(model) for move, model in models.items()}
        return replace(self, transitions=self.transitions | changed)

    def without(self, is_left_out: Array, refit: Callable[[Model, Array], Model]) -> dict[Move, Model]:
        """Each transition, made again by `refit` from the places of those of its rows that are not left out."""
        models = {}
        for move, (model, places) in self.transitions.items():
            with about(self.histories, move), unwarned():
                models[move] = refit(model, np.flatnonzero(~is_left_out[places]))
        return models

    @cached_property
    def jackknife(self) -> list[dict[Move, Model]]:
        """If the transitions' errors may be correlated, their maxima without each of some groups of clusters.

        A true model's are not. But robust ones are, if those prone to one transition are prone to another.
        """
        if len(self.transitions) < 2 or not any(model.estimate.robust for model in self.models.values()):
            return []
        rows = self.histories.rows
        n_groups = min(_JACKKNIFE_GROUPS, rows.n_clusters)
        group = (stream(0, "jackknife").permutation(rows.n_clusters) % n_groups)[rows.cluster]
        refits = []
        for number in range(n_groups):
            with suppress(BayesgofError):  # as when a rare level goes with the group
                refits.append(self.without(group == number, _maximum))
        return refits


def _maximum(model: Model, kept: Array) -> Model:
    spec = model.spec_of_maximum()
    assert spec is not None
    return fit_some_rows(spec, model.table.frame, kept)


@contextmanager
def about(histories: Histories, move: Move) -> Iterator[None]:
    """Our errors and warnings within this block begin with the transition's name."""
    label = histories.label(move)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BayesgofWarning)
            yield
    except BayesgofError as error:
        raise type(error)(f"{label}: {error}") from None
    for one in caught:
        if issubclass(one.category, BayesgofWarning):
            warn(f"{label}: {one.message}", one.category)
        else:
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
