"""Split an R-style survival formula into its response, terms, strata, offsets and groups."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from copy import copy
from functools import lru_cache

import formulaic
from formulaic.errors import FormulaicError

from bayesgof.data import specials
from bayesgof.data.expansion import require_expandable
from bayesgof.data.expressions import Expression
from bayesgof.data.functions import SPECIALS
from bayesgof.data.syntax import NAME, NUMBER, STRING
from bayesgof.errors import FormulaError

# A term is the keys of the atoms that it multiplies, such as ("v0", "v2").
Term = tuple[str, ...]

_INTERCEPT: Term = ("1",)
# A function's name and its opening bracket are one token.
_TOKEN = re.compile(rf"{STRING}|`[^`]+`|{NUMBER}|{NAME}\s*\(|{NAME}|\S")
_TERM_OPERATORS = frozenset("+-*:/^()")
_CLOSING_BRACKETS = frozenset(")}")
_FRAILTY = "frailty"  # `(1 | g)` is read as a call of this name, which users cannot write
_USAGE = (
    "a formula reads Surv(time, event) ~ terms, Surv(start, stop, event) ~ terms, "
    'or Surv(lower, upper, type="interval2") ~ terms'
)
_N_ARGUMENTS = {"right": 2, "left": 2, "interval": 3, "interval2": 2}  # of each type of censoring, but for an entry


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
        The arguments of that call: any start; and then the time and the event, or those that `censoring` takes.
    censoring : str
        R's `type`: "right", "left", "interval" or "interval2".
    atoms : dict
        The Expression of each atom in use, by key.
    terms : list of tuple
        The terms that have coefficients. For `age * log(bili)` they are `("v0",)`, `("v1",)` and `("v0", "v1")`.
    strata, offsets : list of str
        The keys of the atoms that call `strata` and `offset`.
    has_intercept : bool
        False after `- 1` or `+ 0`.
    varying : dict
        For the key of each variable in `tv()`, its cuts or None. The variable is also among the `terms`.
    smooth : dict
        For the key of each variable in `s()`, its `df` or None. The variable is also among the `terms`.
    cluster, frailty : str or None
        The column in `cluster(g)`, and that in `(1 | g)`.
    also_read : list of str
        The columns that the model's other arguments make covariates.
    """

    def __init__(self, text: str, also_read: Sequence[str] = ()) -> None:
        if not isinstance(text, str):
            raise FormulaError(f"the formula must be a string, not {type(text).__name__}; {_USAGE}")
        self.text = text
        self.also_read = list(also_read)
        left, right = split_sides(text)
        self.response = Expression(left)
        self.censoring, self.arguments = _surv_arguments(self.response)

        self.atoms: dict[str, Expression] = {}
        self._keys: dict[str, str] = {}  # by an atom's standard spelling
        terms = self._expand_terms(right)
        self.has_intercept = _INTERCEPT in terms
        terms = [term for term in terms if term != _INTERCEPT]
        used_keys = {key for term in terms for key in term}
        if not used_keys.issubset(self.atoms):
            raise FormulaError(f"a number cannot be a term in {right.strip()!r}; wrap arithmetic in I(...)")

        self.varying: dict[str, tuple[float, ...] | None] = {}
        self.smooth: dict[str, int | None] = {}
        self.cluster: str | None = None
        self.frailty: str | None = None
        terms = self._without_specials(terms)
        # An atom that was subtracted, as in `a + b - b`, is forgotten.
        used_keys = {key for term in terms for key in term}
        self.atoms = {key: atom for key, atom in self.atoms.items() if key in used_keys}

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
    def entry(self) -> ast.expr | None:
        """The time of entry, if it is given."""
        return self.arguments[0] if len(self.arguments) > _N_ARGUMENTS[self.censoring] else None

    @property
    def exit_arguments(self) -> list[ast.expr]:
        """Those that say how follow-up ended."""
        return self.arguments[-_N_ARGUMENTS[self.censoring] :]

    def with_status(self, status: str) -> str:
        """The text of a left side that is censored on one side, with another `status`."""
        *entry, time = map(self.response.source, self.arguments[:-1])
        options = [f"entry={name}" for name in entry]
        if self.censoring != "right":
            return f"Surv({', '.join([time, status, f'type={self.censoring!r}', *options])})"
        return f"Surv({', '.join([*entry, time, status])})"

    @property
    def strata_text(self) -> str:
        """The `strata()` terms in alphabetical order, as they would be written in a formula."""
        return " + ".join(sorted(self.label(key) for key in self.strata))

    @property
    def covariate_columns(self) -> list[str]:
        """The data columns that the right side reads, and any others that the hazard depends on."""
        names = [name for atom in self.atoms.values() for name in atom.columns()]
        return list(dict.fromkeys([*names, *self.also_read]))

    @property
    def grouping_columns(self) -> list[str]:
        """The columns of any clusters and frailty, which predictions can do without."""
        return [name for name in (self.cluster, self.frailty) if name is not None]

    @property
    def columns(self) -> list[str]:
        """The data columns that either side reads."""
        names = [*self.response.columns(), *self.covariate_columns, *self.grouping_columns]
        return list(dict.fromkeys(names))

    def clustered_by(self, column: str | None) -> SurvivalFormula:
        """A copy with no frailty, and with these clusters or none."""
        other = copy(self)
        other.cluster = column
        other.frailty = None
        return other

    def _without_specials(self, terms: list[Term]) -> list[Term]:
        """Record what `tv`, `s`, `cluster` and `(1 | g)` say. The first two leave their variable as a plain term."""
        plain: list[Term] = []
        for term in terms:
            special = [self.atoms[key] for key in term if self.atoms[key].function() in (*SPECIALS, _FRAILTY)]
            if not special:
                plain.append(term)
            elif len(term) > 1:
                raise FormulaError(
                    f"{_as_written(special[0])} cannot be part of an interaction; let it stand as a term of its own, "
                    "beside any interaction of plain columns"
                )
            elif special[0].function() in ("tv", "s"):
                plain.append((self._record_shape(special[0]),))
            else:
                self._record_groups(special[0])
        return list(dict.fromkeys(plain))

    def _record_shape(self, atom: Expression) -> str:
        """Record a call of `tv` or `s`, and return the key of its variable."""
        key = self._key_for(specials.variable_of(atom))
        if key in (self.varying if atom.function() == "tv" else self.smooth):
            raise FormulaError(f"{self.label(key)} is in {atom.function()}() twice; keep one")
        if atom.function() == "tv":
            self.varying[key] = specials.cuts_of(atom)
        else:
            self.smooth[key] = specials.df_of(atom)
        return key

    def _record_groups(self, atom: Expression) -> None:
        if self.grouping_columns:
            raise FormulaError(
                "a formula takes one cluster(g) or one (1 | g), since each allows for the dependence within groups; "
                "for nested groups use cluster() with the larger ones"
            )
        column = specials.grouping_column(atom, _as_written(atom))
        if atom.function() == "cluster":
            self.cluster = column
        else:
            self.frailty = column

    def _keys_calling(self, function: str) -> list[str]:
        return [key for key, atom in self.atoms.items() if atom.function() == function]

    def _expand_terms(self, right: str) -> list[Term]:
        """Have formulaic multiply out the right side. Its atoms are recorded on the way."""
        try:
            return list(_multiplied_out(self._with_keys(right)))
        except (FormulaicError, SyntaxError, TypeError, AttributeError):
            raise FormulaError(f"cannot read the terms {right.strip()!r}; check operators and brackets") from None

    def _with_keys(self, right: str) -> str:
        """The right side with each atom replaced by its key: `age * log(bili)` becomes `v0 * v1`."""
        pieces: list[str] = []
        call_start: int | None = None  # where the call that is being passed over begins
        call_depth = 0
        tokens = scan(right)
        random_effects = _random_effects(tokens)
        for match, depth in tokens:
            token = match.group()
            if call_start is not None:
                if depth == call_depth and token in _CLOSING_BRACKETS:
                    pieces.append(self._key_for_call(right[call_start : match.end()]))
                    call_start = None
            elif token == "{" or (token.endswith("(") and token != "(") or match.start() in random_effects:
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

    def _key_for_call(self, text: str) -> str:
        if text.startswith("("):
            return self._key_for(_as_frailty_call(text))
        if text.startswith("{"):  # formulaic's way to write I(...)
            text = f"I({text[1:-1]})"
        specials.refuse_other_spellings(Expression(text))
        return self._key_for(text)

    def _key_for(self, text: str) -> str:
        """The key of an atom, which is recorded if it is new. Spellings that parse alike share a key."""
        atom = Expression(text)
        key = self._keys.setdefault(atom.source(atom.node), f"v{len(self._keys)}")
        self.atoms.setdefault(key, atom)
        return key


@lru_cache(maxsize=64)
def _multiplied_out(keyed: str) -> tuple[Term, ...]:
    """The terms of a right side that is written in keys. Formulas that differ only in their atoms share this work."""
    require_expandable(keyed)
    parsed = formulaic.Formula(keyed)
    return tuple(tuple(factor.expr for factor in term.factors) for term in parsed)  # type: ignore[attr-defined]


def _random_effects(tokens: list[tuple[re.Match[str], int]]) -> set[int]:
    """Where the brackets open that hold a bar, as those of `(1 | g)` do."""
    openings: dict[int, int] = {}  # by depth
    found = set()
    for match, depth in tokens:
        if match.group().endswith(("(", "{")):
            openings[depth] = match.start()
        elif match.group() == "|" and depth - 1 in openings:
            found.add(openings[depth - 1])
    return found


def _as_frailty_call(text: str) -> str:
    effect, _, groups = text[1:-1].partition("|")
    if effect.strip() != "1":
        raise FormulaError(
            f"{text} is not supported: a group can have a frailty, written (1 | g), but no slope of its own; "
            "for a logical 'or', write I(a | b)"
        )
    if not re.fullmatch(rf"`[^`]+`|{NAME}|{NAME}\(.*\)", groups.strip()):
        raise FormulaError(f"{text} takes the name of one column; to cross or nest groups, make a column of them")
    return f"{_FRAILTY}({groups.strip()})"


def _as_written(atom: Expression) -> str:
    if atom.function() != _FRAILTY:
        return atom.text
    return "(1 | " + atom.text.removeprefix(f"{_FRAILTY}(")


def split_sides(text: str) -> tuple[str, str]:
    """The text before and after the first `~` outside all brackets."""
    for match, depth in scan(text):
        if match.group() == "~" and depth == 0:
            return text[: match.start()], text[match.end() :]
    raise FormulaError(f"there is no ~ in {text!r}; {_USAGE}")


def _surv_arguments(response: Expression) -> tuple[str, list[ast.expr]]:
    """The type of censoring, and the arguments of `Surv` in their usual order. They may be given by R's names."""
    call = response.node
    if not isinstance(call, ast.Call) or response.function() != "Surv":
        raise FormulaError(f"the left side is {response.text!r}; {_USAGE}")

    arguments = list(call.args)
    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    censoring = _type_of_censoring(response, keywords.pop("type")) if "type" in keywords else "right"
    arguments += [keywords.pop(name) for name in ("time", "time2", "event") if name in keywords]
    entry = [keywords.pop("entry")] if "entry" in keywords else []

    has_start = censoring == "right" and not entry and len(arguments) == 3
    if keywords or len(arguments) != _N_ARGUMENTS[censoring] + has_start:
        raise FormulaError(f"cannot use {response.text}; {_USAGE}, in which entry= gives any time of entry")
    return censoring, [*entry, *arguments]


def _type_of_censoring(response: Expression, node: ast.expr) -> str:
    """R's "counting" says no more than the number of arguments does."""
    kind = node.value if isinstance(node, ast.Constant) else None
    if kind in (*_N_ARGUMENTS, "counting"):
        return "right" if kind == "counting" else str(kind)

    advice = f"the types are {', '.join(map(repr, _N_ARGUMENTS))}"
    if kind == "mstate":
        advice = "leave it out, and use fit_multistate"
    raise FormulaError(f"type={response.source(node)} is not supported in {response.text}: {advice}")


def scan(text: str) -> list[tuple[re.Match[str], int]]:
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
