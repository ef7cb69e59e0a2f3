"""What the report needs to know of a check."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from bayesgof.report.battery import Battery

CHECKS: dict[str, Check] = {}
WHOLE_MODEL = "all"  # the term of a test that is about no term


class Outcome(NamedTuple):
    """One test of a check: its own p-value, and that p-value adjusted for the check's other tests."""

    term: str
    pvalue: float
    within_check: float


@dataclass(frozen=True, eq=False)
class Kind:
    """A kind of fault.

    Attributes
    ----------
    name
        As the table of findings shows it.
    rank
        Findings of lower rank are taken for the causes of those of higher rank.
    as_cause
        How a side effect's advice names such a fault, from its `{term}`.
    of_term
        Whether it is a fault of one term in the model. Once a term has one, its others are listed on weaker evidence.
    """

    name: str
    rank: int
    as_cause: str = "{term}"
    of_term: bool = False


class Fault(NamedTuple):
    """Failed tests of the same fault make one finding."""

    kind: Kind
    term: str


@dataclass(frozen=True, kw_only=True)
class Words:
    """A finding as its check tells it. `strength` ranks it among those of its rank, as a normal deviate would."""

    message: str
    advice: str
    plot: Callable[..., Any]
    size: str = ""
    strength: float = 0.0


class Check(ABC):
    """When a check applies, how it runs, and how its findings are told. Defining a subclass with a `name` adds it.

    Attributes
    ----------
    name, title
        In the table of tests, and in a finding's evidence.
    kind
        Of its findings.
    share
        Its part of the false-alarm rate, relative to those of the other checks that run. Most goes to checks that name
        a cause. Tests of one fault are strongly correlated, so its share is best spent mostly on one of them.
    order
        Checks run in this order, so a later one can read an earlier one's result.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    kind: ClassVar[Kind]
    share: ClassVar[float]
    order: ClassVar[int]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            CHECKS[cls.name] = cls()

    def applies(self, battery: Battery) -> bool:
        return True

    @abstractmethod
    def run(self, battery: Battery) -> list[Outcome]:
        """Its tests. `battery.run` keeps a result for the report, or the reason why there is none."""

    def fault(self, battery: Battery, term: str) -> Fault:
        """What a failed test of this term shows."""
        return Fault(self.kind, term)

    @abstractmethod
    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        """The finding for the term of a `fault`. `failed` names the checks that show it; this one does most clearly."""
