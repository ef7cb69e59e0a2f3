"""The baselines of the Bayesian Cox model. Each module gives a PyMC recipe and a sampler."""

from typing import NamedTuple

from bayesgof.core.rows import Array


class Draws(NamedTuple):
    """Arrays of shape (chain, draw, ...); `beta` holds the inner coefficients."""

    beta: Array
    levels: Array
    extras: dict[str, Array]
    stats: dict[str, Array]
    sampler: str
