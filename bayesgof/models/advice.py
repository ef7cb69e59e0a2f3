"""How to change a model that was written elsewhere, in its author's own terms."""

from typing import NamedTuple

DISTRIBUTIONS = {"weibull": "Weibull", "lognormal": "log-normal", "loglogistic": "log-logistic"}


class Rewrite(NamedTuple):
    """The `advice` in words. A library with formulas also gets the whole new `formula`, and a `call` of it."""

    advice: str
    formula: str | None = None
    call: str = ""


class Author:
    """Advice for a model that is written as code. Terms and variables are spelt as in our formulas."""

    @property
    def formula(self) -> str | None:
        """The model as its author wrote it, if that was a formula."""
        return None

    def adding(self, term: str, size: str) -> Rewrite:
        """`size` is that of its coefficients."""
        written = term.replace(":", " * ")
        written = f"({written[2:]}" if written.startswith("I(") else written
        return Rewrite(f"Add {written} to the linear predictor, with {size}.")

    def bending(self, variable: str) -> Rewrite:
        return Rewrite(f"Add a spline of {variable}, with about three coefficients, to the linear predictor.")

    def varying(self, variable: str) -> Rewrite:
        return Rewrite(
            f"Let the shape or the spread of the distribution depend on {variable}, "
            "or give it a coefficient for each period of time."
        )

    def grouping(self, column: str) -> Rewrite:
        return Rewrite(f"Add an effect for each group of {column}, with a normal prior whose scale is a parameter.")

    def distribution(self, family: str | None) -> Rewrite:
        """`family` is the best of the `DISTRIBUTIONS`, unless none is better than the model."""
        piecewise = "a piecewise-constant baseline with more intervals"
        if family is None:
            return Rewrite(f"Give the baseline more freedom, such as {piecewise}.")
        return Rewrite(f"Use a {DISTRIBUTIONS[family]} distribution of times, or {piecewise}.")

    def curing(self, share: float) -> Rewrite:
        return Rewrite(f"Add a parameter p for that share, about {share:.2f}, so that survival is p + (1 - p) * S(t).")
