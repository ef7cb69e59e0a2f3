"""A family with its options, in plain values. A `Family` holds lambdas, which can be neither pickled nor compared."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from bayesgof.models.parametric.cure import with_cure
from bayesgof.models.parametric.families import ADDITIVE_SILER, FAMILIES
from bayesgof.models.parametric.family import Family
from bayesgof.models.parametric.spline import Basis


class Form(NamedTuple):
    """The arguments of the call, and the `basis` that a spline took from the data."""

    name: str
    additive: bool = False
    scale: str = "hazard"
    has_cure: bool = False
    basis: Basis | None = None

    @property
    def family(self) -> Family:
        return _family(self)


@lru_cache(maxsize=64)
def _family(form: Form) -> Family:
    family = ADDITIVE_SILER if form.additive else FAMILIES[form.name]
    if family.with_knots:
        family = family.with_knots(form.scale, form.basis or Basis.line())
    return with_cure(family) if form.has_cure else family
