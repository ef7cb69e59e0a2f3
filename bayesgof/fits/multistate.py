"""`fit_multistate`, and the object that it returns."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.data.columns import counted
from bayesgof.data.display import Shown
from bayesgof.errors import NotApplicableError, OptionError
from bayesgof.fits.fit import Fit
from bayesgof.inference.running import Seed
from bayesgof.io.saving.states import write_states
from bayesgof.models import summary
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.multistate.fitting import Plans, fit_histories, refit_histories
from bayesgof.models.multistate.model import MultiStateModel
from bayesgof.models.parametric.spec import ParametricSpec
from bayesgof.models.spec import MethodSpec
from bayesgof.predict.states import of_cohort, of_rows
from bayesgof.predict.states.course import Course

_MEASURES = {"state_probabilities": "chances", "time_in_state": "areas"}


class Transitions(Mapping[Any, Fit]):
    """The fit of each transition, by `(origin, target)`. A key may also be written `"origin -> target"`."""

    def __init__(self, model: MultiStateModel) -> None:
        self._model = model
        states = model.histories.states
        self._keys = [(states[origin], states[target]) for origin, target in model.transitions]
        self._fits = {move: Fit(own) for move, own in model.models.items()}

    def __getitem__(self, key: Any) -> Fit:
        try:
            return self._fits[self._model.histories.move_of(key)]
        except OptionError as error:
            raise KeyError(str(error)) from None

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        return "\n".join(f"{key!r}: {fit.formula}" for key, fit in self.items())


class MultiStateFit(Shown):
    """A fit for each transition between several states, as returned by `fit_multistate`."""

    def __init__(self, model: MultiStateModel) -> None:
        self._model = model
        self._transitions = Transitions(model)

    @property
    def formula(self) -> str:
        """The formula, as given. Each of the `transitions` has its own."""
        return self._model.formula

    @property
    def states(self) -> list[Any]:
        """Their labels: first those that subjects start in, and last those that end follow-up."""
        return list(self._model.histories.states)

    @property
    def transitions(self) -> Transitions:
        """The `Fit` of each, as in `transitions["ill", "dead"]`. It takes every check and plot of an ordinary fit."""
        return self._transitions

    @property
    def transition_counts(self) -> pd.DataFrame:
        """How many stays in each state (the rows) ended in each other state, or were censored."""
        return self._model.histories.counts()

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows of the histories; for a loaded fit, with the columns that were saved."""
        return self._model.histories.table.frame.copy()

    @shared_arguments
    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the parameters of all transitions.

        Parameters
        ----------
        $prob

        Returns
        -------
        DataFrame
            The rows of `Fit.summary`, by `transition` and `term`.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_multistate("Surv(time, status) ~ age", bg.datasets.load_pbc(), method="mle")
        >>> fit.summary()["coef"].round(3).to_dict()
        {('start -> 1', 'age'): -0.091, ('start -> 2', 'age'): 0.039}
        """
        label = self._model.histories.label
        tables = {label(move): Fit(model).summary(prob) for move, model in self._model.models.items()}
        with_rows = {name: table for name, table in tables.items() if len(table)}
        return pd.concat(with_rows or tables, names=["transition", "term"])

    @shared_arguments
    def state_probabilities(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        state: Any = None,
        given: float | None = None,
        entered: float | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Predict the chance of being in each state. With competing risks, these are the cumulative incidences.

        Parameters
        ----------
        $newdata_of_states
        $times_of_states
        $starting
        $prob

        Returns
        -------
        DataFrame
            The `estimate`, `lower` and `upper` for each `row`, `time` and `state`. The estimates add up to one.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_multistate("Surv(time, status) ~ age", bg.datasets.load_pbc(), method="mle")
        >>> fit.state_probabilities({"age": 50}, 1826)["estimate"].round(2).tolist()
        [0.7, 0.03, 0.27]
        """
        course = Course.checked(self._model, times, given, entered)
        return of_rows.state_table(course, newdata, state, prob, "chances")

    @shared_arguments
    def time_in_state(
        self,
        newdata: Any = None,
        time: Any = None,
        *,
        state: Any = None,
        given: float | None = None,
        entered: float | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Predict the mean time that is spent in each state, from the start or the time `given` up to a `time`.

        Parameters
        ----------
        $newdata_of_states
        time : float or sequence of float
            Up to which time is counted.
        $starting
        $prob

        Returns
        -------
        DataFrame
            The `estimate`, `lower` and `upper` for each `row`, `time` and `state`. The estimates add up to the time
            that has passed.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_multistate("Surv(time, status) ~ age", bg.datasets.load_pbc(), method="mle")
        >>> int(fit.time_in_state({"age": 50}, 1826)["estimate"].sum().round())
        1826
        """
        if time is None:
            raise OptionError("give the time up to which to count, as time=")
        course = Course.checked(self._model, time, given, entered, "time")
        return of_rows.state_table(course, newdata, state, prob, "areas")

    @shared_arguments
    def standardised(
        self,
        by: str | None = None,
        times: Any = None,
        *,
        levels: Any = None,
        reference: Any = None,
        state: Any = None,
        given: float | None = None,
        entered: float | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Average the predictions over the fitted subjects, with one column set to each level for everybody.

        Each subject starts in its own first state. The intervals allow for the subjects' being a sample.

        Parameters
        ----------
        by : str, optional
            A column of the model, such as the arm. Without one, the subjects are taken as they are.
        $times_of_states
        levels : list, optional
            The values to set it to. By default they are all that it has.
        reference : optional
            The level from which differences are taken. By default it is the first.
        $starting
        $prob

        Returns
        -------
        DataFrame
            The `estimate`, `lower` and `upper` for each `measure`, `level`, `time` and `state`. The measures are
            "probability" and "time_in_state", and each of those with "_difference", which has a `pvalue`.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_multistate("Surv(time, status) ~ age + sex", bg.datasets.load_pbc(), method="mle")
        >>> fit.standardised("sex", 1826)["measure"].unique().tolist()
        ['probability', 'time_in_state', 'probability_difference', 'time_in_state_difference']
        """
        course = Course.checked(self._model, times, given, entered)
        return of_cohort.standardised(course, by, levels, reference, state, prob)

    @shared_arguments
    def draws(
        self,
        quantity: str,
        newdata: Any = None,
        times: Any = None,
        *,
        state: Any = None,
        given: float | None = None,
        entered: float | None = None,
    ) -> Any:
        """Give up to 1,000 draws of a prediction: the posterior's own, or else ones with the errors of its intervals.

        Parameters
        ----------
        quantity : {"state_probabilities", "time_in_state"}
            The prediction.
        $newdata_of_states
        $times_of_states
        $starting

        Returns
        -------
        xarray.DataArray
            By `draw`, `row`, `time` and `state`.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_multistate("Surv(time, status) ~ age", bg.datasets.load_pbc(), method="mle")
        >>> fit.draws("state_probabilities", {"age": 50}, [365, 1826]).shape
        (1000, 1, 2, 3)
        """
        measure = _MEASURES[limits.choice("quantity", quantity, _MEASURES)]
        return of_rows.state_draws(Course.checked(self._model, times, given, entered), newdata, state, measure)

    def refit(self, formula: str | None = None, *, transition: Any = None, **changes: Any) -> MultiStateFit:
        """Fit one transition or all again, on the same rows, with something changed.

        Parameters
        ----------
        formula : str, optional
            Terms such as `"~ age + sex"`; or for one transition its whole formula, which may be on the other clock. By
            default each keeps its own.
        transition : tuple or str, optional
            The one to change, as `(origin, target)` or `"origin -> target"`. By default it is all.
        **changes : dict
            Any options of `fit_cox` or `fit_parametric`, as in `Fit.refit`, but for those that read the data.

        Returns
        -------
        MultiStateFit
            The new fit. This one is unchanged.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_multistate("Surv(time, status) ~ bili", bg.datasets.load_pbc(), method="mle")
        >>> fit.refit("~ log(bili)", transition=("start", 2)).transitions["start", 2].formula
        'Surv(time, status == 2) ~ log(bili)'
        """
        return MultiStateFit(refit_histories(self._model, formula, transition, changes))

    def save(self, path: str | os.PathLike[str], *, keep: Iterable[str] | str | None = None) -> None:
        """Write the fit to one file that `load` reads.

        Parameters
        ----------
        path : str or path
            The file. A saved fit that is there is replaced, once the new one is whole.
        keep : list of str, or "all", optional
            As in `Fit.save`: by default only the columns in use are stored, with codes for people's labels.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import bayesgof as bg
        >>> fit = bg.fit_multistate("Surv(time, status) ~ age", bg.datasets.load_pbc(), method="mle")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(pathlib.Path(folder, "pbc.nc"))
        ...     bg.load(pathlib.Path(folder, "pbc.nc")).states
        ['start', 1, 2]
        """
        write_states(self._model, keep, path)

    def _tables_above(self) -> list[pd.DataFrame]:
        return [self.transition_counts.rename_axis(columns=None)]

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        model = self._model
        histories = model.histories
        sizes = [counted(int(histories.table.copies.sum()), "subject"), counted(len(histories.rows), "row")]
        lines = [self.formula, ", ".join(sizes)]
        notes = []
        for move, own in model.models.items():
            label = histories.label(move)
            formula, *others = summary.heading(own)
            notes += [f"{label}: {own.title}", f"  {formula}", f"  {'; '.join(others)}"]
            notes += [f"  {note}" for note in summary.footnotes(own) if not note.startswith("Prior, ")]
        table = self.summary()
        return "Multi-state model", lines, table if len(table) else None, notes


def states_of(fit: Any) -> MultiStateModel:
    """The model inside a multi-state fit."""
    if not isinstance(fit, MultiStateFit):
        raise NotApplicableError(f"expected a fit from fit_multistate, not {type(fit).__name__}")
    return fit._model


@shared_arguments
def fit_multistate(
    formula: str,
    data: Any,
    *,
    subject: str | None = None,
    censored: Any = 0,
    initial: Any = None,
    absorbing: Any = None,
    formulas: Mapping[Any, str] | None = None,
    restart: Any = False,
    family: Any = None,
    weights: Any = None,
    counts: Any = None,
    robust: bool = False,
    random_seed: Seed = None,
    **options: Any,
) -> MultiStateFit:
    """Fit competing risks, or any transitions between several states, with a hazard for each transition.

    The transitions are those that the data show. Each is an ordinary fit to the rows that are spent in its state. Those
    rows get the column `time_entered`, which a formula may use. If subjects return to a state, its errors are robust.

    Parameters
    ----------
    formula : str
        `"Surv(time, state) ~ terms"` for competing risks, or `"Surv(start, stop, state) ~ terms"`. `state` is the one
        that is entered at the end of the row. The terms are as in `fit_cox`, but with no frailty.
    $data
    subject : str, optional
        The column that joins the start/stop rows of one subject. They must follow one another with no gap.
    $states
    formulas : dict, optional
        Other terms for some transitions, as in `{("ill", "dead"): "~ age"}` or `{"ill -> dead": "~ age"}`.
    restart : bool or list, optional
        The transitions whose clocks count from entry into their states; with True, all from states that can be entered.
    family : str or dict, optional
        That of `fit_parametric`, for all transitions or by transition. Any with none is a Cox model.
    $weights
    $counts
    $robust
    $random_seed
    **options : dict
        Any others of `fit_cox` or `fit_parametric`, such as `method="mle"`.

    Returns
    -------
    MultiStateFit
        Print it for a summary, predict with `state_probabilities`, or pass it to `check`.

    References
    ----------
    Andersen, Borgan, Gill and Keiding (1993), Statistical Models Based on Counting Processes.
    Putter, Fiocco and Geskus (2007), Tutorial in biostatistics: competing risks and multi-state models.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_multistate("Surv(time, status) ~ age + log(bili)", bg.datasets.load_pbc(), method="mle")
    >>> list(fit.transitions)
    [('start', 1), ('start', 2)]
    """
    reading = {
        "subject": subject,
        "censored": censored,
        "initial": initial,
        "absorbing": absorbing,
        "weights": weights,
        "counts": counts,
        "robust": robust,
    }
    plans = Plans(_call_for, formulas, restart, family, options)
    return MultiStateFit(fit_histories(formula, data, reading, plans, random_seed))


def _call_for(formula: str, family: str | None) -> MethodSpec:
    return CoxSpec(formula=formula) if family is None else ParametricSpec(formula=formula, family=family)
