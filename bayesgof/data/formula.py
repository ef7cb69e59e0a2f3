"""Split an R-style survival formula into its response, terms, strata and offsets."""

from __future__ import annotations

import ast
import re

import formulaic
from formulaic.errors import FormulaicError

from bayesgof.data.expressions import NAME, NUMBER, STRING, Expression
from bayesgof.errors import FormulaError

_TOKEN = re.compile(rf"{STRING}|`[^`]+`|{NUMBER}|{NAME}\s*\(|{NAME}|\S")
_SHAPE = "a formula reads Surv(time, event) ~ terms or Surv(start, stop, event) ~ terms"


class SurvivalFormula:
    """The parts of a formula.

    Each variable or call on the right is an *atom*, known to formulaic only by a placeholder (`v0`, `v1`, ...).
    Formulaic does the algebra of terms and the coding of factors, and never sees the user's text.
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise FormulaError(f"the formula must be a string, not {type(text).__name__}; {_SHAPE}")
        self.text = text
        tilde = next((token for token, depth in _scan(text) if token.group() == "~" and not depth), None)
        if tilde is None:
            raise FormulaError(f"there is no ~ in {text!r}; {_SHAPE}")
        self.response = Expression(text[: tilde.start()])
        call = self.response.node
        if not isinstance(call, ast.Call) or self.response.function() != "Surv":
            raise FormulaError(f"the left side is {self.response.text!r}; {_SHAPE}")
        named = {keyword.arg: keyword.value for keyword in call.keywords}
        self.arguments = [*call.args, *(named.pop(key) for key in ("time", "time2", "event") if key in named)]
        if named or len(self.arguments) not in (2, 3):
            raise FormulaError(f"cannot use {self.response.text}; {_SHAPE}")
        self.atoms: dict[str, Expression] = {}
        self._read_terms(text[tilde.end() :])

    def _read_terms(self, right: str) -> None:
        try:
            parsed = formulaic.Formula(self._placeholders(right))
            terms = [tuple(factor.expr for factor in term.factors) for term in parsed]  # type: ignore[attr-defined]
        except (FormulaicError, SyntaxError, TypeError, AttributeError):
            raise FormulaError(f"cannot read the terms {right.strip()!r}; check operators and brackets") from None
        self.has_intercept = ("1",) in terms
        terms = [term for term in terms if term != ("1",)]
        if any(key not in self.atoms for term in terms for key in term):
            raise FormulaError(f"a number cannot be a term in {right.strip()!r}; wrap arithmetic in I(...)")
        self.atoms = {key: atom for key, atom in self.atoms.items() if any(key in term for term in terms)}
        kinds = {key: atom.function() for key, atom in self.atoms.items()}
        if "cluster" in kinds.values():
            raise FormulaError("cluster() is not a term here; pass the subject's column as subject=")
        if any(kinds[key] == "offset" for term in terms if len(term) > 1 for key in term):
            raise FormulaError("offset() cannot be part of an interaction")
        self.strata = [key for key, kind in kinds.items() if kind == "strata"]
        self.offsets = [key for key, kind in kinds.items() if kind == "offset"]
        self.terms = [term for term in terms if not set(term) <= {*self.strata, *self.offsets}]

    def _placeholders(self, right: str) -> str:
        pieces: list[str] = []
        opened: tuple[int, int] | None = None
        for match, depth in _scan(right):
            token = match.group()
            if opened is not None:
                if depth == opened[1] and token in ")}":
                    text = right[opened[0] : match.end()]
                    pieces.append(self._atom(f"I({text[1:-1]})" if text[0] == "{" else text))
                    opened = None
            elif token == "{" or (len(token) > 1 and token.endswith("(")):
                opened = match.start(), depth
            elif token.startswith("`") or re.fullmatch(NAME, token):
                pieces.append(self._atom(token))
            elif token in "+-*:/^()" or token.isdigit():
                pieces.append(token)
            else:
                hint = "list the terms" if token == "." else "wrap comparisons and arithmetic in I(...)"
                raise FormulaError(f"{token!r} cannot stand between terms in {right.strip()!r}; {hint}")
        if opened is not None or not pieces:
            raise FormulaError(f"the right side {right.strip()!r} is incomplete; write ~ 1 for no terms")
        return " ".join(pieces).replace("* *", "**")

    def _atom(self, text: str) -> str:
        atom = Expression(text)
        for key, known in self.atoms.items():
            if known.source(known.node) == atom.source(atom.node):
                return key
        self.atoms[f"v{len(self.atoms)}"] = atom
        return f"v{len(self.atoms) - 1}"

    def label(self, key: str) -> str:
        """An atom as the user wrote it, without backticks round a plain column."""
        atom = self.atoms[key]
        return atom.columns()[0] if isinstance(atom.node, ast.Name) else atom.text

    @property
    def strata_text(self) -> str:
        return " + ".join(sorted(self.label(key) for key in self.strata))

    @property
    def covariate_columns(self) -> list[str]:
        return list(dict.fromkeys(name for atom in self.atoms.values() for name in atom.columns()))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.response.columns(), *self.covariate_columns]))


def _scan(text: str) -> list[tuple[re.Match[str], int]]:
    """Tokens with their depth in brackets; a bracket has the depth of what surrounds it."""
    found, depth = [], 0
    for match in _TOKEN.finditer(text):
        token = match.group()
        depth -= token in ")}"
        found.append((match, depth))
        depth += token.endswith("(") or token == "{"
    return found
