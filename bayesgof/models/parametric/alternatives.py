"""The changes to a parametric call that might mend its distribution, or an effect that changes over time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from bayesgof.data import rewriting
from bayesgof.models.parametric.families import FAMILIES
from bayesgof.models.parametric.spline import DEFAULT_KNOTS, MOST_KNOTS, SCALES
from bayesgof.models.spec import Alternative

if TYPE_CHECKING:
    from bayesgof.models.parametric.spec import ParametricSpec

_OF_THE_UNCURED = ("weibull", "lognormal", "loglogistic")  # with a more flexible family, a share is barely identified
_MORE_KNOTS = (1, 2, 4)


def other_distributions(spec: ParametricSpec) -> Iterator[Alternative]:
    """Each other family, other splines, and a cured share."""
    for name, family in FAMILIES.items():
        if family.with_knots:
            yield from _splines(spec, name)
        elif name != spec.family or spec.additive:
            yield Alternative(spec.formula, _new(spec, family=name, additive=False))
    if not spec.cure:
        for name in dict.fromkeys([spec.family, *_OF_THE_UNCURED]):
            yield Alternative(spec.formula, _new(spec, family=name, cure=True))


def _splines(spec: ParametricSpec, name: str) -> Iterator[Alternative]:
    """On each scale, a few knots; or if the model is a spline, as many as it has, and more."""
    counts = [1, DEFAULT_KNOTS]
    if spec.family == name:
        own = len(spec.knots) if isinstance(spec.knots, list) else DEFAULT_KNOTS if spec.knots is None else spec.knots
        counts = [own + more for more in (0, *_MORE_KNOTS) if own + more <= MOST_KNOTS]
    for scale in SCALES:
        for count in counts:
            options = _new(spec, family=name, scale=scale) | {"knots": count}
            if spec.family != name or scale != spec.scale or count > counts[0]:
                yield Alternative(spec.formula, options)


def _new(spec: ParametricSpec, **options: Any) -> dict[str, Any]:
    """Those of some options that a change of the call would have to name."""
    changed = spec.changed({"family": options["family"]})
    return {
        name: value for name, value in options.items() if value != getattr(spec if name == "family" else changed, name)
    }


def wider(spec: ParametricSpec) -> dict[str, dict[str, Any]]:
    """A family that holds the model's, and a cured share."""
    options = {"family": FAMILIES[spec.family].within, "cure": None if spec.cure or spec.additive else {"cure": True}}
    return {name: own for name, own in options.items() if own}


def with_shape(spec: ParametricSpec, term: str) -> dict[str, Any] | None:
    return {"shape": _with(spec.shape, term)} if FAMILIES[spec.family].takes_shape_terms else None


def ways_to_vary(spec: ParametricSpec, term: str) -> Iterator[Alternative]:
    """A `term` on the shape, on any cured share, and in `tv()` on a spline."""
    family = FAMILIES[spec.family]
    shaped = with_shape(spec, term) or {"family": "weibull", "shape": f"~ {term}"}
    words = f"Let the shape of the distribution depend on {term}"
    yield Alternative(spec.formula, shaped, words)
    if spec.cure:
        yield Alternative(spec.formula, {"cure": _with(spec.cure, term)}, f"Let the cured share depend on {term}")

    varying = rewriting.in_place_of(spec.formula, term, f"tv({term})")
    to_spline = {} if family.with_knots else {"family": "spline"}
    yield Alternative(varying, to_spline, f"Let the effect change, by tv({term}) on a spline")


def _with(terms: str | bool | None, term: str) -> str:
    return f"{terms.strip()} + {term}" if isinstance(terms, str) and terms.strip("~ ") != "1" else f"~ {term}"
