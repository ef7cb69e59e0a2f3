"""The documentation of arguments that several public functions share, written once."""

import inspect
import re
from typing import TypeVar

Function = TypeVar("Function")

_SHARED = """
fit : Fit
    From `fit_cox` or another fitting function, from `load`, or from an adapter such as `from_posterior`.
data : DataFrame
    From pandas or polars. Rows with missing values in the columns used are dropped with a warning.
weights : str or array, optional
    Sampling weights, as a column's name or one number a row. They get robust errors. Whole numbers could as well be
    `counts`, and so need `robust=True`.
counts : str or array, optional
    How many identical subjects each row stands for, as a column's name or one whole number a row. The result is that
    of the repeated rows.
subject : str or array, optional
    A column's name, or one label a row. It joins the start/stop rows of one subject.
robust : bool
    Whether every error, interval and test is to be robust, with each subject as a cluster. `cluster(g)` in the formula
    does the same for the groups of g. Fits with sampling weights or recurrent events are always robust.
baseline : {"gamma", "random_walk", "changepoint"}
    Independent levels, smoothed levels, or levels that change at random times.
priors : Normal, StudentT or dict, optional
    One prior for all coefficients, or priors by term or design column, on the scale of the data. The default is
    Normal(0, 2.5) per standard deviation, among those at risk, of any combination of the columns; so centring a
    column or choosing another reference level changes nothing. A dict may also give a `HalfNormal` for a row of the
    summary such as `"sd(g)"`. Any of them may be a distribution of PyMC or PreliZ instead.
baseline_prior : Gamma or HalfNormal, optional
    The prior of the levels, or of the random walk's drift.
sampler : {"auto", "nuts", "metropolis"}
    `"auto"` is Metropolis wherever its importance weights show that it mixes well, and otherwise NUTS. `"nuts"`
    compiles a PyMC model. A frailty needs NUTS.
draws : int
    The draws kept in each chain.
tune : int
    The tuning steps in each chain of NUTS, or in a pilot run of Metropolis. They are not kept.
chains : int
    The number of chains.
target_accept : float
    The acceptance rate that NUTS aims for. Raise it if there are divergences.
newdata : DataFrame or dict, optional
    One row for each curve. It may be left out if the model has no covariates. In a frailty model, a row whose
    group is new, missing or not given gets the average over groups.
times : float or sequence of float, optional
    By default, up to 100 quantiles of the event times. Past the data, a free baseline gives NaN and a warning.
given : float, optional
    A time already survived. Times stay on the fit's own scale, and are not counted from this one.
until : float, optional
    The time at which the plot ends. Parametric fits are extrapolated to it, and the end of follow-up is marked.
axis : {"auto", "value", "quantile"}
    The scale of a covariate's axis. `"quantile"` spreads the rows evenly along it. By default it is used if the middle
    half of the rows would take up less than a tenth of a linear axis.
prob : float
    The probability of the intervals.
bins : int
    Continuous values of `by` are cut at quantiles into this many groups.
cuts : sequence of float, or dict of them by column, optional
    Cut points for `by`, to use in place of `bins`.
by_subject : bool
    Whether to sum over the rows of each subject.
n_resamples : int
    The number of simulated processes behind the p-values. The least possible p-value is one over this plus one.
multipliers : {"lin", "liu"}, optional
    Lin's multipliers weight each event, and Liu's each subject's or cluster's whole martingale residual. The default is
    Lin's, unless there are clusters, events recur, weights are sampling weights or ties are heavy.
candidates : str or list of str, optional
    Columns or expressions that the model leaves out. Each is tested for whether it should be added.
groups : str, optional
    A column of families, centres or the like, which is tested for whether it needs a frailty.
exposure : str, optional
    The column, or the term of one column, that the study is about. A fault matters if its remedy moves this column's
    ratio by 5% or more.
tolerance : float
    The change in a predicted risk that is too small to matter. A fault whose remedy moves neither risks by this much
    nor the exposure's ratio is slight. With zero, none is.
alpha : float
    The level for the report as a whole.
censoring : str or Fit
    For `martingale_survival_test`. By default censored residuals are treated as censored, so that a poor model of
    censoring cannot pass for a fault of yours.
closing : "auto", None, float, str or array
    For `martingale_survival_test`: when follow-up would have ended in any case.
random_seed : int or Generator, optional
    The same seed gives the same numbers. Without one, a seed is drawn and recorded in the result.
n_jobs : int, optional
    Threads; by default all cores, up to eight.
progressbar : bool
    Whether long work shows a bar.
ax : Axes or array of Axes, optional
    Where to draw, with one for each panel. By default a new figure is made.
"""
ARGUMENTS = {entry.split(" : ")[0]: entry for entry in re.split(r"\n(?=\w)", _SHARED.strip())}
ARGUMENTS["weights_of_newdata"] = """weights : str or array, optional
    The sampling weights of `newdata`. By default they are the fit's column of weights, if it is there.
counts : str or array, optional
    How many identical subjects each row of `newdata` stands for. By default, likewise, the fit's column of counts.
robust : bool
    True says that `weights` which are whole numbers are sampling weights."""
ARGUMENTS["fits"] = """fit : Fit or dict
    One fit, or several fits of the same rows by name, which are drawn over one another."""
ARGUMENTS["states"] = """censored : int, str or None
    The value of `state` for a row that ends in no transition, or None if there is none. By default it is 0 or
    "censored".
initial : str or int, optional
    The label of the state that all start in, by default "start"; give it if that state can be entered again. Or the
    name of a column with each subject's first state.
absorbing : list, optional
    The states after which no row may follow. By default they are those where most who enter are followed no further."""
ARGUMENTS["newdata_of_states"] = """newdata : DataFrame or dict, optional
    One row for each set of covariates. It may be left out if the model has none."""
ARGUMENTS["times_of_states"] = """times : float or sequence of float, optional
    By default, up to 50 quantiles of the transitions' times. Past the data, a Cox model gives NaN and a warning."""
ARGUMENTS["starting"] = """state : optional
    The state to start from. By default it is that in which the subjects start.
given : float, optional
    The time at which that state is known. Times stay on the fit's own scale, and are not counted from this one.
entered : float, optional
    When that state was entered, if a hazard depends on it. By default it is the time `given`."""
_PLACEHOLDER = re.compile(r"^\$(\w+)$", re.MULTILINE)


def fill(docstring: str) -> str:
    """The docstring with each line `$name` replaced by the shared entry of that name."""
    return _PLACEHOLDER.sub(lambda match: ARGUMENTS[match[1]], inspect.cleandoc(docstring))


def shared_arguments(function: Function) -> Function:
    """Decorate a function whose docstring has lines such as `$random_seed` among its parameters."""
    if function.__doc__:  # Python drops docstrings under -OO
        function.__doc__ = fill(function.__doc__)
    return function
