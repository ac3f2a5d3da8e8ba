"""Tables that are held by column, as rows of cells: Python's objects, Parquet and Feather."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError
from bayesmerge.tables.grids import Grid, Row
from bayesmerge.tables.text import require_cells, require_size

_ACCEPTED = (
    "Give a path, an open file, a DataFrame, a dict of columns, a list of dicts, a record array, or an Arrow or "
    "Polars table."
)


def object_grid(table: Any) -> Grid:
    """Any table that Python holds in memory."""
    if isinstance(table, pd.DataFrame):
        return frame_grid(table, "the DataFrame")
    name = f"the {'array' if isinstance(table, np.ndarray) else type(table).__name__} given as data"
    try:
        return frame_grid(_as_frame(table, name), name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The object's own library may raise anything.
        raise InputError(f"{name}: cannot be read as a table ({error}). {_ACCEPTED}") from None


def frame_grid(frame: pd.DataFrame, source: str) -> Grid:
    """A DataFrame as a grid whose data rows count from 1. Named index levels become columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(level=levels) if levels else frame
    depth = frame.columns.nlevels
    header: list[Row] = [[_unwrapped(cell) for cell in frame.columns.get_level_values(n)] for n in range(depth)]
    columns = [_cells(frame.iloc[:, position]) for position in range(frame.shape[1])]
    rows = [*header, *zip(*columns, strict=True)]
    return Grid(source, rows, range(1 - depth, len(rows) + 1 - depth), header_rows=depth if depth > 1 else 0)


def _cells(column: pd.Series) -> list[Any]:
    if isinstance(column.dtype, np.dtype) and not column.dtype.isnative:
        column = pd.Series(column.to_numpy().astype(column.dtype.newbyteorder("=")))
    cells = column.astype(object).where(column.notna(), None).tolist()
    if str(column.dtype).lower() in ("float32", "float[pyarrow]"):
        return [None if cell is None else _unwrapped(np.float32(cell)) for cell in cells]
    if pd.api.types.is_numeric_dtype(column):
        return cells
    return [cell if type(cell) is str else _unwrapped(cell) for cell in cells]


def _unwrapped(cell: Any) -> Any:
    """NumPy's and JAX's scalars, and bytes, as Python's own values."""
    if cell is np.ma.masked:
        return None
    if getattr(cell, "shape", None) == () and hasattr(cell, "dtype"):
        value = np.asarray(cell)[()]
        if isinstance(value, np.datetime64):
            return None if np.isnat(value) else pd.Timestamp(value)
        # Single precision is Stata's and JAX's default: 0.1 should not become 0.10000000149.
        cell = float(str(value)) if isinstance(value, np.float32) and not value.is_integer() else value.item()
    if isinstance(cell, bytes):
        try:
            return cell.decode()
        except UnicodeError:
            return cell.decode("latin-1")  # What NumPy's text readers store.
    return None if isinstance(cell, float) and np.isnan(cell) else cell


def _as_frame(table: Any, name: str) -> pd.DataFrame:
    kind = type(table)
    if isinstance(table, pd.Series):
        return table.to_frame()
    if hasattr(kind, "collect") or hasattr(kind, "compute"):  # The lazy tables of Polars and Dask, and xarray's.
        table = table.collect() if hasattr(kind, "collect") else table.compute()
    if isinstance(table, pd.DataFrame):
        return table
    if hasattr(kind, "to_dataframe"):
        return table.to_dataframe()
    if hasattr(table, "__arrow_c_stream__") or hasattr(table, "__arrow_c_array__"):
        import pyarrow as pa

        return _from_arrow(table.to_arrow() if hasattr(kind, "to_arrow") else pa.table(table))
    if isinstance(table, np.ndarray) and table.dtype.names:
        records = np.atleast_1d(table)
        return _from_columns({field: records[field] for field in table.dtype.names}, name)
    if isinstance(table, Mapping):
        return _from_columns(table, name)
    if not isinstance(table, Iterable) or isinstance(table, bytes | bytearray):
        raise InputError(f"{name}: is not a table. {_ACCEPTED}")
    rows = [row._asdict() if hasattr(row, "_asdict") else row for row in table]
    if all(isinstance(row, Mapping | pd.Series) for row in rows):
        return pd.DataFrame([dict(row) for row in rows], dtype=object)
    listed = all(isinstance(row, list | tuple | np.ndarray) for row in rows)
    if not listed or not all(isinstance(cell, str | bytes) for cell in rows[0]):
        raise InputError(f"{name}: has no column names. {_ACCEPTED}")
    return pd.DataFrame([list(row) for row in rows[1:]], columns=list(rows[0]), dtype=object)


def _from_columns(table: Mapping[Any, Any], name: str) -> pd.DataFrame:
    """As pandas reads a dict; a matrix under `active` gives the columns `active1`, `active2`, ..."""
    columns: dict[Any, Any] = {}
    for key, values in table.items():
        if isinstance(values, pd.Series | Mapping):
            columns[key] = values if isinstance(values, pd.Series) else pd.Series(values, dtype=object)
        elif isinstance(values, str | bytes) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
            columns[key] = _unwrapped(values)
        else:
            array = np.asanyarray(values) if hasattr(values, "__array__") else np.array(list(values), object)
            parts = list(array.reshape(len(array), -1).T) if array.size else [array.ravel()]
            for number, part in enumerate(parts, 1):
                columns[f"{key}{number}" if len(parts) > 1 else key] = [_unwrapped(cell) for cell in part]
    lengths = {key: len(values) for key, values in columns.items() if isinstance(values, list | pd.Series)}
    if len(set(lengths.values())) > 1 and any(isinstance(values, list) for values in columns.values()):
        listing = ", ".join(f"{key} has {length}" for key, length in lengths.items())
        raise InputError(f"{name}: its columns differ in length ({listing}). Give each a value for every row.")
    return pd.DataFrame(columns, index=None if lengths else [0])


def is_arrow_file(raw: bytes) -> bool:
    """Whether the content is Parquet, Feather or an Arrow stream."""
    return raw.startswith((b"PAR1", b"ARROW1\0", b"FEA1", b"\xff\xff\xff\xff"))


def arrow_file_grid(raw: bytes, name: str) -> Grid:
    """These formats compress inside, so their cells are counted from the metadata before any is unpacked."""
    import pyarrow as pa
    from pyarrow import dataset, feather, parquet

    buffer = pa.py_buffer(raw)
    if raw.startswith(b"PAR1"):
        metadata = parquet.read_metadata(pa.BufferReader(buffer))
        require_cells(name, metadata.num_rows * metadata.num_columns)
        require_size(name, sum(metadata.row_group(n).total_byte_size for n in range(metadata.num_row_groups)) // 2)
        # A text that is stored once stays so, however many rows repeat it.
        texts = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
        table = parquet.ParquetFile(pa.BufferReader(buffer), read_dictionary=texts).read()
    elif raw.startswith(b"FEA1"):  # The first version, which has no compression.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Arrow has deprecated it.
            table = feather.read_table(pa.BufferReader(buffer))
    else:
        if raw.startswith(b"ARROW1"):
            file = pa.ipc.open_file(buffer)
            require_cells(name, dataset.IpcFileFormat().make_fragment(buffer).count_rows() * len(file.schema))
            schema, batches = file.schema, map(file.get_batch, range(file.num_record_batches))
        else:
            batches = stream = pa.ipc.open_stream(buffer)
            schema = stream.schema
        kept, size = [], 0
        for batch in batches:  # Eight bytes hold what text writes in four.
            require_size(name, size := size + batch.get_total_buffer_size() // 2)
            kept.append(batch)
        table = pa.Table.from_batches(kept, schema)
    require_cells(name, table.num_rows * table.num_columns)
    return frame_grid(_from_arrow(table), name)


def _from_arrow(table: Any) -> pd.DataFrame:
    import pyarrow as pa

    for position, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type) and pa.types.is_unsigned_integer(field.type.index_type):
            # Polars's categories, which not every version of Arrow hands to pandas.
            table = table.set_column(position, field.name, pa.array(table.column(position).to_pylist()))
    return table.to_pandas(integer_object_nulls=True)  # Long identifiers would not survive as floats.
