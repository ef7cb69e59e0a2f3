"""The posterior of a parametric model in NumPy, in the coordinates that suit Metropolis and NUTS."""

from typing import Any

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.inference import bridge
from bayesgof.inference.newton import Optimum, inverse_root, invert
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import one_blas_thread
from bayesgof.models.parametric.functions import NUMPY
from bayesgof.models.parametric.likelihood import Likelihood, row_terms
from bayesgof.models.parametric.stencils import central_steps, slopes_from

_MOST_ROWS_BY_DIFFERENCES = 1500  # with more, the compiled PyMC model makes up for its compiling
_MOST_ROWS = 10_000  # the same, for a family that gives its own slopes
_HELD_BY_PRIOR = 0.4  # of a prior's scale: a shape with a smaller error does not feel that prior's tails
_WIDEST_START = 0.3  # on the inner scale


def is_quick_by_differences(likelihood: Likelihood) -> bool:
    """Whether NUTS is quicker on differences than on the PyMC model. That evaluates every case in every row."""
    return len(likelihood.rows) <= _MOST_ROWS_BY_DIFFERENCES or likelihood.layout.family.log_density is not None


class Straightened:
    """For Metropolis: coordinates in which the posterior is nearer to normal. At the mode they are the inner ones.

    Coefficients on log time spread in proportion to the scale, so a point holds them over it. A shape with a prior of
    Student's may have long tails, so a point holds its inverse hyperbolic sine. The other parameters follow it there,
    as they would along the normal approximation, so that what the data fix tightly stays fixed.
    """

    def __init__(self, likelihood: Likelihood, optimum: Optimum) -> None:
        self.likelihood = likelihood
        self.mode = mode = optimum.x
        layout = likelihood.layout
        scales = np.zeros(layout.size)
        for shape, _, levels, slopes in layout.shape_blocks:
            if np.isfinite(shape.df):
                scales[levels], scales[slopes] = shape.sd, shape.terms_sd
        errors = np.linalg.norm(inverse_root(optimum.information), axis=1)
        is_heavy = (scales > 0) & (errors > _HELD_BY_PRIOR * scales)
        self._heavy = np.flatnonzero(is_heavy)
        self._following = np.eye(layout.size)[is_heavy]
        of_others = optimum.information[:, ~is_heavy]
        self._following[:, ~is_heavy] = -of_others[is_heavy] @ invert(of_others[~is_heavy])
        self._scales = scales[self._heavy]
        self._angles = np.arcsinh(mode[self._heavy] / self._scales)
        self._radii = np.hypot(mode[self._heavy], self._scales)

    def inner(self, points: Array) -> tuple[Array, Array]:
        """The inner parameters of points (..., k), and the log Jacobians (...)."""
        log_stretch = self._log_stretch(points)
        theta = self._stretched(points, log_stretch)
        angles = self._angles + (points - self.mode)[..., self._heavy] / self._radii
        theta += (self._scales * np.sinh(angles) - points[..., self._heavy]) @ self._following
        return theta, self.likelihood.layout.n_linear * log_stretch + np.log(np.cosh(angles)).sum(axis=-1)

    def points(self, theta: Array) -> Array:
        """The points of some inner parameters."""
        angles = np.arcsinh(theta[..., self._heavy] / self._scales)
        straight = self.mode[self._heavy] + self._radii * (angles - self._angles)
        theta = theta + (straight - theta[..., self._heavy]) @ self._following
        return self._stretched(theta, -self._log_stretch(theta))

    def _log_stretch(self, points: Array) -> Array:
        gaps = points - self.mode
        blocks = self.likelihood.layout.shape_blocks
        log_scales = [gaps[..., own.levels].mean(axis=-1) for own in blocks if own.shape.is_log_scale]
        return sum(log_scales, np.zeros(points.shape[:-1]))

    def _stretched(self, points: Array, log_stretch: Array) -> Array:
        gaps = points - self.mode
        gaps[..., : self.likelihood.layout.n_linear] *= np.exp(log_stretch)[..., None]
        return self.mode + gaps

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

    def _has_logs(self, name: str) -> bool:
        return name in self.likelihood.data and self.likelihood.layout.family.with_slopes is not None

    @staticmethod
    def is_quick(likelihood: Likelihood) -> bool:
        """Whether sampling this takes less time than compiling the PyMC model. Curved ridges need too many steps."""
        family = likelihood.layout.family
        if family.has_several_parts:
            return False
        has_slopes = family.with_slopes is not None and "upper" not in likelihood.data
        return is_quick_by_differences(likelihood) or (has_slopes and len(likelihood.rows) <= _MOST_ROWS)

    def _by_row(self, channels: Array) -> tuple[float, Array]:
        """The log-likelihood, up to a constant, and each row's slope in each channel (channels, rows)."""
        family = self.likelihood.layout.family
        data = self.likelihood.data
        if family.with_slopes is None or "background" in data or "upper" in data:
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
        theta = self.mode + self.root @ x
        log_prior, prior_slope = self.prior.with_gradient(theta)
        gradient = slopes.ravel() @ self._slopes + prior_slope @ self.root
        value += log_prior
        if self.likelihood.walls:
            value += float(self.likelihood.walls.log_indicator(theta))
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (-np.inf, np.zeros(len(x)))

    def sample(self, options: Sampling) -> tuple[Array, dict[str, Array]]:
        """Inner draws (chain, draw, k), and the sampler's statistics."""
        spread = np.minimum(2.0, _WIDEST_START / np.linalg.norm(self.root, axis=0))
        with one_blas_thread():
            x, stats = bridge.sample_density(self, bridge.Start(np.zeros(len(self.mode)), spread), options)
        return self.mode + x @ self.root.T, stats
