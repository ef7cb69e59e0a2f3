"""What the report needs to know of a check."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from bayesgof.core.rows import Array
from bayesgof.models.advice import Author, Rewrite
from bayesgof.report.battery import Battery
from bayesgof.report.remedies import Change

CHECKS: dict[str, Check] = {}
WHOLE_MODEL = "all"  # the term of a test that is about no term


class TermTest(NamedTuple):
    """A check's test of one term.

    Attributes
    ----------
    pvalue, n_statistics
        The least of the p-values of so many statistics.
    n_resamples
        If the p-value is from resamples, their number. `Battery.n_resamples` raises it when that is too few.
    simulated
        The statistics (joint resamples, statistics) under the multipliers that the tests of the terms share.
    """

    term: str
    pvalue: float
    n_statistics: int = 1
    n_resamples: int | None = None
    simulated: Array | None = None


@dataclass(frozen=True, eq=False)
class Kind:
    """A kind of fault.

    Attributes
    ----------
    name
        As the table of findings shows it.
    rank
        Findings of lower rank are taken for the causes of those of higher rank. Within a rank, gains decide.
    as_cause
        How a side effect's advice names such a fault, from its `{term}`.
    of_term
        Whether it is a fault of one term in the model. Once a term has one, its others are listed on weaker evidence.
    in_time
        Whether it is a fault in how the hazard changes over time, which another parametric family may mend.
    waits_for
        The name of the kind whose faults can pass for these, and which `repair` therefore mends first.
    """

    name: str
    rank: int
    as_cause: str = "{term}"
    of_term: bool = False
    in_time: bool = False
    waits_for: str | None = None


class Fault(NamedTuple):
    """Failed tests of the same fault make one finding."""

    kind: Kind
    term: str


@dataclass(frozen=True, kw_only=True)
class Words:
    """A finding as its check tells it.

    Attributes
    ----------
    changes
        What might mend it. The best of them gives its own advice and size, in place of `advice` and `size`.
    rewrite
        The same for a model that cannot be refitted here, in its author's terms.
    gain
        How far AIC would fall under the best explanation of this kind. Findings are ranked by it.
    shares
        The part of that evidence from each row of the battery's residuals, which points to influential subjects.
    columns
        The data columns that it is about, if they are not those of its term.
    """

    message: str
    advice: str
    plot: Callable[..., Any]
    size: str = ""
    changes: Sequence[Change] = ()
    rewrite: Callable[[Author], Rewrite] | None = None
    gain: float = -math.inf
    shares: Array | None = None
    columns: set[str] | None = None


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
        a cause. Tests that move together and share their multipliers use up less than the sum of their shares.
    gives_way_to
        The name of a sharper check of the same fault. Where that one runs, this one has half its share.
    has_remedies
        Whether it can find a fault that a change would mend, and that no other check sees better.
    order
        Checks run in this order, so a later one can read an earlier one's result.
    wanted_hits, cost
        To decide a close call, it is resampled until so many resamples are expected beyond its critical value. The
        higher the relative cost of a resample, the sooner that is given up.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    kind: ClassVar[Kind]
    share: ClassVar[float]
    order: ClassVar[int]
    gives_way_to: ClassVar[str | None] = None
    has_remedies: ClassVar[bool] = True
    wanted_hits: ClassVar[int] = 3
    cost: ClassVar[int] = 1

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            CHECKS[cls.name] = cls()

    def applies(self, battery: Battery) -> bool:
        return True

    @abstractmethod
    def run(self, battery: Battery) -> list[TermTest]:
        """Its tests. `battery.run` keeps a result for the report, or the reason why there is none."""

    def fault(self, battery: Battery, term: str) -> Fault:
        """What a failed test of this term shows."""
        return Fault(self.kind, term)

    @abstractmethod
    def words(self, battery: Battery, term: str, failed: set[str]) -> Words:
        """The finding for the term of a `fault`. `failed` names the checks that show it; this one does most clearly."""
