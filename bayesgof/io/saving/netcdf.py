"""The container of a saved fit: one netCDF file, with ArviZ's groups beside a `bayesgof` group of arrays and JSON."""

import hashlib
import io
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from bayesgof import limits
from bayesgof._version import __version__
from bayesgof.core.rows import Array
from bayesgof.data.columns import some
from bayesgof.data.writing import HDF5_SIGNATURE, write_atomically
from bayesgof.errors import FileFormatError
from bayesgof.inference.posterior import Posterior
from bayesgof.io.saving import frames

_GROUPS = ("bayesgof", "posterior", "sample_stats")
_FLAGS = ("diverging", "accepted")  # the samplers' statistics that are true or false

Groups = dict[str, dict[str, Array]]


class UnknownContent(Exception):
    """A file holds something that this release has no meaning for."""


def require_known(what: str, found: Iterable[str], known: Collection[str]) -> None:
    """Refuse any of the names `found` in a file that is not `known`."""
    if unknown := [name for name in found if name not in known]:
        raise UnknownContent(f"{what} ({some(unknown)})")


class Contents(NamedTuple):
    """What a file holds: a `header` of JSON, the `arrays` that it names, and any draws."""

    version: int
    header: dict[str, Any]
    arrays: dict[str, Array]
    posterior: Posterior | None


def draw_groups(posterior: Posterior) -> dict[str, Any]:
    """ArviZ's `posterior` and `sample_stats` Datasets. Variables with no entries are left out."""
    import xarray

    n_chains, n_draws = posterior.shape
    numbering = {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}
    variables = {
        name: (["chain", "draw", *posterior.dims[name]], draws)
        for name, draws in posterior.variables.items()
        if draws.size
    }
    coords = {name: np.array(labels, dtype=object) for name, labels in posterior.coords.items() if labels}
    groups = {"posterior": xarray.Dataset(variables, numbering | coords)}
    if posterior.stats:
        stats = {name: (["chain", "draw"], values) for name, values in posterior.stats.items()}
        groups["sample_stats"] = xarray.Dataset(stats, numbering)
    return groups


def write(contents: Contents, path: Any) -> None:
    """Write the file whole, or leave any old one as it is."""
    write_atomically(path, as_bytes(contents))


def as_bytes(contents: Contents) -> bytes:
    import xarray

    posterior = contents.posterior
    header = contents.header | {"posterior": None}
    groups = {}
    if posterior is not None:
        header["posterior"] = {"dims": posterior.dims, "coords": posterior.coords, "monitored": posterior.monitored}
        groups = draw_groups(posterior)

    # netCDF has no booleans, and reads an axis of length zero as unlimited.
    header["layout"] = {name: [values.shape, values.dtype == bool] for name, values in contents.arrays.items()}
    flat = {name: _stored_form(values).ravel() for name, values in contents.arrays.items() if values.size}
    flat["header"] = frames.to_bytes(header)
    groups["bayesgof"] = xarray.Dataset({name: (f"{name}_size", values) for name, values in flat.items()})

    values = {group: {name: one.values for name, one in data.data_vars.items()} for group, data in groups.items()}
    attributes = {"bayesgof_format": contents.version, "bayesgof_version": __version__, "sha256": _checksum(values)}
    groups["/"] = xarray.Dataset(attrs=attributes)

    # Built in memory: the HDF5 library does not recover cleanly from a full disk.
    buffer = io.BytesIO()
    xarray.DataTree.from_dict(groups).to_netcdf(buffer, engine="h5netcdf")
    content = buffer.getvalue()
    limits.enforce("bytes in a saved fit", len(content), limits.FILE_BYTES, "keep fewer columns or draws")
    return content


def read(stream: Any, path: Any, size: int, newest: int) -> Contents:
    """Read an open file of `size` bytes, if its format is no later than `newest`. Damage raises a built-in error."""
    import h5py

    if stream.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
        raise FileFormatError(f"{path} is not a saved bayesgof fit: it is not a netCDF-4 file")
    with h5py.File(stream, "r") as file:
        version = _version(file, path, newest)
        groups = _checked_groups(file, size)

    flat = groups["bayesgof"]
    header = frames.from_bytes(flat["header"])
    arrays = {}
    layout = header.pop("layout")
    require_known("arrays", flat, ["header", *layout])
    for name, (shape, boolean) in layout.items():
        values = flat.get(name, np.empty(0)).reshape(shape)
        arrays[name] = values.astype(bool) if boolean else values
    about_draws = header.pop("posterior")
    posterior = _posterior(about_draws, groups) if about_draws else None
    return Contents(version, header, arrays, posterior)


def _stored_form(values: Array) -> Array:
    return values.astype("i1") if values.dtype == bool else values


def _checksum(groups: Groups) -> str:
    """HDF5 does not notice damage to the values, so they get a checksum."""
    digest = hashlib.sha256()
    for group in sorted(groups):
        for name, values in sorted(groups[group].items()):
            digest.update(f"{group}/{name}{values.shape}".encode())
            if values.size:
                stored = _stored_form(values)
                digest.update(np.ascontiguousarray(stored, stored.dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def _version(file: Any, path: Any, newest: int) -> int:
    if "bayesgof_format" not in file.attrs:
        raise FileFormatError(f"{path} is not a saved bayesgof fit; for a posterior of your own, use from_posterior")
    version = int(np.ravel(file.attrs["bayesgof_format"])[0])
    if version > newest:
        raise FileFormatError(f"{path} has format {version}, and this release reads up to {newest}; upgrade bayesgof")
    return version


def _members(node: Any) -> list[tuple[str, Any]]:
    """What a group holds itself; links are not followed."""
    import h5py

    return [(name, node[name]) for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink)]


def _checked_groups(file: Any, size: int) -> Groups:
    require_known("groups", file, _GROUPS)
    found = {}
    for group, node in _members(file):
        found[group] = {name: dataset for name, dataset in _members(node) if not dataset.is_scale}

    # We never compress or link, so a file that claims more than it holds, or points elsewhere, is not ours.
    datasets = [dataset for group in found.values() for dataset in group.values()]
    if sum(dataset.nbytes for dataset in datasets) > size:
        raise ValueError("the file claims more than it holds")
    if any(dataset.external or dataset.is_virtual or dataset.compression for dataset in datasets):
        raise ValueError("the file is compressed, or points to others")

    groups = {group: {name: dataset[...] for name, dataset in own.items()} for group, own in found.items()}
    stored = file.attrs["sha256"]
    if _checksum(groups) != (stored.decode() if isinstance(stored, bytes) else stored):
        raise ValueError("the checksum differs")
    return groups


def _posterior(about: dict[str, Any], groups: Groups) -> Posterior:
    draws = groups["posterior"]
    require_known("variables", draws, about["dims"])
    shape = next(iter(draws.values())).shape[:2]
    stats = groups.get("sample_stats", {})
    return Posterior(
        variables={name: draws.get(name, np.empty((*shape, 0))) for name in about["dims"]},
        dims=about["dims"],
        coords=about["coords"],
        stats={name: values.astype(bool) if name in _FLAGS else values for name, values in stats.items()},
        monitored=tuple(about["monitored"]),
    )
