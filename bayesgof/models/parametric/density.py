"""The posterior of a parametric model in NumPy, in the coordinates that suit Metropolis and NUTS."""

from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.inference import bridge
from bayesgof.inference.newton import Optimum, inverse_root
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import one_blas_thread
from bayesgof.models.parametric.families import NUMPY
from bayesgof.models.parametric.likelihood import Likelihood, central_steps, row_terms, slopes_from

MOST_ROWS_BY_DIFFERENCES = 1500  # with more, the compiled PyMC model makes up for its compiling
_MOST_ROWS = 10_000  # the same, for a family that gives its own slopes
_WIDEST_START = 0.3  # on the inner scale


class Funnel(NamedTuple):
    """For Metropolis. Coefficients on log time spread in proportion to the scale, so a point holds them over it."""

    likelihood: Likelihood
    mode: Array

    def inner(self, points: Array) -> tuple[Array, Array]:
        """The inner parameters of points (..., k), and the log Jacobians (...)."""
        layout = self.likelihood.layout
        gaps = points - self.mode
        log_scales = [gaps[..., own].mean(axis=-1) for shape, own in layout.shape_blocks if shape.is_log_scale]
        log_stretch = sum(log_scales, np.zeros(points.shape[:-1]))
        gaps[..., : layout.n_linear] *= np.exp(log_stretch)[..., None]
        return self.mode + gaps, layout.n_linear * log_stretch

    def density(self, points: Array, _: Any) -> tuple[Array, Array]:
        theta, log_jacobian = self.inner(points)
        return self.likelihood.batch(theta) + log_jacobian, theta[:, :0]


class Density:
    """For NUTS, with its gradient. It is of standardised parameters x, whose inner values are `mode + root @ x`."""

    def __init__(self, likelihood: Likelihood, mode: Optimum) -> None:
        assert likelihood.prior is not None
        self.likelihood = likelihood
        self.prior = likelihood.prior
        self.mode = mode.x
        self.root = inverse_root(mode.information)
        # Channel c of every row is `origin[c] + slopes[c] @ x`. They are stacked, so that one product gives them all.
        n_channels = 1 + len(likelihood.layout.family.shapes)
        at_mode = likelihood.channels(mode.x)
        self._origin = np.vstack(np.broadcast_arrays(*at_mode))
        by_channel = [(likelihood.jacobian * (likelihood.channel == c)) @ self.root for c in range(n_channels)]
        self._slopes = np.vstack(by_channel)
        self._steps = central_steps(n_channels)
        self._log_times = {name: np.log(likelihood.data[name]) for name in ("stop", "start") if self._has_logs(name)}
        self._prior_origin = self.prior.mix @ mode.x
        self._prior_slopes = self.prior.mix @ self.root

    def _has_logs(self, name: str) -> bool:
        return name in self.likelihood.data and self.likelihood.layout.family.with_slopes is not None

    @staticmethod
    def is_quick(likelihood: Likelihood) -> bool:
        """Whether sampling this takes less time than compiling the PyMC model. Curved ridges need too many steps."""
        family = likelihood.layout.family
        if family.parts:
            return False
        return len(likelihood.rows) <= (_MOST_ROWS if family.with_slopes else MOST_ROWS_BY_DIFFERENCES)

    def _by_row(self, channels: Array) -> tuple[float, Array]:
        """The log-likelihood, up to a constant, and each row's slope in each channel (channels, rows)."""
        family = self.likelihood.layout.family
        data = self.likelihood.data
        if family.with_slopes is None:
            moved = [channel + self._steps[:, [c]] for c, channel in enumerate(channels)]
            values = row_terms(family, NUMPY, data, moved)
            return values[0].sum(), slopes_from(values)
        value, slopes = family.with_slopes(self._log_times["stop"], data["ended"], data["exits"], *channels)
        if "start" not in data:
            return value, slopes
        no_events = np.zeros(len(data["enters"]))
        before, slopes_before = family.with_slopes(self._log_times["start"], no_events, data["enters"], *channels)
        return value - before, slopes - slopes_before

    @np.errstate(all="ignore")  # far from the mode, NUTS only needs to see that the density is nil
    def __call__(self, x: Array) -> tuple[float, Array]:
        """The log density, up to a constant, and its gradient."""
        value, slopes = self._by_row(self._origin + (self._slopes @ x).reshape(self._origin.shape))
        prior = self.prior.each
        mixed = self._prior_origin + self._prior_slopes @ x
        prior_slope = prior.precision(mixed) * (prior.loc - mixed)
        gradient = slopes.ravel() @ self._slopes + prior_slope @ self._prior_slopes
        value += float(prior.log_density(mixed))
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (-np.inf, np.zeros(len(x)))

    def sample(self, options: Sampling) -> tuple[Array, dict[str, Array]]:
        """Inner draws (chain, draw, k), and the sampler's statistics."""
        spread = np.minimum(2.0, _WIDEST_START / np.linalg.norm(self.root, axis=0))
        with one_blas_thread():
            x, stats = bridge.sample_density(self, bridge.Start(np.zeros(len(self.mode)), spread), options)
        return self.mode + x @ self.root.T, stats
