"""The functions in which families are written, in NumPy and in PyTensor."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesgof.core.incomplete_gamma import outer_tail
from bayesgof.core.rows import Array


class Case(NamedTuple):
    """A `formula`, and `where` it holds. Elsewhere PyTensor evaluates it at `harmless` arguments, to keep gradients."""

    where: Any
    formula: Callable[..., Any]
    harmless: tuple[float, ...]


def _by_cases(arguments: Sequence[Array], *cases: Case) -> Array:
    """The cases do not overlap. Where none holds, the result is NaN."""
    shape = np.broadcast_shapes(*map(np.shape, arguments))
    result = np.full(shape, np.nan)
    for where, formula, _ in cases:
        if np.all(where):
            return np.broadcast_to(formula(*arguments), shape)
        if np.any(where):
            own = np.broadcast_to(where, shape)
            result[own] = formula(*(np.broadcast_to(argument, shape)[own] for argument in arguments))
    return result


def _weighted(weight: Array, formula: Callable[..., Any], t: Array, channels: list[Array]) -> Array:
    """`weight * formula(xp, t, *channels)`, which is evaluated only in the rows that have some weight."""
    kept = np.flatnonzero(weight)
    own = [channel if channel.shape[-1] < len(t) else channel.take(kept, axis=-1) for channel in channels]
    result = np.zeros(np.broadcast_shapes(*map(np.shape, channels)))
    result[..., kept] = weight[kept] * formula(NUMPY, t[kept], *own)
    return result


_SAME_NAMES = ("exp", "expm1", "log", "log1p", "sqrt", "logaddexp", "minimum", "maximum", "where")

NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in _SAME_NAMES},
    gammaln=special.gammaln,
    outer_gamma_tail=outer_tail,
    softplus=lambda x: np.logaddexp(0.0, x),
    log_ndtr=special.log_ndtr,
    exprel=special.exprel,
    by_cases=_by_cases,
    weighted=_weighted,
)


def symbolic(pt: Any) -> SimpleNamespace:
    """The functions of `NUMPY` in PyTensor."""

    def exprel(x: Any) -> Any:
        small = abs(x) < 1e-6
        safe = pt.switch(small, 1.0, x)
        return pt.switch(small, 1 + x / 2, pt.expm1(safe) / safe)

    def by_cases(arguments: Sequence[Any], *cases: Case) -> Any:
        result = np.nan
        for where, formula, harmless in cases:
            own = (pt.switch(where, argument, other) for argument, other in zip(arguments, harmless, strict=True))
            result = pt.switch(where, formula(*own), result)
        return result

    def outer_gamma_tail(shape: Any, x: Any, height: Any) -> Any:
        is_tiny = x < 1e-20
        return by_cases(
            (shape, x, height),
            Case(is_tiny, lambda shape, x, height: height / shape, (1.0, 1.0, 1.0)),
            Case(~is_tiny & (x < shape), lambda shape, x, height: pt.gammainc(shape, x), (1.0, 1.0, 1.0)),
            Case(~is_tiny & (x >= shape), lambda shape, x, height: pt.gammaincc(shape, x), (1.0, 2.0, 1.0)),
        )

    def log_ndtr(x: Any) -> Any:
        """PyMC 5's own has the square root of two in single precision."""
        return by_cases(
            (x / np.sqrt(2),),
            Case(x < -1, lambda z: pt.log(pt.erfcx(-z) / 2) - z**2, (-1.0,)),
            Case(x >= -1, lambda z: pt.log1p(-pt.erfc(z) / 2), (1.0,)),
        )

    xp: SimpleNamespace = SimpleNamespace(
        **{name: getattr(pt, name) for name in (*_SAME_NAMES, "gammaln", "softplus")},
        outer_gamma_tail=outer_gamma_tail,
        log_ndtr=log_ndtr,
        exprel=exprel,
        by_cases=by_cases,
        weighted=lambda weight, formula, t, channels: weight * formula(xp, t, *channels),
    )
    return xp
