"""What a model must state in order to be written in PyMC, and the parts that several statements share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.core.spans import Exposure
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.priors import Distribution

# From any rows, and what is added to the log of their hazards, to their unweighted log-likelihoods in PyTensor.
RowLikelihood = Callable[[Rows, Any], Any]


class Free(NamedTuple):
    """A free variable. Its prior depends on no other, and the user's parameters follow from these deterministically.

    Attributes
    ----------
    coords
        The labels along each of its dimensions.
    draws
        Computes its posterior draws (draws, ...), with the chains end to end.
    apart
        Whether its posterior is independent of the others' and of their priors.
    """

    name: str
    prior: Distribution
    coords: dict[str, list[Any]]
    draws: Callable[[], Array]
    apart: bool = False


class Scope(NamedTuple):
    """Inside a PyMC model: the two libraries, the `free` variables by name, and the fitted rows' log hazard `offset`.

    `smooths` and `looked_up` give what any penalised terms add for some rows, as the methods of `Effects` do.
    """

    pm: Any
    pt: Any
    free: dict[str, Any]
    offset: Any
    smooths: Callable[[Rows], Any] = lambda rows: 0.0
    looked_up: Callable[[Rows], Any] = lambda rows: 0.0


class Block(NamedTuple):
    """Some free variables, and a function of a `Scope` that turns them into parameters."""

    variables: list[Free]
    declare: Callable[..., Any]


@dataclass(frozen=True)
class Statement:
    """A model for PyMC.

    Attributes
    ----------
    declare
        Declares each variable of the posterior as a `Deterministic`, and any `Potential`.
    no_prior_draws
        Why the priors of the `variables` alone are not the model's prior, if they are not.
    """

    variables: list[Free]
    declare: Callable[[Scope], RowLikelihood]
    no_prior_draws: str | None = None

    @property
    def coords(self) -> dict[str, list[Any]]:
        return {dim: labels for free in self.variables for dim, labels in free.coords.items()}


def vector_block(
    name: str,
    coords: dict[str, list[str]],
    prior_of: Callable[[Array], Distribution],
    chosen: Mapping[int, Any],
    draws: Callable[[], Array],
    to_user: tuple[Array, Array],
) -> Block:
    """A vector (draws, k) with independent priors, in which `prior_of` some places gives theirs.

    An entry with a `chosen` prior that only PyMC knows is a variable of its own, on the user's scale. That is `origin +
    unit * entry`, for `to_user` of `(origin, unit)`.
    """
    ((dim, labels),) = coords.items()
    origin, unit = to_user
    given = [j for j, prior in chosen.items() if isinstance(prior, Distribution)]
    others = np.setdiff1d(np.arange(len(labels)), np.array(given, dtype=int))

    def on_its_own(j: int) -> Free:
        own_name = f"{labels[j]}_as_given".replace("/", "_over_")  # a name in ArviZ can have no slash
        return Free(own_name, chosen[j], {}, lambda: origin[j] + unit[j] * draws()[:, j])

    singles = {j: on_its_own(j) for j in given}
    variables = list(singles.values())
    if len(others):
        own_coords = {f"other_{dim}": [labels[j] for j in others]} if given else coords
        variables.append(Free(name, prior_of(others), own_coords, lambda: draws()[:, others]))

    def declare(scope: Scope) -> Any:
        if not given:
            return scope.free.get(name)
        vector = scope.pt.zeros(len(labels))
        for j, free in singles.items():
            vector = vector[j].set((scope.free[free.name] - origin[j]) / unit[j])
        return vector[others].set(scope.free[name]) if len(others) else vector

    return Block(variables, declare)


def prior_among(priors: PriorSet, places: Array) -> Distribution:
    """The priors of some places of a vector."""
    own = PriorSet(*priors.array[:, places])
    if own.is_normal:
        return Distribution.of("Normal", mu=own.loc, sigma=own.scale)
    return Distribution.of("StudentT", nu=own.df, mu=own.loc, sigma=own.scale)


def integrated(pt: Any, exposure: Exposure, levels: Any, typical: Array) -> Any:
    """`Exposure.integrate` in PyTensor, for `levels` (cells,) of about the size of the `typical` ones."""
    total = pt.zeros(exposure.n_rows)
    padded = pt.concatenate([levels, pt.zeros(1)])
    for part in exposure.parts:
        # One running sum serves all runs of cells. Each run adds about one to it, so that none swamps another.
        run = np.cumsum(part.opens) - 1
        size = np.bincount(run, np.append(part.width * typical, 0.0))[run]
        size[size <= 0] = 1.0
        running = pt.concatenate([pt.zeros(1), pt.cumsum(levels * (part.width / size[:-1]))])
        whole_cells = (running[part.high] - running[part.low]) * size[part.low]
        ends = part.after * padded[part.high] - part.before * padded[part.low]
        total = total[part.row].inc(part.factor * (whole_cells + ends))
    return total
