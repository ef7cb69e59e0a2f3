"""Saved fits: one netCDF file, with ArviZ's groups beside a `bayesgof` group of plain arrays and JSON."""

import hashlib
import io
import os
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof._version import __version__
from bayesgof.core.rows import ARRAY_FIELDS, Array, Rows
from bayesgof.data.table import SurvivalTable
from bayesgof.data.writing import as_path, write_atomically
from bayesgof.errors import BayesgofError, FileFormatError
from bayesgof.inference.posterior import Posterior
from bayesgof.models import frame_codec as codec
from bayesgof.models.aalen.model import BayesianAalenModel, LeastSquaresModel
from bayesgof.models.base import Model
from bayesgof.models.cox_bayes import PiecewiseModel
from bayesgof.models.cox_grouped import GroupedModel, GroupedPosterior
from bayesgof.models.cox_partial import PartialModel
from bayesgof.models.fit import Fit
from bayesgof.models.inference_data import draw_groups
from bayesgof.models.parametric.model import ParametricModel

FORMAT_VERSION = 2
_MODELS: dict[str, type[Model]] = {
    model.kind: model
    for model in (
        PiecewiseModel,
        PartialModel,
        GroupedModel,
        GroupedPosterior,
        ParametricModel,
        LeastSquaresModel,
        BayesianAalenModel,
    )
}
_TABLE_FIELDS = (
    "formula", "names", "terms", "sources", "strata", "outcome_columns", "weighting", "n_dropped", "periods",
)  # fmt: skip


def _digest(groups: dict[str, dict[str, Array]]) -> str:
    """A checksum of the values, since HDF5 does not notice damage to them."""
    digest = hashlib.sha256()
    for group in sorted(groups):
        for name, values in sorted(groups[group].items()):
            digest.update(f"{group}/{name}{values.shape}".encode())
            digest.update(
                np.ascontiguousarray(values, "i1" if values.dtype == bool else values.dtype.newbyteorder("<")).data
                if values.size
                else b""
            )
    return digest.hexdigest()


def save(model: Model, path: Any) -> None:
    import xarray

    if model.kind not in _MODELS:
        raise model.refusal("saved form", "it holds your own functions, so save the posterior with ArviZ")
    table, posterior = model.table, model.posterior
    arrays = {f"rows_{name}": getattr(table.rows, name) for name in ARRAY_FIELDS}
    if table.rows.censoring_group is not None:
        arrays["rows_censoring_group"] = table.rows.censoring_group
    arrays |= {f"model_{name}": values for name, values in model.arrays.items()}
    header = {
        "kind": model.kind,
        "settings": model.settings,
        "has_entry": table.rows.has_entry,
        "table": {name: getattr(table, name) for name in _TABLE_FIELDS},
        "columns": [codec.encode(column, f"column{j}", arrays) for j, (_, column) in enumerate(table.frame.items())],
        "index": codec.encode_index(table.frame.index, "index", arrays),
        "subjects": None if table.subjects is None else codec.encode_index(table.subjects, "subjects", arrays),
        "posterior": None
        if posterior is None
        else {"dims": posterior.dims, "coords": posterior.coords, "monitored": posterior.monitored},
        # netCDF has no booleans, and reads an axis of length zero as unlimited.
        "layout": {name: [values.shape, values.dtype == bool] for name, values in arrays.items()},
    }
    flat = {
        name: values.ravel().astype("i1" if values.dtype == bool else values.dtype)
        for name, values in arrays.items()
        if values.size
    }
    flat["header"] = codec.to_bytes(header)
    groups = {} if posterior is None else draw_groups(posterior)
    groups["bayesgof"] = xarray.Dataset({name: (f"{name}_size", values) for name, values in flat.items()})
    digest = _digest(
        {group: {name: one.values for name, one in data.data_vars.items()} for group, data in groups.items()}
    )
    groups["/"] = xarray.Dataset(
        attrs={"bayesgof_format": FORMAT_VERSION, "bayesgof_version": __version__, "sha256": digest}
    )

    # Built in memory: the HDF5 library does not recover cleanly from a full disk.
    write_atomically(path, _netcdf_bytes(groups))


def _netcdf_bytes(groups: dict[str, Any]) -> memoryview:
    import xarray

    buffer = io.BytesIO()
    xarray.DataTree.from_dict(groups).to_netcdf(buffer, engine="h5netcdf")
    limits.enforce(
        "bytes in a saved fit", buffer.getbuffer().nbytes, limits.FILE_BYTES, "fit to a frame with fewer columns"
    )
    return buffer.getbuffer()


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit written by `Fit.save`. Nothing in the file is run, not even the formula.

    Raises
    ------
    FileFormatError
        If the file is missing, damaged, of another kind, or from a newer release.
    """
    import h5py

    source = as_path(path)
    if not source.is_file():
        raise FileFormatError(f"{path} {'is not a file' if source.exists() else 'does not exist'}")
    limits.enforce(f"bytes in {path}", source.stat().st_size, limits.FILE_BYTES, "it cannot be a saved fit")
    try:
        with source.open("rb") as stream:
            if stream.read(8) != b"\x89HDF\r\n\x1a\n":
                raise FileFormatError(f"{path} is not a saved bayesgof fit: it is not a netCDF-4 file")
            with h5py.File(stream, "r") as file:
                version = _version(file, path)
                return Fit(_rebuild(_read(file, source.stat().st_size), version))
    except BayesgofError:
        raise
    except PermissionError as error:
        raise FileFormatError(f"cannot read {path}: {error.strerror}") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, OverflowError, AttributeError):
        raise FileFormatError(f"{path} is truncated or damaged; restore it, or fit again") from None


def _version(file: Any, path: Any) -> int:
    if "bayesgof_format" not in file.attrs:
        raise FileFormatError(f"{path} is not a saved bayesgof fit; for a posterior of your own, use from_posterior")
    if (version := int(np.ravel(file.attrs["bayesgof_format"])[0])) > FORMAT_VERSION:
        raise FileFormatError(
            f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}; upgrade bayesgof"
        )
    return version


def _read(file: Any, size: int) -> dict[str, dict[str, Array]]:
    import h5py

    def members(node: Any) -> list[tuple[str, Any]]:
        return [(name, node[name]) for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink)]

    found = {
        group: {name: one for name, one in members(node) if not one.is_scale}
        for group, node in members(file)
        if group in ("bayesgof", "posterior", "sample_stats")
    }
    # We never compress or link, so a file that claims more than it holds, or points elsewhere, is not ours.
    everything = [one for group in found.values() for one in group.values()]
    if sum(one.nbytes for one in everything) > size or any(
        one.external or one.is_virtual or one.compression for one in everything
    ):
        raise ValueError
    groups = {group: {name: one[...] for name, one in arrays.items()} for group, arrays in found.items()}
    stored = file.attrs["sha256"]
    if _digest(groups) != (stored.decode() if isinstance(stored, bytes) else stored):
        raise ValueError
    return groups


def _from_format_1(header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Format 1 had no periods, and its inner coefficients were standardised column by column, not whitened."""
    header["table"]["periods"] = []
    if header["kind"] in ("piecewise", "parametric", "aalen"):
        arrays["model_axes"] = np.eye(len(header["table"]["names"]))


def _rebuild(groups: dict[str, dict[str, Array]], version: int) -> Model:
    flat = groups["bayesgof"]
    header, arrays = codec.from_bytes(flat["header"]), {}
    for name, (shape, boolean) in header["layout"].items():
        values = flat.get(name, np.empty(0)).reshape(shape)
        arrays[name] = values.astype(bool) if boolean else values
    if version < 2:
        _from_format_1(header, arrays)
    frame = pd.concat([codec.decode(spec, arrays) for spec in header["columns"]], axis=1)
    frame.index = codec.decode_index(header["index"], arrays)
    rows = Rows(
        **{name: arrays[f"rows_{name}"] for name in ARRAY_FIELDS},
        has_entry=header["has_entry"],
        censoring_group=arrays.get("rows_censoring_group"),
    )
    rows.freeze()
    subjects = None if header["subjects"] is None else codec.decode_index(header["subjects"], arrays)
    table = SurvivalTable(frame=frame, rows=rows, subjects=subjects, **header["table"])
    _require_consistent(table)
    posterior = None
    if about := header["posterior"]:
        shape = next(iter(groups["posterior"].values())).shape[:2]
        variables = {name: groups["posterior"].get(name, np.empty((*shape, 0))) for name in about["dims"]}
        stats = {
            name: one.astype(bool) if name in ("diverging", "accepted") else one
            for name, one in groups.get("sample_stats", {}).items()
        }
        posterior = Posterior(variables, about["dims"], about["coords"], stats, tuple(about["monitored"]))
    own = {name.removeprefix("model_"): values for name, values in arrays.items() if name.startswith("model_")}
    return _MODELS[header["kind"]](table, header["settings"], own, posterior)


def _require_consistent(table: SurvivalTable) -> None:
    """The compiled kernels trust these, so they are checked again."""
    rows = table.rows
    if any(len(getattr(rows, name)) != len(table.frame) for name in ARRAY_FIELDS) or rows.x.shape[1] != len(
        table.names
    ):
        raise ValueError
    if (
        min(rows.stratum.min(), rows.subject.min()) < 0
        or rows.stratum.max() >= len(table.strata)
        or rows.subject.max() >= len(rows)
    ):
        raise ValueError
    groups = rows.censoring_group
    if groups is not None and (len(groups) != len(rows) or groups.max() >= len(rows) or not np.bincount(groups).all()):
        raise ValueError
