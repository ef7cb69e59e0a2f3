"""How far a choice of baseline, likelihood or prior moves the coefficients from a yardstick."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.inference.newton import Optimum, invert

NOTICEABLE = 0.5  # standard errors; a shift this large takes a 95% interval's coverage down to 92%


class Pull(NamedTuple):
    """The coefficient that moves most, by how many standard errors, and its two values."""

    name: str
    size: float
    value: float
    yardstick: float

    @classmethod
    def between(cls, point: Array, yardstick: Optimum, to_user: Array, names: list[str]) -> Pull:
        """`to_user` takes the inner parameters of `point` and `yardstick` to the coefficients in `names`."""
        if not names:
            return cls("", 0.0, 0.0, 0.0)
        se = np.sqrt(((to_user @ invert(yardstick.information)) * to_user).sum(axis=1))
        ours, theirs = to_user @ point, to_user @ yardstick.x
        sizes = np.abs(ours - theirs) / se
        j = int(sizes.argmax())
        return cls(names[j], float(sizes[j]), float(ours[j]), float(theirs[j]))

    def cautions(self, cause: str, yardstick: str) -> list[str]:
        """A message if the pull is noticeable; `cause` ends in a verb."""
        if not self.size > NOTICEABLE:
            return []
        return [
            f"{cause} {self.name} by {self.size:.1f} standard errors, to about {self.value:.3g}; "
            f"{yardstick} gives about {self.yardstick:.3g}"
        ]
