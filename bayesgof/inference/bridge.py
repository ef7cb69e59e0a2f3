"""The only module that imports PyMC, PyTensor, nutpie and ArviZ, and the only one that knows their versions.

PyMC 5 comes with ArviZ 0.23 and InferenceData; PyMC 6 comes with ArviZ 1 and xarray's DataTree. Everything is
imported on first use, so that maximum-likelihood work never pays for it.
"""

import dataclasses
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayesgof.collector import collector_paused
from bayesgof.core.rows import Array
from bayesgof.errors import FitError
from bayesgof.inference.posterior import Sampling
from bayesgof.inference.progress import compiling, watched
from bayesgof.inference.running import stream

# Compiled models by their recipe's key, oldest first. Each comes with the names of the data arrays that it reads.
_COMPILED: dict[Hashable, tuple[Any, set[str]]] = {}
_KEEP_COMPILED = 32
# Like our other bars. nutpie's own fills half a screen, and takes its colours from the system, not the notebook.
_NOTEBOOK_BAR = 'Sampling <progress max="{{ total_draws }}" value="{{ total_finished_draws }}"></progress>'

# The sampler's statistics that a fit keeps: nutpie's name for each, and ArviZ's.
_STAT_NAMES = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "step_size": "step_size",
}


# Imports and versions


@cache
def arviz() -> Any:
    """Import ArviZ quietly and return it. Call this before importing PyMC or nutpie, which import it too."""
    with collector_paused(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor on import.
        import arviz
    return arviz


def pymc() -> tuple[Any, Any]:
    """Import PyMC and `pytensor.tensor`, and return both."""
    arviz()
    import pymc
    import pytensor.tensor

    return pymc, pytensor.tensor


def pytensor() -> Any:
    """Import PyTensor and return it."""
    pymc()
    import pytensor

    return pytensor


def _has_arviz_1() -> bool:
    """Whether ArviZ is version 1 or later."""
    return not arviz().__version__.startswith("0.")


# Sampling with NUTS


class Start(NamedTuple):
    """Each chain starts at a uniform draw within `spread` (p,) of `centre` (p,)."""

    centre: Array
    spread: Array

    def first_point(self, seed: Any) -> Array:
        """Draw the point (p,) at which one chain starts."""
        jitter = np.random.default_rng(seed).uniform(-1, 1, len(self.centre))
        return self.centre + self.spread * jitter


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A PyMC model as a function of named arrays.

    Attributes
    ----------
    key : hashable
        Two recipes with the same key differ only in their `data`, and share one compiled sampler.
    build : callable
        `build(pm, pt, data)` declares the variables. It gets PyMC, `pytensor.tensor` and each array as a `pm.Data`.
    data : dict of arrays
        The arrays, by name.
    start, spread : array (p,)
        Each chain starts at a uniform draw within `spread` of `start`. They cover the p free parameters, on the
        unconstrained scale and in the order of declaration.
    """

    key: Hashable
    build: Callable[[Any, Any, dict[str, Any]], None]
    data: dict[str, Array]
    start: Array
    spread: Array

    def model(self) -> Any:
        """Build the PyMC model."""
        pm, pt = pymc()
        with pm.Model() as model:
            data = {name: pm.Data(name, _as_64_bit(values)) for name, values in self.data.items()}
            self.build(pm, pt, data)
        return model


def _as_64_bit(values: Array) -> Array:
    """Copy an array to int64 if it holds signed integers, and otherwise to float64."""
    values = np.array(values)
    return values.astype(np.int64 if values.dtype.kind == "i" else float)


def sample_nuts(recipe: Recipe, options: Sampling) -> tuple[dict[str, Array], dict[str, Array]]:
    """Run NUTS on a recipe. Return its variables (chain, draw, ...) and the sampler's statistics (chain, draw)."""
    compiled, names_read = _compile(recipe)
    data = {name: values for name, values in recipe.data.items() if name in names_read}
    compiled = compiled.with_data(**data)
    compiled = dataclasses.replace(compiled, initial_point_func=Start(recipe.start, recipe.spread).first_point)
    return _run_nutpie(compiled, options, threaded=True)


def sample_model(model: Any, start: Start, options: Sampling) -> tuple[dict[str, Array], dict[str, Array]]:
    """As `sample_nuts`, for a model that is compiled for this once."""
    compiled = dataclasses.replace(_compile_model(model), initial_point_func=start.first_point)
    return _run_nutpie(compiled, options, threaded=True)


def sample_density(
    density: Callable[[Array], tuple[float, Array]], start: Start, options: Sampling, threaded: bool = False
) -> tuple[Array, dict[str, Array]]:
    """Run NUTS on a function that gives a log density and its gradient, so that PyMC has nothing to compile.

    Return the draws (chain, draw, p) and the sampler's statistics (chain, draw). Chains are `threaded` to some gain
    only if the function spends most of its time without the GIL.
    """
    arviz()
    from nutpie.compiled_pyfunc import from_pyfunc

    def variables_at(x: Array) -> dict[str, Array]:
        return {"x": x.copy()}

    n_parameters = len(start.centre)
    model = from_pyfunc(
        ndim=n_parameters,
        make_logp_fn=lambda: density,
        make_expand_fn=lambda *_: variables_at,
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(n_parameters,)],
        expanded_names=["x"],
        make_initial_point_fn=start.first_point,
    )
    variables, stats = _run_nutpie(model, options, threaded)
    return variables["x"], stats


def _compile(recipe: Recipe) -> tuple[Any, set[str]]:
    """The recipe's compiled model and the names of the data arrays that it reads, from the cache if possible."""
    if recipe.key in _COMPILED:
        return _COMPILED[recipe.key]

    compiled = _compile_model(recipe.model())
    # Depending on its version, nutpie lists the arrays under one of two attributes, as variables or as names.
    arrays_read = getattr(compiled, "shared_var_keys", compiled.shared_data)
    names_read = {getattr(array, "name", array) for array in arrays_read}

    if len(_COMPILED) >= _KEEP_COMPILED:
        oldest = next(iter(_COMPILED))
        del _COMPILED[oldest]
    _COMPILED[recipe.key] = (compiled, names_read)
    return compiled, names_read


def _compile_model(model: Any) -> Any:
    import nutpie

    with compiling("the PyMC model"), quietly():
        return nutpie.compile_pymc_model(model)


@contextmanager
def quietly() -> Iterator[None]:
    """Without PyTensor's notices on BLAS and caching, which users cannot act on."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _run_nutpie(compiled: Any, options: Sampling, threaded: bool) -> tuple[dict[str, Array], dict[str, Array]]:
    """Sample a compiled model, and return its variables and the sampler's statistics as plain arrays."""
    import nutpie

    cores = options.n_jobs if options.n_jobs and options.n_jobs > 0 else None
    seed = int(stream(options.seed, "nuts").integers(2**31))
    try:
        sampler = nutpie.sample(
            compiled,
            draws=options.draws,
            tune=options.tune,
            chains=options.chains,
            cores=cores if threaded else 1,
            seed=seed,
            target_accept=options.target_accept,
            save_warmup=False,
            progress_bar=options.progressbar and watched(),
            progress_template=_NOTEBOOK_BAR,
            progress_style="",
            blocking=False,
        )
        trace = _wait_for(sampler)
    except RuntimeError as error:
        reason = str(error).splitlines()[0]
        raise FitError(f"NUTS failed ({reason}); try tighter priors or fewer terms") from None
    variables = {str(name): np.array(array.values) for name, array in trace["posterior"].data_vars.items()}
    stats = {ours: np.array(trace["sample_stats"][theirs].values) for theirs, ours in _STAT_NAMES.items()}
    return variables, stats


def _wait_for(sampler: Any) -> Any:
    """Return the trace of a sampler that runs in the background, and remove its bar from a notebook."""
    try:
        trace = sampler.wait()
    except KeyboardInterrupt:
        # Left to itself, nutpie would hand back the unfinished chains as if they were complete.
        sampler.cancel()
        raise
    notebook_bar = getattr(sampler, "display_id", None)
    if notebook_bar is not None:
        notebook_bar.update({"text/html": "", "text/plain": ""}, raw=True)
    return trace


# Containers


def container(groups: dict[str, Any]) -> Any:
    """ArviZ's container for xarray Datasets that are given by the name of their group, such as "posterior"."""
    import xarray

    if _has_arviz_1():
        return xarray.DataTree.from_dict(groups)
    return _older_container()(**groups)


def dataset_of(group: Any) -> Any:
    """A group of either container as a Dataset."""
    return group.to_dataset() if _has_arviz_1() and hasattr(group, "children") else group


@cache
def _older_container() -> type:
    """InferenceData, but one that lets PyMC replace the log densities, as the newer container does."""

    class InferenceData(arviz().InferenceData):  # type: ignore[misc]
        def add_groups(self, group_dict: Any = None, *arguments: Any, **options: Any) -> None:
            for name in {"log_prior", "log_likelihood"} & set(group_dict or ()) & set(self.groups()):
                delattr(self, name)
            super().add_groups(group_dict, *arguments, **options)

        def __reduce__(self) -> tuple[Any, ...]:
            return container, (dict(self.items()),), {"_attrs": self.attrs}

    return InferenceData
