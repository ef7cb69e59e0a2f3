"""The only module that imports PyMC, PyTensor, nutpie and ArviZ, and the only one that knows their versions.

PyMC 5 comes with ArviZ 0.23 and InferenceData; PyMC 6 with ArviZ 1 and xarray's DataTree. Everything is imported
on first use, so that maximum-likelihood work never pays for it.
"""

import dataclasses
import re
import warnings
from collections.abc import Callable, Hashable
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
from scipy.special import log_softmax

from bayesgof.core.rows import Array
from bayesgof.errors import FitError
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.running import stream, watched

_COMPILED: dict[Hashable, Any] = {}
_KEEP_COMPILED = 32


@cache
def arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces its successor on import
        import arviz
    return arviz


def _is_new() -> bool:
    return not arviz().__version__.startswith("0.")


def pymc() -> tuple[Any, Any]:
    """PyMC and `pytensor.tensor`."""
    arviz()
    import pymc
    import pytensor.tensor

    return pymc, pytensor.tensor


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A PyMC model as a function of named arrays.

    `build(pm, pt, data)` declares the variables, with each array as a `pm.Data`. Two recipes with the same `key`
    differ only in those arrays and share one compiled sampler. `start` and `spread` place the chains' first
    points, on the unconstrained scale and in the order of declaration.
    """

    key: Hashable
    build: Callable[[Any, Any, dict[str, Any]], None]
    data: dict[str, Array]
    start: Array
    spread: Array

    def first_point(self, seed: Any) -> Array:
        return self.start + self.spread * np.random.default_rng(seed).uniform(-1, 1, len(self.start))

    def model(self) -> Any:
        pm, pt = pymc()
        with pm.Model() as model:
            self.build(pm, pt, {name: _shared(pm, name, values) for name, values in self.data.items()})
        return model


def _shared(pm: Any, name: str, values: Array) -> Any:
    values = np.array(values)
    return pm.Data(name, values.astype(float if values.dtype.kind != "i" else np.int64))


def sample_nuts(recipe: Recipe, options: Sampling) -> tuple[dict[str, Array], dict[str, Array]]:
    """Draws (chain, draw, ...) of the model's variables and the sampler's statistics, from nutpie."""
    arviz()
    import nutpie

    if recipe.key not in _COMPILED:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # notices on BLAS and caching, which users cannot act on
            compiled = nutpie.compile_pymc_model(recipe.model())
        if len(_COMPILED) >= _KEEP_COMPILED:
            del _COMPILED[next(iter(_COMPILED))]
        used = {getattr(key, "name", key) for key in getattr(compiled, "shared_var_keys", compiled.shared_data)}
        _COMPILED[recipe.key] = compiled, used
    compiled, used = _COMPILED[recipe.key]

    compiled = compiled.with_data(**{name: values for name, values in recipe.data.items() if name in used})
    compiled = dataclasses.replace(compiled, initial_point_func=recipe.first_point)
    return _run(compiled, options, options.n_jobs if options.n_jobs and options.n_jobs > 0 else None)


def takes_python_density() -> bool:
    """Whether `sample_density` is safe. Earlier nutpie can deadlock while it calls back into Python."""
    return tuple(map(int, re.findall(r"\d+", metadata.version("nutpie"))[:3])) >= (0, 16, 11)


def sample_density(
    density: Callable[[Array], tuple[float, Array]], recipe: Recipe, options: Sampling
) -> tuple[Array, dict[str, Array]]:
    """NUTS on a ready-made log density and gradient of the recipe's one free vector. PyMC has nothing to compile."""
    arviz()
    from nutpie.compiled_pyfunc import from_pyfunc

    size = len(recipe.start)
    model = from_pyfunc(
        size,
        lambda: density,
        lambda *_: lambda x: {"x": x.copy()},
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=recipe.first_point,
    )
    variables, stats = _run(model, options, cores=1)  # more threads would only queue for Python's lock
    return variables["x"], stats


def _run(compiled: Any, options: Sampling, cores: int | None) -> tuple[dict[str, Array], dict[str, Array]]:
    import nutpie

    try:
        running = nutpie.sample(
            compiled,
            draws=options.draws,
            tune=options.tune,
            chains=options.chains,
            cores=cores,
            seed=int(stream(options.seed, "nuts").integers(2**31)),
            target_accept=options.target_accept,
            save_warmup=False,
            progress_bar=options.progressbar and watched(),
            blocking=False,
        )
        try:
            trace = running.wait()
        except KeyboardInterrupt:  # nutpie alone would hand back the unfinished chains as if they were complete
            running.cancel()
            raise
        if getattr(running, "display_id", None) is not None:  # in a notebook, the bar goes once the work is done
            running.display_id.update({"text/html": "", "text/plain": ""}, raw=True)
    except RuntimeError as error:
        raise FitError(f"NUTS failed ({str(error).splitlines()[0]}); try tighter priors or fewer terms") from None
    names = {
        "diverging": "diverging",
        "energy": "energy",
        "logp": "lp",
        "depth": "tree_depth",
        "step_size": "step_size",
    }
    stats = {new: np.array(trace["sample_stats"][old].values) for old, new in names.items()}
    return {str(name): np.array(array.values) for name, array in trace["posterior"].data_vars.items()}, stats


def diagnose(draws: Array) -> Array:
    """Rank-normalised R-hat, bulk ESS and 5%/95% tail ESS (3, k) of `draws` (chain, draw, k)."""
    az = arviz()
    # Both generations take a (chain, draw) array; only the newer must be told the tail probabilities.
    tail = {"prob": (0.05, 0.95)} if _is_new() else {}
    result = np.empty((3, draws.shape[2]))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for k in range(draws.shape[2]):
            one = np.ascontiguousarray(draws[:, :, k], dtype=float)
            split = one if len(one) > 1 else one[0, : one.size // 2 * 2].reshape(2, -1)
            result[:, k] = az.rhat(split), az.ess(one, method="bulk"), az.ess(one, method="tail", **tail)
    return result


def smoothed_weights(log_likelihood: Array) -> tuple[Array, Array]:
    """Normalised leave-one-out log weights (points, draws) by Pareto smoothing, and each point's Pareto k."""
    log_weight = np.full(log_likelihood.shape, -np.log(log_likelihood.shape[1]))
    k = np.zeros(len(log_likelihood))
    varies = np.ptp(log_likelihood, axis=1) > 1e-12  # a subject with no exposure says nothing, and has no tail
    # Where the largest weights are one repeated draw, no tail can be fitted, and the raw weights are unreliable.
    draws = log_likelihood.shape[1]
    tail = np.sort(log_likelihood, axis=1)[:, : int(min(draws / 5, 3 * np.sqrt(draws)))]
    stuck = varies & (np.ptp(tail, axis=1) < 1e-13)
    varies &= ~stuck
    if varies.any():
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            if _is_new():
                import xarray

                array = xarray.DataArray(log_likelihood[varies], dims=["point", "draw"])
                smoothed = array.azstats.psislw(dim="draw", r_eff=1.0)
                log_weight[varies], k[varies] = (smoothed[0].transpose("point", "draw").values, smoothed[1].values)
            else:
                log_weight[varies], k[varies] = arviz().psislw(-log_likelihood[varies], reff=1.0)
    stuck |= np.isnan(log_weight).any(axis=1) | np.isnan(k)
    if stuck.any():
        log_weight[stuck], k[stuck] = log_softmax(-log_likelihood[stuck], axis=1), np.inf
    return log_weight, k


def container(groups: dict[str, Any]) -> Any:
    """ArviZ's container for these xarray Datasets."""
    import xarray

    return xarray.DataTree.from_dict(groups) if _is_new() else arviz().InferenceData(**groups)


def lazy_variable(dims: list[str], shape: tuple[int, ...], compute: Callable[..., Array]) -> Any:
    """An xarray variable whose values come from `compute(*indices)` when somebody reads them."""
    import xarray
    from xarray.core import indexing

    class Computed(xarray.backends.BackendArray):
        def __init__(self) -> None:
            self.shape, self.dtype = shape, np.dtype(float)

        def __getitem__(self, key: Any) -> Array:
            return indexing.explicit_indexing_adapter(key, shape, indexing.IndexingSupport.BASIC, self.read)

        def read(self, key: tuple[Any, ...]) -> Array:
            indices = [np.arange(size)[part] for size, part in zip(shape, key, strict=True)]
            return compute(*map(np.atleast_1d, indices)).reshape([len(i) for i in indices if np.ndim(i)])

    return xarray.Variable(dims, indexing.MemoryCachedArray(indexing.LazilyIndexedArray(Computed())))
