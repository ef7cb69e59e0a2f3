"""How well chains have mixed: rank-normalised R-hat and effective sample sizes (Vehtari et al., 2021).

ArviZ has the same, and the tests compare the two. But it takes longer to import than a fit takes to make and check.
Arrays here are (variables, chains, draws).
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from bayesgof.core.rows import Array, batches

_TAILS = (0.05, 0.95)
_FIRST_LAGS = 12  # within which the autocorrelation of good chains dies out


@np.errstate(all="ignore")  # chains that never moved have no figures
def diagnose(draws: Array) -> Array:
    """R-hat, the bulk ESS and the tail ESS (3, k) of the draws (chain, draw, k) of k variables."""
    by_variable = np.moveaxis(draws, 2, 0)
    parts = (_diagnose(by_variable[some].astype(float)) for some in batches(len(by_variable), by_variable[0].size))
    return np.hstack(list(parts))


def _diagnose(chains: Array) -> Array:
    in_order = np.sort(chains.reshape(len(chains), -1), axis=1)
    halves = _halves(chains)
    scores = _normal_scores(halves)
    # R-hat compares chains, so a lone one counts as two.
    compared = halves if chains.shape[1] > 1 else _halves(halves)
    distances = np.abs(compared - _quantile(in_order, 0.5))
    of_location = _rhat(scores if compared is halves else _normal_scores(compared))
    rhat = np.maximum(of_location, _rhat(_normal_scores(distances)))
    tails = [_effective_size(1.0 * (halves <= _quantile(in_order, share))) for share in _TAILS]
    return np.array([rhat, _effective_size(scores), np.minimum(*tails)])


def _halves(chains: Array) -> Array:
    """Each chain as two, without the middle one of an odd number of draws."""
    half = chains.shape[2] // 2
    return np.concatenate([chains[:, :, :half], chains[:, :, -half:]], axis=1)


def _quantile(in_order: Array, share: float) -> Array:
    """Of sorted draws (variables, all draws), as (variables, 1, 1)."""
    place, fraction = divmod(share * (in_order.shape[1] - 1), 1)
    low, high = in_order[:, int(place)], in_order[:, int(place) + 1]
    return (low + fraction * (high - low))[:, None, None]


def _normal_scores(chains: Array) -> Array:
    """The normal quantile of each draw's rank among all its variable's. Ties have their mean rank."""
    flat = chains.reshape(len(chains), -1)
    by_half_rank = _scores_of_half_ranks(flat.shape[1])
    scores = np.empty(flat.shape)
    for values, own in zip(flat, scores, strict=True):
        order = np.argsort(values)
        in_order = values[order]
        edges = np.concatenate([[0], np.flatnonzero(in_order[1:] != in_order[:-1]) + 1, [len(values)]])
        own[order] = np.repeat(by_half_rank[edges[:-1] + edges[1:] - 1], edges[1:] - edges[:-1])
    return scores.reshape(chains.shape)


@lru_cache(maxsize=2)
def _scores_of_half_ranks(size: int) -> Array:
    """Blom's scores of the ranks 1, 1.5, 2 and so on up to `size`."""
    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def _rhat(chains: Array) -> Array:
    n = chains.shape[2]
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    between = chains.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt((n - 1) / n + between / within)


def _effective_size(chains: Array) -> Array:
    """By Geyer's rule: autocorrelations are added in pairs while those are positive, and no pair counts for more than
    the one before. A variable with one value has as many effective draws as draws.
    """
    _, n_chains, n = chains.shape
    total = n_chains * n
    most_lags = max(2 * ((n - 1) // 2), 2)
    correlation = _autocorrelation(chains, min(_FIRST_LAGS, most_lags))
    if (correlation[:, ::2] + correlation[:, 1::2] > 0).all(axis=1).any():
        correlation = _autocorrelation(chains, most_lags)
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    pairs[:, -1] = 0.0
    is_counted = np.logical_and.accumulate(pairs > 0, axis=1)
    summed = (np.minimum.accumulate(pairs, axis=1) * is_counted).sum(axis=1)
    next_even = correlation[np.arange(len(pairs)), 2 * is_counted.sum(axis=1)]
    time = np.maximum(2 * summed - 1 + np.maximum(next_even, 0.0), 1 / np.log10(total))
    return np.where(np.ptp(chains, axis=(1, 2)) > 0, total / time, total)


def _autocorrelation(chains: Array, n_lags: int) -> Array:
    """That of all the chains together (variables, lags), which is high at any lag if their means differ."""
    _, n_chains, n = chains.shape
    means = chains.mean(axis=2, keepdims=True)
    centred = chains - means
    if n_lags <= _FIRST_LAGS:
        products = [np.einsum("vcd,vcd->v", centred[:, :, lag:], centred[:, :, : n - lag]) for lag in range(n_lags)]
        covariance = np.transpose(products) / (n_chains * n)
    else:
        spectrum = np.fft.rfft(centred, 2 * n)
        covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1))[:, :n_lags] / n
    within = covariance[:, :1] * n / (n - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1.0
    return correlation
