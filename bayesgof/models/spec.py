"""The call that made a fit. Refitting, saving and printing read it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.data.syntax import quote
from bayesgof.data.table import SurvivalTable, build_table
from bayesgof.data.usable_rows import Causes
from bayesgof.errors import FormulaError, OptionError
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import resolve_seed

SAMPLERS = ("auto", "nuts", "metropolis")
SPECS: dict[str, type[MethodSpec]] = {}  # by the names of their public functions


class Alternative(NamedTuple):
    """Another call: its `formula`, the other `options` that differ, and what it does in `words`."""

    formula: str
    options: dict[str, Any]
    words: str = ""


@dataclass(frozen=True, kw_only=True, eq=False)
class Spec:
    """The arguments of a fitting function, but for the data. Each field is named as its argument is.

    A subclass leaves out an argument that its function lacks by declaring it `field(init=False)`. With `_is_subset`,
    the call is our own, on some rows of a fit.
    """

    formula: str
    weights: Any = None
    counts: Any = None
    subject: Any = None
    robust: bool = False
    _is_subset: bool = False

    function: ClassVar[str]  # the public function, for messages
    per_row: ClassVar[tuple[str, ...]] = ("weights", "counts", "subject")  # arguments that may hold one value a row

    @classmethod
    def arguments(cls) -> list[str]:
        """What a caller can choose."""
        return [field.name for field in fields(cls) if field.init and not field.name.startswith("_")]

    def checked(self) -> Self:
        """The spec with its arguments validated, and copied where the caller could change them later."""
        return self

    def table(self, data: Any) -> SurvivalTable:
        """Validate the data for this model."""
        return self._built_table(data)

    def _built_table(self, data: Any, **options: Any) -> SurvivalTable:
        """`build_table` with the arguments that all calls share."""
        if not isinstance(self.robust, bool | np.bool_):
            raise OptionError(f"robust must be True or False, not {self.robust!r}")
        by_row = {"weights": self.weights, "counts": self.counts, "subject": self.subject}
        return build_table(self.formula, data, robust=bool(self.robust), is_subset=self._is_subset, **by_row, **options)

    def restored(self, table: SurvivalTable) -> SurvivalTable:
        """A table from a file, with what it takes from the call."""
        return replace(table, subdistribution=self.causes is not None)

    def recorded(self, table: SurvivalTable) -> Self:
        """The spec to keep: values given row by row become a Series for the rows that `table` kept."""
        kept = {}
        for name in ("weights", "counts"):
            if _by_row(getattr(self, name)):
                kept[name] = pd.Series(table.rows.weight, table.frame.index)
        if _by_row(self.subject):
            assert table.subjects is not None
            kept["subject"] = pd.Series(table.subjects.take(table.rows.subject), table.frame.index)
        return replace(self, **kept)

    @property
    def subject_column(self) -> str | None:
        """The column that `subject` names, if it names one."""
        return self.subject if isinstance(self.subject, str) else None

    @property
    def causes(self) -> Causes | None:
        """With competing events, the codes of the cause and of censoring."""
        return None

    @property
    def chooses_ties(self) -> bool:
        """Whether the fit decides by itself if times are to be taken as grouped."""
        return False

    def given_by_row(self) -> list[str]:
        """The arguments of a recorded spec that hold one value a row."""
        return [name for name in self.per_row if isinstance(getattr(self, name), pd.Series)]

    def to_repeat(self, table: SurvivalTable) -> Self:
        """A recorded spec, ready to be called on its table's frame. Saving drops the index of a Series."""
        aligned = {name: getattr(self, name).set_axis(table.frame.index) for name in self.given_by_row()}
        return replace(self, **aligned)

    def on_rows(self, kept: Array) -> Self:
        """A recorded spec, for the rows at some places of its table."""
        return replace(self, _is_subset=True, **{name: getattr(self, name).iloc[kept] for name in self.given_by_row()})

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """With other values for some arguments."""
        return replace(self, **changes)

    def without_stale_priors(self, table: SurvivalTable) -> Self:
        """Without any priors for terms that `table` lacks."""
        return self


@dataclass(frozen=True, kw_only=True, eq=False)
class MethodSpec(Spec):
    """A model that we fit, by MCMC or as a point estimate. Once `checked`, `random_seed` is a whole number."""

    method: str = "mcmc"
    sampler: str = "auto"
    draws: int = 1000
    tune: int = 500
    chains: int = 4
    target_accept: float = 0.8
    random_seed: Any = None
    n_jobs: int | None = None
    progressbar: bool = True

    methods: ClassVar[tuple[str, ...]] = ("mcmc", "mle")
    only_for_mcmc: ClassVar[tuple[str, ...]] = ()  # arguments that shape a posterior, and that an estimate refuses

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        SPECS[cls.function] = cls

    @property
    def bayesian(self) -> bool:
        return self.method == "mcmc"

    @property
    def sampling(self) -> Sampling:
        return Sampling(
            sampler=self.sampler,
            draws=self.draws,
            tune=self.tune,
            chains=self.chains,
            target_accept=self.target_accept,
            seed=self.random_seed,
            n_jobs=self.n_jobs,
            progressbar=self.progressbar,
        )

    def checked(self) -> Self:
        draws = limits.count("draws", self.draws, 10, limits.DRAWS)
        chains = limits.count("chains", self.chains, 1, 1000)
        limits.enforce("draws x chains", draws * chains, limits.DRAWS, "ask for fewer")
        limits.choice("sampler", self.sampler, SAMPLERS)
        limits.count("tune", self.tune, 10, limits.DRAWS)
        limits.probability("target_accept", self.target_accept)
        limits.choice("method", self.method, self.methods)
        if not self.bayesian:
            self._refuse_unused()
        return replace(
            self, draws=draws, chains=chains, tune=int(self.tune), random_seed=resolve_seed(self.random_seed)
        )

    def _built_table(self, data: Any, **options: Any) -> SurvivalTable:
        table = super()._built_table(data, splines=not self.bayesian, **options)
        if table.parsed.frailty is not None and not self.bayesian:
            groups = quote(table.parsed.frailty)
            raise FormulaError(
                f"(1 | {groups}) needs a Cox or parametric fit with method='mcmc'; "
                f"for robust errors instead, write cluster({groups})"
            )
        return table

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """On a change to a point estimate, what only a posterior uses goes back to its default."""
        if changes.get("method", self.method) == "mcmc":
            return replace(self, **changes)
        return replace(self, **(self._mcmc_defaults() | dict(changes)))

    @property
    def allows_nuts(self) -> bool:
        """Whether `sampler="nuts"` could sample this model."""
        return True

    @property
    def takes_smooths(self) -> bool:
        """Whether `s()` can be fitted, and with it any other term that a posterior penalises."""
        return False

    def with_ties_of(self, table: SurvivalTable) -> Self:
        """The call that takes any rows' times for grouped or for exact, as those of one of its tables were."""
        return self

    def other_distributions(self) -> Iterator[Alternative]:
        """The calls that might mend a wrong distribution of times."""
        return iter(())

    def ways_to_vary(self, term: str) -> Iterator[Alternative]:
        """The calls that let a term, as it is written, change more than a parametric model's linear predictor."""
        return iter(())

    def wider(self) -> dict[str, dict[str, Any]]:
        """The options of calls whose models hold this one, by what they add: a "family" or a "cure"."""
        return {}

    def with_shape(self, term: str) -> dict[str, Any] | None:
        """The options that let a term act on a family's shape too, if it has one."""
        return None

    def keeps_meaning_with(self, changes: Mapping[str, Any]) -> bool:
        """Whether the coefficients would mean the same after some changes."""
        return True

    def _mcmc_defaults(self) -> dict[str, Any]:
        return {field.name: field.default for field in fields(self) if field.name in self.only_for_mcmc}

    def _refuse_unused(self) -> None:
        for name, default in self._mcmc_defaults().items():
            value = getattr(self, name)
            is_default = value is None if default is None else value == default
            if not is_default:
                raise OptionError(f"{name} has no effect with method={self.method!r}; remove it, or change the method")


def _by_row(value: Any) -> bool:
    return value is not None and not isinstance(value, str)
