"""Variables of xarray whose values are computed only when somebody reads them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray
from xarray.core import indexing

from bayesgof.core.rows import Array


class _Computed(xarray.backends.BackendArray):
    def __init__(self, shape: tuple[int, ...], compute: Callable[..., Array], dtype: type) -> None:
        self.shape = shape
        self.compute = compute
        self.dtype = np.dtype(dtype)

    def __getitem__(self, key: Any) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def __deepcopy__(self, memo: Any) -> "_Computed":
        return self  # it never changes, and it holds a whole model

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the values, and not the model with its data."""
        values = self._read((slice(None),) * len(self.shape))
        return indexing.NumpyIndexingAdapter, (values,)

    def _read(self, key: tuple[int | slice, ...]) -> Array:
        indices = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        values = self.compute(*[np.atleast_1d(index) for index in indices])
        # As in NumPy, a slice keeps its dimension and a single integer drops it.
        kept_shape = [len(index) for index in indices if np.ndim(index)]
        return values.reshape(kept_shape).astype(self.dtype, copy=False)


def lazy_variable(dims: list[str], shape: tuple[int, ...], compute: Callable[..., Array], dtype: type = float) -> Any:
    """`compute` takes one array of indices for each dimension, and returns the values at all their combinations.

    Pickling the variable computes all its values, and leaves `compute` behind.
    """
    lazy = indexing.LazilyIndexedArray(_Computed(shape, compute, dtype))
    return xarray.Variable(dims, indexing.MemoryCachedArray(lazy))
