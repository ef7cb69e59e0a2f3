"""Parse an expression written as in R into a Python syntax tree, and turn parts of the tree back into text.

R's operators are respelled for Python's parser. Every name of a column or function is replaced by an alias (`_0`,
`_1`, ...), because names such as `ph.ecog` and those in backticks are not Python names.
"""

import ast
import re
from functools import cached_property

from bayesgof.errors import FormulaError

STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
NAME = r"[^\W\d][\w.]*"
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"{STRING}|`[^`]+`|{NUMBER}|{NAME}|%in%|%%|&&|\|\||!=|\S")
_PYTHON_SPELLING = {
    **{word: word for word in ("and", "or", "not", "in", "True", "False")},
    "TRUE": "True",
    "FALSE": "False",
    "^": "**",
    "%%": "%",
    "%in%": " in ",
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "!": " not ",
    "~": " not ",
}


class ParsedExpression:
    """An expression's `text` and the root `node` of its syntax tree."""

    def __init__(self, text: str) -> None:
        self.text = text.strip()
        self._names: list[str] = []  # the alias `_i` stands for entry i
        python_text = _TOKEN.sub(self._python_token, self.text).strip()
        try:
            self.node: ast.expr = ast.parse(python_text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            hint = "put `backticks` round names with spaces, and write == for equality"
            raise FormulaError(f"cannot read the expression {self.text!r}; {hint}") from None

    def function(self, node: ast.AST | None = None) -> str | None:
        """The name of the function that `node` (by default the whole expression) calls, if it is a call."""
        node = node or self.node
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            return self._name(node.func)
        return None

    def columns(self, node: ast.AST | None = None) -> list[str]:
        """The columns that `node` (by default the whole expression) reads, each named once."""
        return list(self._all_columns) if node is None else self._columns_in(node)

    @cached_property
    def _all_columns(self) -> list[str]:
        return self._columns_in(self.node)

    def _columns_in(self, node: ast.AST) -> list[str]:
        parts = list(ast.walk(node))
        functions = {part.func for part in parts if isinstance(part, ast.Call)}
        names = [self._name(part) for part in parts if isinstance(part, ast.Name) and part not in functions]
        return list(dict.fromkeys(names))

    def source(self, node: ast.AST) -> str:
        """A part of the expression as text that could be typed again."""
        return self._unaliased(ast.unparse(node))

    def _unaliased(self, python_text: str) -> str:
        """The text with each alias replaced by its name."""

        def restore_name(match: re.Match[str]) -> str:
            if match["alias"] is None:
                return match.group()
            return quote(self._names[int(match["alias"])])

        # Strings are matched too, so that what looks like an alias inside one is left alone.
        return re.sub(rf"{STRING}|\b_(?P<alias>\d+)\b", restore_name, python_text)

    def call_arguments(self, most: int) -> list[ast.expr]:
        """The positional arguments of an expression that is a call. There must be from one to `most` of them."""
        assert isinstance(self.node, ast.Call)
        if not 1 <= len(self.node.args) <= most:
            raise FormulaError(f"{self.text} has the wrong number of arguments")
        return self.node.args

    def call_options(self, second: str, allowed: tuple[str, ...]) -> dict[str, ast.expr]:
        """The keyword arguments of an expression that is a call. A second positional argument is named `second`."""
        assert isinstance(self.node, ast.Call)
        options = {self._unaliased(str(keyword.arg)): keyword.value for keyword in self.node.keywords}
        if len(self.node.args) > 1:
            options[second] = self.node.args[1]
        for name in options:
            if name not in allowed:
                raise FormulaError(f"{self.text} does not take {name}=; it takes {', '.join(allowed)}")
        return options

    def _python_token(self, match: re.Match[str]) -> str:
        """What Python's parser is given in place of one token."""
        token = match.group()
        if token in _PYTHON_SPELLING:
            return _PYTHON_SPELLING[token]
        if token.startswith("`"):
            return self._alias(token[1:-1])
        if not re.fullmatch(NAME, token):
            return token

        following = match.string[match.end() :].lstrip()
        if (token, following[:1]) in (("is.na", "("), ("na.rm", "=")):
            raise FormulaError(
                f"{token} cannot be used in {self.text}, since a formula sees only complete rows; "
                "make a column first, with pandas' notna(), fillna() or min(axis=1)"
            )
        if re.match("=(?!=)", following):  # the name of a keyword argument, which in R may have a dot
            return self._alias(token) if "." in token else token
        if not following.startswith("("):  # a column
            return self._alias(token)
        if token.endswith(".isin"):  # pandas' method, called on a column
            return self._alias(token.removesuffix(".isin")) + ".isin"
        return self._alias(token.removeprefix("np."))

    def _alias(self, name: str) -> str:
        """A new alias for the name of a column or function."""
        self._names.append(name)
        return f"_{len(self._names) - 1}"

    def _name(self, node: ast.Name) -> str:
        """The name for which an alias stands."""
        if not re.fullmatch(r"_\d+", node.id):
            raise FormulaError(f"cannot read the expression {self.text!r}")
        return self._names[int(node.id[1:])]


def quote(name: str) -> str:
    """A column name as it must be written in a formula."""
    return name if re.fullmatch(NAME, name) else f"`{name}`"
