"""How far a sandwich variance falls short, and how much it varies, when a few clusters carry an estimate.

The fit is taken for the weighted least squares of its last Newton step. A contrast of its coefficients is then a sum
`a' r` of the rows' residuals, and the sandwich is the sum over clusters of the squares of `a_g' r_g`, but with fitted
residuals. That is a quadratic form, whose mean and variance follow from the design (Bell and McCaffrey, 2002). The mean
gives the factor that makes it unbiased, and the variance its degrees of freedom (Satterthwaite, 1946). Rows of one
cluster are taken to share a random effect, whose variance is estimated (Imbens and Kolesar, 2016).

The jackknife with `G - 1` degrees of freedom does as well for a term that is spread over all G clusters, but misses
over twice as often as it should for one that lives in two or three.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, ndtri, stdtr, stdtrit

from bayesgof.core.rows import Array, batches, sum_by

_NEGLIGIBLE = 1e-3  # a cluster with less leverage than this moves no error in its third digit
_MOST_CELLS = 10_000_000  # clusters times columns squared
_WHOLE = 1 - 1e-7  # the leverage of a cluster on a direction that no other cluster measures
_MOST_UNMEASURED = 0.02  # the share of a contrast's variance that may lie in such directions


class Correction(NamedTuple):
    """The `inflation` of some sandwich errors, and their degrees of freedom. Both are NaN where there is no error."""

    inflation: Array
    df: Array

    @classmethod
    def none(cls, size: int) -> Correction:
        return cls(inflation=np.ones(size), df=np.full(size, np.inf))

    def critical(self, prob: float) -> Array:
        """How many corrected errors an interval reaches to each side."""
        return stdtrit(self.df, (1 + prob) / 2)

    def stretch(self, prob: float) -> Array:
        """How many times as wide an interval is as one from the plain sandwich and the normal law."""
        return self.inflation * self.critical(prob) / ndtri((1 + prob) / 2)

    def pvalues(self, ratios: Array) -> Array:
        """Two-sided, for estimates over their corrected errors."""
        return 2 * stdtr(self.df, -np.abs(ratios))

    def joint_pvalue(self, statistic: float) -> float:
        """Hotelling's, for the sum of squares of uncorrelated contrasts over their corrected errors."""
        size = len(self.df)
        df = 1 / np.maximum(np.mean(1 / self.df), 1e-12)
        left = df - size + 1
        return float(fdtrc(size, left, statistic * left / (df * size))) if left > 0 else np.nan


class Level(NamedTuple):
    """The probability of some rows' intervals, and the `Correction.stretch` (rows,) and `df` of each."""

    prob: float
    stretch: Array
    df: Array | float = np.inf

    @property
    def reach(self) -> Array:
        """How many uncorrected errors (rows,) each interval reaches to either side."""
        return ndtri((1 + self.prob) / 2) * self.stretch

    def pvalues(self, shares: Array) -> Array:
        """Two-sided, for estimates (rows, k) in units of the half-widths of their intervals."""
        df = np.reshape(self.df, (-1, 1))
        return 2 * stdtr(df, -np.abs(shares) * stdtrit(df, (1 + self.prob) / 2))

    def widened(self, factor: Array) -> Level:
        return self._replace(stretch=self.stretch * factor)

    def where_known(self) -> Level:
        """With no stretch where there is no robust error, so that the limits can be computed and then dropped."""
        return self._replace(stretch=np.nan_to_num(self.stretch, nan=1.0))


@dataclass(frozen=True, eq=False)
class Leverage:
    """The clusters that matter, in coordinates in which the information is the identity.

    Attributes
    ----------
    whitening : array (columns, k)
        It takes rows of the design, and contrasts, to those coordinates.
    copies : array (clusters,)
        How many alike each cluster stands for.
    information, variance : array (clusters, k, k)
        Of one copy of each cluster, its share of the information and the variance of its score.
    total_variance : array (k, k)
        That of the score of all clusters, the negligible ones too.
    unmeasured : array (k, m)
        The directions that only one cluster measures. Its residual along them is zero whatever happens.
    """

    whitening: Array
    copies: Array
    information: Array
    variance: Array
    total_variance: Array
    unmeasured: Array

    @classmethod
    def of(
        cls, design: Array, information: Array, variance: Array, residual: Array, cluster: Array, copies: Array
    ) -> Leverage:
        """From each row's `information`, and the `variance` that its `residual` would have if it stood alone."""
        whitening = _whitening(design, information)
        z = design @ whitening
        exposure = sum_by(cluster, information[:, None] * z, len(copies)) / copies[:, None]
        shared = _shared_variance(information, variance, residual, cluster, copies)
        leverage = np.bincount(cluster, information * (z**2).sum(axis=1), len(copies)) / copies
        kept = np.argsort(-leverage)[: min((leverage > _NEGLIGIBLE).sum(), _MOST_CELLS // z.shape[1] ** 2)]

        own_information, own_variance = _grams(z, [information, variance], cluster, kept) / copies[kept, None, None]
        own_variance += shared * exposure[kept, :, None] * exposure[kept, None, :]
        values, directions = np.linalg.eigh(own_information[leverage[kept] > _WHOLE])
        return cls(
            whitening=whitening,
            copies=copies[kept],
            information=own_information,
            variance=own_variance,
            total_variance=(z.T * variance) @ z + shared * (exposure.T * copies) @ exposure,
            unmeasured=directions.swapaxes(1, 2)[values > _WHOLE].T,
        )

    def correction(self, contrasts: Array) -> Correction:
        """For `contrasts` (m, columns) of the coefficients. One that is all zeros needs none."""
        distinct, place = np.unique(contrasts, axis=0, return_inverse=True)
        whitened = distinct @ self.whitening
        length = np.linalg.norm(whitened, axis=1)
        inflation, df = Correction.none(len(distinct))
        varying = np.flatnonzero(length > 0)
        for batch in batches(len(varying), self.information.size):
            some = varying[batch]
            inflation[some], df[some] = self._of_unit_contrasts(whitened[some] / length[some, None])
        return Correction(inflation=inflation[place.ravel()], df=df[place.ravel()])

    def uncorrelated(self, contrasts: Array) -> Array:
        """The matrix that mixes some `contrasts` into uncorrelated ones, whichever way their span was coded."""
        whitened = contrasts @ self.whitening
        mixing = _whitening(whitened.T, np.ones(whitened.shape[1])).T
        unit = mixing @ whitened
        shares = unit @ self.information @ unit.T
        _, rotation = np.linalg.eigh(np.tensordot(self.copies, shares @ shares, 1))
        return rotation.T @ mixing

    def _of_unit_contrasts(self, contrasts: Array) -> tuple[Array, Array]:
        """The clusters' terms have the covariance `diag(own) - F P' - P F'`, of which two traces are needed."""
        fitted = np.moveaxis(self.information @ contrasts.T, 2, 0)  # F: (contrasts, clusters, k)
        with_score = np.moveaxis(self.variance @ contrasts.T, 2, 0)
        pull = with_score - fitted @ self.total_variance / 2  # P
        own = (with_score * contrasts[:, None]).sum(axis=2)
        lost = 2 * (fitted * pull).sum(axis=2)
        true_variance = ((contrasts @ self.total_variance) * contrasts).sum(axis=1)
        mean = true_variance - lost @ self.copies

        def summed(first: Array, second: Array) -> Array:
            return (first.swapaxes(1, 2) * self.copies) @ second

        cross = summed(fitted, pull)
        low_rank = summed(fitted, fitted) * summed(pull, pull) + cross * cross.swapaxes(1, 2)
        squares = (own**2 - 2 * own * lost) @ self.copies + 2 * low_rank.sum(axis=(1, 2))

        measured = ((contrasts @ self.unmeasured) ** 2).sum(axis=1) < _MOST_UNMEASURED
        mean = np.where(measured & (mean > 0), mean, np.nan)
        df = np.divide(mean**2, squares, out=mean * np.inf, where=squares > 0)
        return np.sqrt(true_variance / mean), np.maximum(df, 1.0)


def _whitening(design: Array, weight: Array) -> Array:
    """The matrix (columns, rank) that gives the design weighted squares of one and products of zero."""
    gram = (design.T * weight) @ design
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    kept = values > 1e-12
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


def _shared_variance(information: Array, variance: Array, residual: Array, cluster: Array, copies: Array) -> float:
    """The variance of a relative risk that each cluster shares, from how far its residual passes its rows' own."""
    excess = (np.bincount(cluster, residual, len(copies)) ** 2 / copies).sum() - variance.sum()
    return float(max(excess, 0.0) / (np.bincount(cluster, information, len(copies)) ** 2 / copies).sum())


def _grams(z: Array, weights: list[Array], cluster: Array, kept: Array) -> Array:
    """`z' W z` within each of the `kept` clusters, for each of some row weights: (weights, kept, k, k)."""
    chosen = np.flatnonzero(np.isin(cluster, kept))
    chosen = chosen[np.argsort(cluster[chosen], kind="stable")]
    low, high = (np.searchsorted(cluster[chosen], kept + step) for step in (0, 1))
    weight = np.array(weights)
    grams = np.empty((len(weights), len(kept), z.shape[1], z.shape[1]))
    for g in range(len(kept)):
        own = chosen[low[g] : high[g]]
        grams[:, g] = (z[own].T * weight[:, None, own]) @ z[own]
    return grams
