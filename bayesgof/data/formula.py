"""Split an R-style survival formula into its response, terms, strata and offsets."""

from __future__ import annotations

import ast
import re

import formulaic
from formulaic.errors import FormulaicError

from bayesgof.data.expressions import Expression
from bayesgof.data.syntax import NAME, NUMBER, STRING
from bayesgof.errors import FormulaError

# A term is the keys of the atoms that it multiplies, such as ("v0", "v2").
Term = tuple[str, ...]

_INTERCEPT: Term = ("1",)
# A function's name and its opening bracket are one token.
_TOKEN = re.compile(rf"{STRING}|`[^`]+`|{NUMBER}|{NAME}\s*\(|{NAME}|\S")
_TERM_OPERATORS = frozenset("+-*:/^()")
_CLOSING_BRACKETS = frozenset(")}")
_USAGE = "a formula reads Surv(time, event) ~ terms or Surv(start, stop, event) ~ terms"


class SurvivalFormula:
    """The parts of a formula.

    Each variable or call on the right is an *atom*, known to formulaic only by a *key* (`v0`, `v1`, ...).
    Formulaic does the algebra of terms and the coding of factors, and never sees the user's text.

    Attributes
    ----------
    text : str
        The formula as it was written.
    response : Expression
        The left side, a call of `Surv`.
    arguments : list of ast.expr
        The arguments of that call: the time and the event, or the start, the stop and the event.
    atoms : dict
        The Expression of each atom in use, by key.
    terms : list of tuple
        The terms that have coefficients. For `age * log(bili)` they are `("v0",)`, `("v1",)` and `("v0", "v1")`.
    strata, offsets : list of str
        The keys of the atoms that call `strata` and `offset`.
    has_intercept : bool
        False after `- 1` or `+ 0`.
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise FormulaError(f"the formula must be a string, not {type(text).__name__}; {_USAGE}")
        self.text = text
        left, right = _split_sides(text)
        self.response = Expression(left)
        self.arguments = _surv_arguments(self.response)

        self.atoms: dict[str, Expression] = {}
        terms = self._expand_terms(right)
        self.has_intercept = _INTERCEPT in terms
        terms = [term for term in terms if term != _INTERCEPT]
        used_keys = {key for term in terms for key in term}
        if not used_keys.issubset(self.atoms):
            raise FormulaError(f"a number cannot be a term in {right.strip()!r}; wrap arithmetic in I(...)")
        # An atom that was subtracted, as in `a + b - b`, is forgotten.
        self.atoms = {key: atom for key, atom in self.atoms.items() if key in used_keys}

        if self._keys_calling("cluster"):
            raise FormulaError("cluster() is not a term here; pass the subject's column as subject=")
        self.strata = self._keys_calling("strata")
        self.offsets = self._keys_calling("offset")
        interacting_keys = {key for term in terms if len(term) > 1 for key in term}
        if interacting_keys.intersection(self.offsets):
            raise FormulaError("offset() cannot be part of an interaction")
        without_coefficients = {*self.strata, *self.offsets}
        self.terms = [term for term in terms if not without_coefficients.issuperset(term)]

    def label(self, key: str) -> str:
        """An atom as the user wrote it, without backticks round a plain column."""
        atom = self.atoms[key]
        return atom.columns()[0] if isinstance(atom.node, ast.Name) else atom.text

    @property
    def strata_text(self) -> str:
        """The `strata()` terms in alphabetical order, as they would be written in a formula."""
        return " + ".join(sorted(self.label(key) for key in self.strata))

    @property
    def covariate_columns(self) -> list[str]:
        """The data columns that the right side reads."""
        names = [name for atom in self.atoms.values() for name in atom.columns()]
        return list(dict.fromkeys(names))

    @property
    def columns(self) -> list[str]:
        """The data columns that either side reads."""
        names = [*self.response.columns(), *self.covariate_columns]
        return list(dict.fromkeys(names))

    def _keys_calling(self, function: str) -> list[str]:
        return [key for key, atom in self.atoms.items() if atom.function() == function]

    def _expand_terms(self, right: str) -> list[Term]:
        """Have formulaic multiply out the right side. Its atoms are recorded on the way."""
        try:
            parsed = formulaic.Formula(self._with_keys(right))
            return [tuple(factor.expr for factor in term.factors) for term in parsed]  # type: ignore[attr-defined]
        except (FormulaicError, SyntaxError, TypeError, AttributeError):
            raise FormulaError(f"cannot read the terms {right.strip()!r}; check operators and brackets") from None

    def _with_keys(self, right: str) -> str:
        """The right side with each atom replaced by its key: `age * log(bili)` becomes `v0 * v1`."""
        pieces: list[str] = []
        call_start: int | None = None  # where the call that is being passed over begins
        call_depth = 0
        for match, depth in _scan(right):
            token = match.group()
            if call_start is not None:
                if depth == call_depth and token in _CLOSING_BRACKETS:
                    pieces.append(self._key_for(right[call_start : match.end()]))
                    call_start = None
            elif token == "{" or (token.endswith("(") and token != "("):
                call_start = match.start()
                call_depth = depth
            elif token.startswith("`") or re.fullmatch(NAME, token):
                pieces.append(self._key_for(token))
            elif token in _TERM_OPERATORS or token.isdigit():
                pieces.append(token)
            else:
                hint = "list the terms" if token == "." else "wrap comparisons and arithmetic in I(...)"
                raise FormulaError(f"{token!r} cannot stand between terms in {right.strip()!r}; {hint}")
        if call_start is not None or not pieces:
            raise FormulaError(f"the right side {right.strip()!r} is incomplete; write ~ 1 for no terms")
        return " ".join(pieces).replace("* *", "**")

    def _key_for(self, text: str) -> str:
        """The key of an atom, which is recorded if it is new. Spellings that parse alike share a key."""
        if text.startswith("{"):  # formulaic's way to write I(...)
            text = f"I({text[1:-1]})"
        atom = Expression(text)
        for key, known in self.atoms.items():
            if known.source(known.node) == atom.source(atom.node):
                return key
        key = f"v{len(self.atoms)}"
        self.atoms[key] = atom
        return key


def _split_sides(text: str) -> tuple[str, str]:
    """The text before and after the first `~` outside all brackets."""
    for match, depth in _scan(text):
        if match.group() == "~" and depth == 0:
            return text[: match.start()], text[match.end() :]
    raise FormulaError(f"there is no ~ in {text!r}; {_USAGE}")


def _surv_arguments(response: Expression) -> list[ast.expr]:
    """The arguments of `Surv` in their usual order. They may be given by the names that R has for them."""
    call = response.node
    if not isinstance(call, ast.Call) or response.function() != "Surv":
        raise FormulaError(f"the left side is {response.text!r}; {_USAGE}")
    arguments = list(call.args)
    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    for name in ("time", "time2", "event"):
        if name in keywords:
            arguments.append(keywords.pop(name))
    if keywords or len(arguments) not in (2, 3):
        raise FormulaError(f"cannot use {response.text}; {_USAGE}")
    return arguments


def _scan(text: str) -> list[tuple[re.Match[str], int]]:
    """The tokens, each with its depth in brackets. A bracket has the depth of what surrounds it."""
    tokens = []
    depth = 0
    for match in _TOKEN.finditer(text):
        token = match.group()
        if token in _CLOSING_BRACKETS:
            depth -= 1
        tokens.append((match, depth))
        if token.endswith("(") or token == "{":
            depth += 1
    return tokens
