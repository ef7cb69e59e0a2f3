"""Write a model to a file, and read one of any format back."""

from collections.abc import Callable
from typing import Any, TypeVar

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.data.writing import as_path
from bayesgof.errors import BayesgofError, FileFormatError
from bayesgof.io.saving import netcdf, values
from bayesgof.io.saving.document import Document, document_of, model_from
from bayesgof.io.saving.migrations import migrated
from bayesgof.io.saving.netcdf import UnknownContent, require_known
from bayesgof.io.saving.tables import TABLE_PARTS, decode_table, encode_table
from bayesgof.models.model import Model

Held = TypeVar("Held")

FORMAT_VERSION = 4
_PARTS = ("call", "choices", "terms", "outcome")
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, OverflowError, AttributeError)


def contents_of(model: Model) -> netcdf.Contents:
    """What the file of a model holds."""
    arrays: dict[str, Array] = {}
    header = encode_table(model.table, arrays)
    for part, entries in document_of(model).items():
        header[part] = {name: values.encode(value, f"{part}_{name}", arrays) for name, value in entries.items()}
    return netcdf.Contents(FORMAT_VERSION, header, arrays, model.posterior)


def model_in(contents: netcdf.Contents) -> Model:
    """The model that a file of any format holds. Its kind must have been imported."""
    table = decode_table(contents.header, contents.arrays)
    document = _document_in(contents) if contents.version == FORMAT_VERSION else migrated(contents, table)
    return model_from(document, table, contents.posterior)


def write_model(model: Model, path: Any) -> None:
    """Save a model as it is."""
    netcdf.write(contents_of(model), path)


def read_file(path: Any, decode: Callable[[netcdf.Contents], Held]) -> Held:
    """What `decode` makes of a file's contents, with any damage named as such."""
    source = as_path(path)
    if not source.exists():
        raise FileFormatError(f"{path} does not exist")
    if not source.is_file():
        raise FileFormatError(f"{path} is not a file")
    size = source.stat().st_size
    limits.enforce(f"bytes in {path}", size, limits.FILE_BYTES, "it cannot be a saved fit")
    try:
        with source.open("rb") as stream:
            contents = netcdf.read(stream, path, size, FORMAT_VERSION)
        return decode(contents)
    except UnknownContent as unknown:
        raise FileFormatError(f"{path} holds {unknown}, which this release does not know; upgrade bayesgof") from None
    except BayesgofError:
        raise
    except PermissionError as error:
        raise FileFormatError(f"cannot read {path}: {error.strerror}") from None
    except _DAMAGE:
        raise FileFormatError(f"{path} is truncated or damaged; restore it, or fit again") from None


def _document_in(contents: netcdf.Contents) -> Document:
    header, arrays = contents.header, contents.arrays
    require_known("parts", header, [*_PARTS, *TABLE_PARTS])
    return {part: {name: values.decode(value, arrays) for name, value in header[part].items()} for part in _PARTS}
