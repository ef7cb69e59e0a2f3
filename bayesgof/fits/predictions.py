"""The methods of a fit that predict."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.models.model import Model
from bayesgof.predict import averages, cure, lifetimes, prediction, ratios
from bayesgof.predict.draws import PREDICTIONS, draws_of
from bayesgof.predict.prediction import require_mean_count, require_one_event
from bayesgof.predict.ratio_table import ratio_table


class Predicting:
    """Curves and effects, each with an interval, as tidy frames."""

    _model: Model

    @shared_arguments
    def survival(
        self, newdata: Any = None, times: Any = None, *, given: Any = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """Predict the chance of no event up to each time, with pointwise intervals.

        For a Fine-Gray fit this is one minus the cumulative incidence of its cause. With delayed entry, Cox and
        Aalen curves start at the earliest entry. Past the follow-up of their stratum they are NaN, unless they have
        reached zero. A fit to recurrent events has `mean_count` instead.

        Parameters
        ----------
        $newdata
        $times
        $given
        $prob

        Returns
        -------
        DataFrame
            Columns `row` (the index of `newdata`), `time`, `estimate`, `lower` and `upper`.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="mle")
        >>> fit.survival({"sex": [1, 2]}, times=365)["estimate"].round(2).tolist()
        [0.34, 0.53]
        >>> fit.survival({"sex": [1, 2]}, times=365, given=180)["estimate"].round(2).tolist()
        [0.5, 0.66]
        """
        require_one_event(self._model, "a chance of survival")
        if given is not None:
            return lifetimes.survival_given(self._model, newdata, times, given, limits.probability("prob", prob))
        return prediction.predictions(
            self._model, newdata, times, prob, cumulative=True, transform=lambda total: np.exp(-total)
        )

    @shared_arguments
    def hazard(self, newdata: Any = None, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Predict the hazard at each time, with pointwise intervals.

        Where the estimate of the cumulative hazard is a step function, this is its slope over short intervals.

        Parameters
        ----------
        $newdata
        $times
        $prob

        Returns
        -------
        DataFrame
            As for `survival`, in events per unit of time.

        Examples
        --------
        >>> import bayesgof as bg
        >>> lung = bg.datasets.load_lung()
        >>> fit = bg.fit_parametric("Surv(time, status == 2) ~ 1", lung, family="exponential", method="mle")
        >>> fit.hazard(times=100)["estimate"].round(5).tolist()
        [0.00237]
        """
        return prediction.predictions(self._model, newdata, times, prob, cumulative=False)

    @shared_arguments
    def cumulative_hazard(self, newdata: Any = None, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Predict the cumulative hazard up to each time, with pointwise intervals.

        Parameters
        ----------
        $newdata
        $times
        $prob

        Returns
        -------
        DataFrame
            As for `survival`.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="mle")
        >>> fit.cumulative_hazard({"sex": [1]}, times=365)["estimate"].round(1).tolist()
        [1.1]
        """
        return prediction.predictions(self._model, newdata, times, prob, cumulative=True)

    @shared_arguments
    def mean_count(self, newdata: Any = None, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Predict the mean number of recurrent events up to each time, with pointwise intervals.

        It is the mean for subjects who keep these covariates and stay under observation, as it counts nobody out for
        having died. The intervals allow for some subjects being more prone to events than others, by robust errors or
        by the model's frailty. For a new group, the mean is taken over the frailties.

        Parameters
        ----------
        $newdata
        $times
        $prob

        Returns
        -------
        DataFrame
            As for `survival`, in events for each subject.

        Examples
        --------
        >>> import bayesgof as bg
        >>> rows = {"id": [1, 1, 1, 2, 2], "start": [0, 2, 5, 0, 3], "stop": [2, 5, 8, 3, 8], "event": [1, 1, 0, 1, 0]}
        >>> fit = bg.fit_cox("Surv(start, stop, event) ~ 1", rows, subject="id", method="mle")
        >>> fit.mean_count(times=[4, 8])["estimate"].tolist()
        [1.0, 1.5]
        """
        require_mean_count(self._model)
        return prediction.predictions(self._model, newdata, times, prob, cumulative=True)

    @shared_arguments
    def cumulative_incidence(self, newdata: Any = None, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Predict the chance of the cause of a Fine-Gray fit by each time, with pointwise intervals.

        Parameters
        ----------
        $newdata
        $times
        $prob

        Returns
        -------
        DataFrame
            As for `survival`.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_fine_gray("Surv(time, status) ~ log(bili)", bg.datasets.load_pbc(), cause=2, method="mle")
        >>> fit.cumulative_incidence({"bili": [1, 5]}, times=1826)["estimate"].round(2).tolist()
        [0.15, 0.51]
        """
        if not self._model.table.subdistribution:
            raise self._model.refusal("cumulative incidence", "use fit_fine_gray, or 1 - survival if nothing competes")
        return prediction.predictions(
            self._model, newdata, times, prob, cumulative=True, transform=lambda total: -np.expm1(-total)
        )

    @shared_arguments
    def cumulative_coefficients(self, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Give the integrals B(t) of an Aalen fit's coefficients, with pointwise intervals.

        Parameters
        ----------
        $times
        $prob

        Returns
        -------
        DataFrame
            Columns `term`, `time`, `estimate`, `se`, `lower` and `upper`; for a robust fit, `sandwich_se` too.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_aalen("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="ols")
        >>> fit.cumulative_coefficients(times=365).set_index("term")["estimate"].round(1).to_dict()
        {'Intercept': 1.5, 'sex': -0.4}
        """
        return prediction.cumulative_coefficients(self._model, times, prob)

    @shared_arguments
    def hazard_ratio(self, newdata: Any, reference: Any, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Compare the hazards of two sets of covariates, whatever the form of their effects.

        A column that the ratio does not depend on may be left out of both. In a frailty model the two have the same
        frailty, unless both name their groups. For a Fine-Gray fit this is a ratio of subdistribution hazards.

        Parameters
        ----------
        newdata : DataFrame or dict
            The covariates of the numerator, with one row for each ratio.
        reference : DataFrame or dict
            Those of the denominator: one row, or one for each row of `newdata`, in the same order.
        times : float or sequence of float, optional
            By default a constant ratio is given once, with NaN as its time. That of a `tv()` term is given at the end
            of each of its periods, and holds from the time before. Any other is given at up to 100 quantiles of the
            event times.
        $prob

        Returns
        -------
        DataFrame
            As for `survival`, with the `contrast` in words. A posterior's estimate is the exponential of its mean log
            ratio, as in `summary`.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + log(bili)", bg.datasets.load_pbc(), method="mle")
        >>> fit.hazard_ratio({"bili": 2}, {"bili": 1})[["contrast", "estimate", "lower", "upper"]].round(2)
                contrast  estimate  lower  upper
        0  bili = 2 vs 1      2.02   1.82   2.25
        """
        return ratios.hazard_ratios(self._model, newdata, reference, times, limits.probability("prob", prob))

    @shared_arguments
    def ratio_table(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the effects as a paper does: each column's ratios against its reference, with rows and events.

        A factor has a row for each level. A straight line has one for a round step, and a logarithm one for a
        doubling. Any other curve is given at its 10th, 25th, 75th and 90th percentiles against its median. An effect
        that changes is given for each period, or at the 10th, 50th and 90th percentiles of the event times. In an
        interaction, it is given at each level or at the quartiles of its partner. Any other column that matters is at
        its median or commonest level.

        Parameters
        ----------
        $prob

        Returns
        -------
        DataFrame
            The data column as `term`, its `level` and `reference`, and `where` and at what `time` the ratio holds, all
            as text. `rows` and `events` are counted within any levels and period. `measure` names the ratio: the
            model's own, such as `"time_ratio"`, or `"hazard_ratio"` where no such ratio holds. Then come its
            `estimate`, `lower` and `upper`. A reference level has the estimate one and no limits.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex + age + log(bili)", bg.datasets.load_pbc(), method="mle")
        >>> fit.ratio_table()[["term", "level", "rows", "events", "estimate"]].round(2)
           term         level  rows  events  estimate
        0   sex             f   374     137      1.00
        1   sex             m    44      24      0.99
        2   age        per 10   418     161      1.55
        3  bili  per doubling   418     161      2.02
        """
        return ratio_table(self._model, limits.probability("prob", prob))

    @shared_arguments
    def quantile(self, newdata: Any = None, q: Any = 0.5, *, given: Any = None, prob: float = 0.95) -> pd.DataFrame:
        """Predict the time by which a share `q` have had the event: the median, or with `q=0.1` the B10 life.

        It is the first time at which the curve of `survival` is at or below `1 - q`. Cox and Aalen curves end with the
        follow-up. If one is not there by then, `reached` is False, the estimate is infinite and there is a warning.

        Parameters
        ----------
        $newdata
        q : float or sequence of float
            Between 0 and 1.
        $given
        $prob

        Returns
        -------
        DataFrame
            Columns `row`, `q`, `estimate`, `lower`, `upper` and `reached`. An infinite `upper` means that the data set
            no limit.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="mle")
        >>> fit.quantile({"sex": [1, 2]})["estimate"].tolist()
        [284.0, 394.0]
        """
        return lifetimes.quantiles(self._model, newdata, q, given, limits.probability("prob", prob))

    @shared_arguments
    def restricted_mean(
        self, newdata: Any = None, time: Any = None, *, given: Any = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """Predict the mean of the time to the event, counted up to a limit: the area under the curve of `survival`.

        The area is from time zero, so with `given` or delayed entry it includes the time already survived. For a
        Fine-Gray fit, the limit less this area is the time lost to its cause.

        Parameters
        ----------
        $newdata
        time : float or sequence of float
            The limit. It must be given. With `inf`, a parametric fit gives the mean life. That is infinite, with a
            warning, if a share never fail or the curve falls too slowly, in the estimate or in any posterior draw.
        $given
        $prob

        Returns
        -------
        DataFrame
            As for `survival`, in units of time.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="mle")
        >>> fit.restricted_mean({"sex": [1, 2]}, 365)["estimate"].round().tolist()
        [247.0, 287.0]
        >>> fit = bg.fit_parametric("Surv(time, status == 2) ~ 1", fit.data, family="exponential", method="mle")
        >>> fit.restricted_mean(time=float("inf"))["estimate"].round().tolist()
        [422.0]
        """
        return lifetimes.restricted_means(self._model, newdata, time, given, limits.probability("prob", prob))

    @shared_arguments
    def standardised(
        self,
        by: str,
        times: Any = None,
        *,
        levels: Any = None,
        reference: Any = None,
        given: Any = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Average the fitted subjects' curves with one column set to each level for everybody, and compare the levels.

        These are adjusted survival curves, by regression standardisation. The intervals are for the population that
        the subjects were sampled from. A mean is NaN once any of its curves is past the follow-up of its stratum.

        Parameters
        ----------
        by : str
            A column of the model, such as the treatment.
        $times
        levels : list, optional
            The values to set it to. By default they are all those that it takes, if they are few.
        reference : optional
            The level that the others are compared with. By default it is the first.
        $given
        $prob

        Returns
        -------
        DataFrame
            Columns `measure`, `level`, `time`, `estimate`, `lower`, `upper` and `pvalue`. The measures are
            `"survival"`, `"restricted_mean"`, `"risk_difference"`, `"restricted_mean_difference"` and
            `"restricted_mean_ratio"`. The last three set the level against the reference, and have Wald's two-sided
            p-value. Risk is one minus survival.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="mle")
        >>> fit.standardised("sex", 365).set_index("measure").loc["risk_difference", "estimate"].round(2).item()
        -0.18
        """
        prob = limits.probability("prob", prob)
        return averages.standardised(self._model, by, times, levels, reference, given, prob)

    @shared_arguments
    def cured_share(self, newdata: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Predict the share that never has the event, in a fit with `cure`.

        With a `background`, it is the share that has no excess hazard. It rests on the family's tail, unless follow-up
        goes on well into the plateau.

        Parameters
        ----------
        $newdata
        $prob

        Returns
        -------
        DataFrame
            Columns `row`, `estimate`, `lower` and `upper`.

        Examples
        --------
        >>> import bayesgof as bg
        >>> gbsg = bg.datasets.load_gbsg()
        >>> formula = "Surv(rfstime, status) ~ 1"
        >>> fit = bg.fit_parametric(formula, gbsg, family="lognormal", cure="~ hormon", method="mle")
        >>> fit.cured_share({"hormon": [0, 1]})["estimate"].round(2).tolist()
        [0.21, 0.38]
        """
        return cure.cured_shares(self._model, newdata, limits.probability("prob", prob))

    def draws(self, prediction: str, *arguments: Any, **options: Any) -> Any:
        """Give draws of a prediction, as for a probabilistic sensitivity analysis.

        They are a posterior's, or else from the normal law of the estimate, and they are robust if the fit is. The
        draws with one number belong together, across rows and times, and for a posterior or a parametric fit across
        calls too. They come in a random order, so the first thousand are a fair sample.

        Parameters
        ----------
        prediction : str
            The name of the method: `"survival"`, `"hazard"`, `"cumulative_hazard"`, `"cumulative_incidence"`,
            `"mean_count"`, `"restricted_mean"`, `"quantile"`, `"hazard_ratio"`, `"cured_share"` or `"standardised"`.
        *arguments : tuple
            Those of that method, such as `newdata` and `times`.
        **options : dict
            Its other arguments, such as `given`.

        Returns
        -------
        xarray.DataArray
            Up to 4,000 draws, with the dimensions `draw`, `row`, and any `time` or `q`. For `"standardised"` they are
            `draw`, `measure`, `level` and `time`, and the subjects who are averaged over are taken as fixed.

        Examples
        --------
        >>> import bayesgof as bg
        >>> lung = bg.datasets.load_lung()
        >>> fit = bg.fit_parametric("Surv(time, status == 2) ~ sex", lung, family="gamma", method="mle")
        >>> means = fit.draws("restricted_mean", {"sex": [1, 2]}, 2000)
        >>> means.dims
        ('draw', 'row', 'time')
        >>> round(float((means.sel(row=1) - means.sel(row=0)).mean()), -1)
        180.0
        """
        method = getattr(self, limits.choice("prediction", prediction, PREDICTIONS))
        table = method(*arguments, **options)
        bound = inspect.signature(method).bind(*arguments, **options)
        bound.apply_defaults()
        return draws_of(self._model, prediction, bound.arguments, table)
