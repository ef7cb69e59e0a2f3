"""From the call of `fit_multistate` to a model for each transition, for a first fit and for a refit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.data import rewriting
from bayesgof.data.columns import counted
from bayesgof.data.formula import SurvivalFormula, split_sides
from bayesgof.data.histories import TIME_ENTERED, Histories, Move, read_histories
from bayesgof.data.syntax import quote
from bayesgof.errors import DataError, FormulaError, NotApplicableError, OptionError, ValidityWarning, warn
from bayesgof.inference.running import resolve_seed, stream
from bayesgof.models.fitting import fit_data, refitted, require_known
from bayesgof.models.model import Model
from bayesgof.models.multistate.clocks import outcome_of, restarts
from bayesgof.models.multistate.model import MultiStateModel, Transition, about
from bayesgof.models.spec import MethodSpec

_LEAST_EVENTS = 5  # of a transition with terms
_LEAST_EVENTS_FOR_EACH = 2  # coefficient
_FEW_EVENTS_FOR_EACH = 5
_OF_WHOLE = ("subject", "weights", "counts", "censored", "initial", "absorbing")


def fit_histories(
    formula: str, data: Any, reading: dict[str, Any], plans: "Plans", random_seed: Any
) -> MultiStateModel:
    """Read the data as `reading` says, and fit each transition."""
    whole = SurvivalFormula(formula)
    histories = read_histories(whole, data, **reading)
    frame = _with_time_entered(histories)
    seed = resolve_seed(random_seed)

    transitions = {}
    for move, spec in plans.specs(whole, histories).items():
        places = np.flatnonzero(histories.origin == move[0])
        spec = replace(spec, random_seed=_seed_of(seed, move), **_by_row(histories, reading, move))
        with about(histories, move):
            spec = replace(spec, formula=_completed(spec.formula, histories, reading, move))
            _require_events(histories, move, spec.formula)
            model = _with_enough_events(fit_data(spec, frame.iloc[places]), histories, move)
        transitions[move] = Transition(model, frame.index.get_indexer(model.table.frame.index))
    kept = {name: value if np.ndim(value) == 0 or name == "absorbing" else None for name, value in reading.items()}
    return MultiStateModel(formula, seed, kept, histories, transitions)


class Plans:
    """What a call asks of each transition. `kinds` gives the class of the call for a family, or for None."""

    def __init__(self, kinds: Any, formulas: Any, restart: Any, family: Any, options: dict[str, Any]) -> None:
        if formulas is not None and not isinstance(formulas, Mapping):
            raise OptionError("formulas must be a dict by transition, such as {('ill', 'dead'): '~ age'}")
        self.kinds = kinds
        self.formulas = formulas or {}
        self.restart = restart
        self.family = family
        self.options = options

    def specs(self, whole: SurvivalFormula, histories: Histories) -> dict[Move, MethodSpec]:
        """Each gets the options that its kind of model takes."""
        formulas = {histories.move_of(key): text for key, text in self.formulas.items()}
        restarted = self._restarted(histories)
        families = dict.fromkeys(histories.moves, self.family)
        if isinstance(self.family, Mapping):
            families = dict.fromkeys(histories.moves) | {
                histories.move_of(key): own for key, own in self.family.items()
            }

        specs = {}
        for move, family in families.items():
            outcome = outcome_of(whole, histories.states[move[1]], move in restarted)
            formula = _with_outcome(outcome, formulas.get(move, "~" + split_sides(whole.text)[1]))
            specs[move] = self.kinds(formula, family)
        return dict(zip(specs, _changed(list(specs.values()), self.options), strict=True))

    def _restarted(self, histories: Histories) -> set[Move]:
        """With True, the transitions from any state that can be entered."""
        if isinstance(self.restart, bool | np.bool_) or self.restart is None:
            return {move for move in histories.moves if self.restart and move[0] in histories.target}
        keys = self.restart if isinstance(self.restart, list | set) else [self.restart]
        return {histories.move_of(key) for key in keys}


def _changed(specs: list[MethodSpec], options: Mapping[str, Any]) -> list[MethodSpec]:
    return [spec.changed(own) for spec, own in zip(specs, _shared_out(specs, options), strict=True)]


def _shared_out(specs: list[MethodSpec], options: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The options that each of some calls takes. Each option must be one of somebody's."""
    if options.get("background") is not None:
        raise NotApplicableError("a life table would be counted once in each transition; remove background=")
    require_known(specs[0], [name for name in options if not any(name in spec.arguments() for spec in specs)])
    return [{name: value for name, value in options.items() if name in spec.arguments()} for spec in specs]


def _with_outcome(outcome: str, terms: Any) -> str:
    if not isinstance(terms, str) or not terms.lstrip().startswith("~"):
        raise FormulaError(f"a transition's terms are written with no left side, as in '~ age + sex', not {terms!r}")
    return f"{outcome} {terms.strip()}"


def _seed_of(seed: int, move: Move) -> int:
    """The draws of the transitions must be independent."""
    return int(stream(seed, "transition", *move).integers(2**31))


def _with_time_entered(histories: Histories) -> pd.DataFrame:
    frame = histories.table.frame
    if TIME_ENTERED in frame.columns and not frame[TIME_ENTERED].equals(pd.Series(histories.time_entered, frame.index)):
        raise DataError(f"the fit adds the column {TIME_ENTERED}, for when each row's state was entered; rename yours")
    return frame.assign(**{TIME_ENTERED: histories.time_entered})


def _by_row(histories: Histories, reading: dict[str, Any], move: Move) -> dict[str, Any]:
    """A transition's arguments that go with its rows. Each stay of somebody who returns counts as a subject."""
    in_state = histories.origin == move[0]
    arguments = {name: reading[name] for name in ("subject", "weights", "counts", "robust")}
    for name in ("weights", "counts"):
        if np.ndim(arguments[name]):
            arguments[name] = histories.rows.weight[in_state]
    if histories.has_returns(move[0]):
        arguments["subject"] = histories.stay[in_state]
    return arguments


def _completed(formula: str, histories: Histories, reading: dict[str, Any], move: Move) -> str:
    """With the clusters of the whole; or if subjects return to the state, with each of those as a cluster."""
    parsed = SurvivalFormula(formula)
    if parsed.frailty is not None:
        groups = quote(parsed.frailty)
        raise NotApplicableError(
            f"a frailty would tie the transitions together; for robust errors, write cluster({groups}) in the formula"
        )
    if TIME_ENTERED in parsed.columns and not histories.rows.has_entry:
        raise FormulaError(f"all are in one state from time zero, so no clock restarts and {TIME_ENTERED} is constant")

    cluster = histories.table.parsed.cluster
    if cluster is None and histories.has_returns(move[0]):
        if histories.table.weighting == "frequency":
            raise NotApplicableError("counts cannot go with returns to a state; give each subject rows of its own")
        cluster = reading["subject"]
    if parsed.cluster not in (None, cluster):
        raise FormulaError(
            f"cluster({quote(str(parsed.cluster))}) holds for all transitions; put it in the main formula"
        )
    return rewriting.with_term(formula, f"cluster({quote(cluster)})") if cluster and not parsed.cluster else formula


def _n_events(histories: Histories, move: Move) -> int:
    is_own: Array = (histories.origin == move[0]) & (histories.target == move[1])
    return int(histories.table.copies[histories.rows.subject] @ is_own)


def _require_events(histories: Histories, move: Move, formula: str) -> None:
    if SurvivalFormula(formula).terms and _n_events(histories, move) < _LEAST_EVENTS:
        raise DataError(
            f"{counted(_n_events(histories, move), 'event')} cannot support any terms; {_fewer(histories, move)}"
        )


def _with_enough_events(model: Model, histories: Histories, move: Move) -> Model:
    n_events, n_columns = int(model.table.n_events), len(model.table.names)
    counts = f"{counted(n_events, 'event')} for {counted(n_columns, 'coefficient')}"
    if n_events < _LEAST_EVENTS_FOR_EACH * n_columns:
        raise DataError(f"there are only {counts}; {_fewer(histories, move)}")
    if n_events < _FEW_EVENTS_FOR_EACH * n_columns:
        warn(f"there are only {counts}, so its estimates are rough; {_fewer(histories, move)}", ValidityWarning)
    return model


def _fewer(histories: Histories, move: Move) -> str:
    return f"give it fewer, as in formulas={{{histories.label(move)!r}: '~ 1'}}"


# Refits.


def refit_histories(model: MultiStateModel, formula: str | None, key: Any, changes: dict[str, Any]) -> MultiStateModel:
    """As `refitted`, for the transition that the `key` names, or for all."""
    histories = model.histories
    for name in (name for name in ("data", "formulas", "restart", *_OF_WHOLE) if name in changes):
        raise OptionError(
            f"refit keeps the rows and how they were read; to change {name}, call fit_multistate, "
            "or for one transition's terms or clock give its formula with transition="
        )
    moves = list(model.transitions) if key is None else [histories.move_of(key)]
    specs = [model.models[move].spec for move in moves]
    seed = resolve_seed(changes["random_seed"]) if "random_seed" in changes else None

    models = {}
    for move, own in zip(moves, _shared_out(specs, changes), strict=True):  # type: ignore[arg-type]
        if seed is not None:
            own["random_seed"] = _seed_of(seed, move)
        with about(histories, move):
            if formula is not None:
                own["formula"] = _completed(_formula_for(model, move, formula), histories, model.reading, move)
                _require_events(histories, move, own["formula"])
            models[move] = _with_enough_events(refitted(model.models[move], own), histories, move)
    if formula is not None and key is None:
        model = replace(model, formula=f"{histories.table.parsed.response.text} ~{split_sides(formula)[1]}")
    return replace(model.with_models(models), seed=model.seed if seed is None or key is not None else seed)


def _formula_for(model: MultiStateModel, move: Move, formula: str) -> str:
    """A left side must be the whole's, which keeps the clock as none does; or the transition's own, on either clock."""
    whole = model.histories.table.parsed
    outcomes = [outcome_of(whole, model.histories.states[move[1]], restart) for restart in (False, True)]
    left, right = split_sides(formula if isinstance(formula, str) else "")
    if not left.strip() or _spelling(left) == _spelling(whole.response.text):
        return f"{outcomes[restarts(model.models[move])]} ~{right}"
    if _spelling(left) not in map(_spelling, outcomes):
        raise FormulaError(f"its left side must be {' or '.join(outcomes)}; or write just the terms, as in '~ age'")
    return formula


def _spelling(left: str) -> list[str]:
    formula = SurvivalFormula(f"{left} ~ 1")
    return [formula.response.source(node) for node in formula.arguments]
