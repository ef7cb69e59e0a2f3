"""A Metropolis proposal for a likelihood with normal weights whose standard deviations are unknown.

It is the posterior that a normal likelihood would give. The weights then integrate out, so each standard deviation has
a law that can be tabulated. Given those the weights are normal, and given the weights so are the fixed parameters.
A point holds the fixed parameters, the weights, and the log of each standard deviation over its prior's scale.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesgof.core.rows import Array, batches
from bayesgof.inference.metropolis import BatchDensity, Chains, metropolis_by_mixture
from bayesgof.inference.mixture_proposal import Mixture
from bayesgof.inference.newton import symmetric_root
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.proposals import Histograms, LogDensity, Noise, middles
from bayesgof.inference.running import stream

_SD_EDGES = np.linspace(-14, 6, 501)
_COMPONENTS = 5
_FIRST_DRAWS = 400  # of each
_FLATTENING = 0.9  # the power of a standard deviation's approximate density, which widens it a little


@dataclass(frozen=True, eq=False)
class HierarchyProposal:
    """
    Attributes
    ----------
    term, scales, sd
        Whose each weight is; and for each term, the scale of its half-normal prior and a guess of its sd.
    information, score
        With the fixed parameters integrated out, the log-likelihood is `score' w - w' information w / 2`.
    origin, root, slopes
        The fixed parameters are `origin + root @ noise + slopes @ w`.
    """

    term: Array
    scales: Array
    sd: Array
    information: Array
    score: Array
    origin: Array
    root: Array
    slopes: Array
    noise: Noise

    @classmethod
    def of(
        cls,
        density: LogDensity,
        mode: Array,
        gradient: Array,
        information: Array,
        term: Array,
        scales: Array,
        sd: Array,
    ) -> HierarchyProposal:
        """From the likelihood's log `density`, and its derivatives at the `mode` that the guessed `sd` gives."""
        n_fixed = len(mode) - len(term)
        fixed, weights = slice(n_fixed), slice(n_fixed, None)
        root = symmetric_root(information[fixed, fixed])
        slopes = -root @ root @ information[fixed, weights]
        reduced = information[weights, weights] + information[weights, fixed] @ slopes
        curvatures, directions = np.linalg.eigh(reduced)
        reduced = (directions * np.maximum(curvatures, 0.0)) @ directions.T
        of_fixed = Noise.probed(density, mode, np.pad(root, ((0, len(term)), (0, 0))))
        return cls(
            term=term,
            scales=scales,
            sd=sd,
            information=reduced,
            score=gradient[weights] + reduced @ mode[weights],
            origin=mode[fixed] - slopes @ mode[weights],
            root=root,
            slopes=slopes,
            noise=of_fixed.followed_by(Noise.normal(len(term))),
        )

    def tilted(self, slope: Array) -> HierarchyProposal:
        on_fixed, on_weights, _ = self.parts(slope)
        origin = self.origin + self.root @ (on_fixed @ self.root)
        return replace(self, origin=origin, score=self.score + on_weights + on_fixed @ self.slopes)

    def tempered(self, power: float) -> HierarchyProposal:
        """A wider one, for a likelihood that bounds some weights on one side only."""
        return replace(self, information=power * self.information, score=power * self.score)

    def parts(self, points: Array) -> list[Array]:
        """The fixed parameters, the weights and the relative log standard deviations of points (..., p)."""
        return np.split(points, [len(self.origin), len(self.origin) + len(self.term)], axis=-1)

    def log_prior(self, points: Array) -> Array:
        """That of the weights and the log standard deviations (size,), up to a constant."""
        _, weights, log_sd = self.parts(points)
        of_sd = log_sd - np.exp(2 * log_sd) / 2
        sd = (self.scales * np.exp(log_sd))[:, self.term]
        return of_sd.sum(axis=1) - (np.log(sd) + (weights / sd) ** 2 / 2).sum(axis=1)

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        log_sd = self._law_of_sd.draw(size, rng)
        noise, log_density = self.noise.draw(size, rng)
        log_density += self._law_of_sd.log_density(log_sd)

        n_fixed = len(self.origin)
        weights = np.empty((size, len(self.term)))
        for some in batches(size, len(self.term) ** 2, budget=200_000):
            weights[some], log_jacobian = self._weights(self.scales * np.exp(log_sd[some]), noise[some, n_fixed:])
            log_density[some] += log_jacobian
        fixed = self.origin + noise[:, :n_fixed] @ self.root.T + weights @ self.slopes.T
        return np.hstack([fixed, weights, log_sd]), log_density

    def _weights(self, sd: Array, noise: Array) -> tuple[Array, Array]:
        """The weights (size, weights) given each `sd` (size, terms), and the log Jacobian of the noise in them.

        Over their sd, they have the precision `Q = I + sd information sd = L L'`. So they are `Q^-1 (sd score + L z)`.
        """
        sd = sd[:, self.term]
        precision = np.eye(len(self.term)) + sd[:, :, None] * self.information * sd[:, None, :]
        root = np.linalg.cholesky(precision)
        relative = np.linalg.solve(precision, (sd * self.score)[:, :, None] + root @ noise[:, :, None])[:, :, 0]
        return sd * relative, np.log(np.diagonal(root, axis1=1, axis2=2) / sd).sum(axis=1)

    @cached_property
    def _law_of_sd(self) -> Histograms:
        log_densities = [self._log_density_of_sd(t) for t in range(len(self.scales))]
        return Histograms.of(_SD_EDGES, _FLATTENING * np.array(log_densities))

    def _log_density_of_sd(self, t: int) -> Array:
        """On the grid of relative logs, with the other terms' weights integrated out at their guessed sd."""
        own = self.term == t
        of_others = self.information[np.ix_(~own, ~own)] + np.diag(self.sd[self.term[~own]] ** -2.0)
        shared = self.information[np.ix_(~own, own)]
        follow = np.linalg.solve(of_others, shared)
        precision, directions = np.linalg.eigh(self.information[np.ix_(own, own)] - shared.T @ follow)
        score = (self.score[own] - self.score[~own] @ follow) @ directions

        log_sd = middles(_SD_EDGES)
        variance = (self.scales[t] * np.exp(log_sd)) ** 2
        left = 1 / (1 + np.outer(variance, np.maximum(precision, 0.0)))  # the share of its variance that a weight keeps
        log_likelihood = (variance * (left @ score**2) + np.log(left).sum(axis=1)) / 2
        return log_likelihood + log_sd - np.exp(2 * log_sd) / 2


def by_relative_weights(
    proposal: HierarchyProposal, density: BatchDensity, n_rows: int, options: Sampling
) -> Chains | None:
    """As `metropolis`, for a likelihood that says too little to be near normal.

    Each weight over its standard deviation is then close to its prior, and a mixture can learn the rest. Its first
    components are slices of the `proposal` along the standard deviations.
    """

    def log_stretch(points: Array) -> Array:
        """From relative weights to weights, for each coordinate."""
        fixed, _, log_sd = proposal.parts(points)
        return np.concatenate([0 * fixed, (np.log(proposal.scales) + log_sd)[..., proposal.term], 0 * log_sd], axis=-1)

    def relative_density(points: Array, rng: np.random.Generator | None) -> tuple[Array, Array]:
        stretch = log_stretch(points)
        values, extras = density(points * np.exp(stretch), rng)
        return values + stretch.sum(axis=1), extras

    first, _ = proposal.draw(_COMPONENTS * _FIRST_DRAWS, stream(options.seed, "mixture"))
    order = np.argsort(proposal.parts(first)[2].sum(axis=1))
    slices = np.split((first / np.exp(log_stretch(first)))[order], _COMPONENTS)
    shares = np.full(_COMPONENTS, 1 / _COMPONENTS)
    mixture = Mixture(shares, np.mean(slices, axis=1), np.array([np.cov(one.T) for one in slices]))

    chains = metropolis_by_mixture(mixture, relative_density, n_rows, options)
    if chains is None:
        return None
    stretch = log_stretch(chains.points)
    stats = chains.stats | {"lp": chains.stats["lp"] - stretch.sum(axis=-1)}
    return Chains(chains.points * np.exp(stretch), chains.extras, stats)
