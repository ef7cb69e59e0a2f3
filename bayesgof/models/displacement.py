"""How far a choice of baseline, likelihood or prior moves the coefficients from a reference fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.inference.newton import Optimum, invert

NOTICEABLE = 0.5  # standard errors; a shift this large takes a 95% interval's coverage down to 92%


class Displacement(NamedTuple):
    """The coefficient that moves most, by how many standard errors, and its two values."""

    name: str
    size: float
    value: float
    reference: float

    @classmethod
    def between(cls, point: Array, reference: Optimum, to_user: Array, names: list[str]) -> Displacement:
        """`to_user` takes the inner parameters of `point` and `reference` to the coefficients in `names`."""
        if not names:
            return cls(name="", size=0.0, value=0.0, reference=0.0)
        variance = ((to_user @ invert(reference.information)) * to_user).sum(axis=1)
        values = to_user @ point
        references = to_user @ reference.x
        sizes = np.abs(values - references) / np.sqrt(variance)
        j = int(sizes.argmax())
        return cls(name=names[j], size=float(sizes[j]), value=float(values[j]), reference=float(references[j]))

    def cautions(self, cause: str, reference: str) -> list[str]:
        """A message if the displacement is noticeable; `cause` ends in a verb."""
        if not self.size > NOTICEABLE:
            return []
        return [
            f"{cause} {self.name} by {self.size:.1f} standard errors, to about {self.value:.3g}; "
            f"{reference} gives about {self.reference:.3g}"
        ]
