"""Write a model to a file, and read one of any format back."""

from typing import Any

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.data.writing import as_path
from bayesgof.errors import BayesgofError, FileFormatError
from bayesgof.models.storage import codec, netcdf
from bayesgof.models.storage.migrations import migrated
from bayesgof.models.storage.tables import decode_table, encode_table

FORMAT_VERSION = 4
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, OverflowError, AttributeError)


def write_model(model: Any, path: Any) -> None:
    """Save an instance of a `saved` class that has a `table` and a `posterior` among its fields."""
    arrays: dict[str, Array] = {}
    header = encode_table(model.table, arrays)
    header["model"] = codec.encode_instance(model, "model", arrays, leave_out=("table", "posterior"))
    netcdf.write(netcdf.Contents(FORMAT_VERSION, header, arrays, model.posterior), path)


def read_model(path: Any) -> Any:
    """The model in a file. Its class must have been imported."""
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
        table = decode_table(contents.header, contents.arrays)
        encoded = migrated(contents, table)
        return codec.decode(encoded, contents.arrays, table=table, posterior=contents.posterior)
    except BayesgofError:
        raise
    except PermissionError as error:
        raise FileFormatError(f"cannot read {path}: {error.strerror}") from None
    except _DAMAGE:
        raise FileFormatError(f"{path} is truncated or damaged; restore it, or fit again") from None
