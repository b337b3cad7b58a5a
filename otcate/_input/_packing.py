"""Keeping columns in fitted state as plain arrays, which outlive a frame library."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import narwhals as nw
import numpy as np

from otcate._input._arrow import as_dictionary, declared_labels, encode
from otcate._input._table import ArrayTable, FrameTable, PandasTable, Table
from otcate._input._values import is_missing

_Dtype = str | tuple[Any, bool] | None


@dataclass
class PackedTable:
    """Some columns of a table, with what it takes to rebuild its container.

    Attributes
    ----------
    backend : str
        ``"numpy"``, or the name of a data frame library.
    names : list
        All the columns' names.
    columns : dict
        For each kept position: its values, and its dtype as a name or as
        ``(levels, ordered)``.
    """

    backend: str
    names: list[Any]
    n_rows: int
    columns: dict[int, tuple[np.ndarray, _Dtype]]

    @classmethod
    def of(cls, table: Table, positions: list[int]) -> Self:
        """Keep the columns at these positions."""
        backend = "numpy"
        if isinstance(table, FrameTable):
            backend = nw.get_native_namespace(table.native).__name__
        columns = {j: (table.cells(j).copy(), _dtype(table, j)) for j in positions}
        return cls(backend, table.names or list(table.titles), table.n_rows, columns)

    def unpack(self) -> Table:
        """Return the table, with zeros in the columns that were not kept."""
        blank = np.zeros(self.n_rows), None
        columns = {n: self.columns.get(j, blank) for j, n in enumerate(self.names)}
        if self.backend == "numpy":
            return ArrayTable(np.column_stack([x for x, _ in columns.values()]))
        if self.backend == "pandas":
            import pandas as pd

            series = {name: _pandas_series(*column) for name, column in columns.items()}
            return PandasTable(pd.DataFrame(series))
        series = {n: _series(n, *column, self.backend) for n, column in columns.items()}
        return FrameTable(nw.from_dict(series).to_native())


def _dtype(table: Table, position: int) -> _Dtype:
    if (dictionary := as_dictionary(table.series(position))) is not None:
        return declared_labels(dictionary), bool(dictionary.type.ordered)
    if isinstance(table, PandasTable):
        dtype = table.native.dtypes.iloc[position]
        if dtype.name == "category":
            return dtype.categories.tolist(), bool(dtype.ordered)
        return str(dtype)
    if isinstance(table, FrameTable):
        dtype = table._series(position).dtype
        if dtype in (nw.Categorical, nw.Enum):
            return table.categories(position), dtype == nw.Enum
        return type(dtype).__name__
    return None


def _pandas_series(values: np.ndarray, dtype: _Dtype) -> Any:
    import pandas as pd

    series = pd.Series(values)
    if isinstance(dtype, tuple):
        return series.astype(pd.CategoricalDtype(*dtype))
    with suppress(TypeError, NotImplementedError):  # A nested dtype has no name.
        typed = series.astype(dtype or float)
        # The "str" of pandas 3 is not that of pandas 2, which writes "None" for None.
        return typed if typed.isna().equals(series.isna()) else series
    return series


def _series(name: str, values: np.ndarray, dtype: _Dtype, backend: Any) -> nw.Series:
    cells = np.where(is_missing(values), None, values)  # type: ignore[call-overload]
    series = nw.new_series(name, cells.tolist(), backend=backend)
    if isinstance(dtype, tuple) and backend == "pyarrow":
        import pyarrow as pa

        labels = dtype[0] or []
        held = pa.array(labels).type if labels else series.to_native().type
        kind = pa.dictionary(pa.int32(), held, dtype[1])
        encoded = as_dictionary(encode(cells.tolist(), labels, kind))
        return nw.from_native(encoded, series_only=True).alias(name)
    if isinstance(dtype, tuple):
        return series.cast(nw.Enum(dtype[0]) if dtype[1] else nw.Categorical())
    kind = getattr(nw, dtype or "Float64")
    return series.cast(kind) if kind.is_integer() or kind.is_float() else series
