"""One face for NumPy arrays and data frames, which keeps the caller's container."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self

import narwhals as nw
import numpy as np
from scipy import sparse

from otcate._input._arrow import as_dictionary, declared_labels, decode, encode_like
from otcate._input._values import check_numbers, tidy, value_types
from otcate._utils._levels import factorize
from otcate._utils._messages import Code
from otcate._utils._rows import FOR_A_TRIAL, narrow
from otcate._utils._types import Label


class Labels(NamedTuple):
    """A column to write whose row ``i`` is ``levels[codes[i]]``."""

    levels: Sequence[Label]
    codes: np.ndarray


class Table(ABC):
    """Rows and columns, addressed by position. Nothing here changes `native`."""

    def __init__(self, native: Any) -> None:
        self.native = native
        self.n_rows, self.n_columns = native.shape
        self._value_types: dict[int, set[type]] = {}
        self._coded: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def __reduce__(self) -> tuple:
        return type(self), (self.native,)

    @property
    def names(self) -> list[Any] | None:
        """The column names; None for an array."""
        return None

    @property
    def index(self) -> Any:
        """The pandas index, if there is one."""
        return None

    @property
    def titles(self) -> tuple[str, ...]:
        """The column names as text; ``x0``, ``x1``, ... for an array."""
        return tuple(map(str, self.names or (f"x{j}" for j in range(self.n_columns))))

    def label(self, position: int) -> str:
        """Name a column in a message: ``"'age'"``, or ``"2"`` for an array."""
        return repr(position if self.names is None else self.names[position])

    def categories(self, position: int) -> list[Label] | None:
        """The levels of a column whose dtype gives them an order."""
        return None

    def series(self, position: int) -> Any:
        """A column as its library has it; None for an array."""
        return None

    def is_numeric(self, position: int) -> bool:
        """Whether the values are numbers or booleans, whatever the dtype."""
        return not self.kinds(position)

    def kinds(self, position: int) -> set[type]:
        """The types of a column's values; none if it is numeric."""
        if position not in self._value_types:
            self._value_types[position] = value_types(self._condensed(position)[0])
        return self._value_types[position]

    def factorize(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a column's sorted levels, and each row's index among them."""
        if self.is_numeric(position):
            return factorize(self.column(position))
        if position not in self._coded:
            values, places = self._condensed(position)
            levels, codes = factorize(values)
            self._coded[position] = levels, narrow(codes, len(levels))[places]
        levels, codes = self._coded[position]
        return levels, codes.astype(np.intp)

    def _condensed(self, position: int) -> tuple[np.ndarray, np.ndarray | slice]:
        """Return a column as ``values[places]``, with few values if that is quick."""
        return self.column(position), slice(None)

    def is_categorical(self, position: int) -> bool:
        """Whether a column holds labels: text, or anything of a categorical dtype."""
        return not self.is_numeric(position)

    def numbers(self, positions: Sequence[int], remedy: str = "") -> np.ndarray:
        """Return columns as a finite float64 matrix; `remedy` ends a text error."""
        matrix = np.empty((self.n_rows, len(positions)), order="F")
        for k, position in enumerate(positions):
            values = self.column(position)
            check_numbers(values, f"Column {self.label(position)}", remedy)
            matrix[:, k] = values
        return matrix

    def cells(self, position: int) -> np.ndarray:
        """Like `column`, to keep or to hand out: no number is marked as a `Code`."""
        return self.column(position)

    def to_array(self) -> np.ndarray:
        """Return the values without their names."""
        return np.column_stack([self.cells(j) for j in range(self.n_columns)])

    def of_numbers(
        self, positions: Sequence[int], matrix: np.ndarray, rows: np.ndarray | slice
    ) -> Self:
        """Return some rows and columns, whose values are `matrix`, or a view of it."""
        return self.select(positions).take(rows).replace(dict(enumerate(matrix.T)))

    @abstractmethod
    def column(self, position: int) -> np.ndarray:
        """Return numbers with NaN where missing, or else objects with None there."""

    @abstractmethod
    def take(self, rows: np.ndarray | slice) -> Self:
        """Return the rows at these integer positions."""

    @abstractmethod
    def select(self, positions: Sequence[int]) -> Self:
        """Return the columns at these positions."""

    @abstractmethod
    def replace(self, columns: Mapping[int, np.ndarray | Labels]) -> Self:
        """Return a copy with new columns: floats, or labels in the old dtype."""

    @abstractmethod
    def extend(self, name: str, values: np.ndarray) -> Self:
        """Return a copy with one more column of floats. A taken `name` gets a "_"."""

    def _free(self, name: str) -> str:
        return self._free(f"{name}_") if name in self.titles else name


class ArrayTable(Table):
    """A two-dimensional NumPy array."""

    def column(self, position: int) -> np.ndarray:
        return tidy(self.native[:, position])

    def take(self, rows: np.ndarray | slice) -> Self:
        return type(self)(self.native[rows])

    def select(self, positions: Sequence[int]) -> Self:
        return type(self)(self.native[:, list(positions)])

    def replace(self, columns: Mapping[int, np.ndarray | Labels]) -> Self:
        dtype = np.float64 if self.native.dtype.kind in "biuf" else object
        array = self.native.astype(dtype)
        for position, new in columns.items():
            if isinstance(new, Labels):
                new = np.array(new.levels, dtype=dtype)[new.codes]
            array[:, position] = new
        return type(self)(array)

    def extend(self, name: str, values: np.ndarray) -> Self:
        return type(self)(np.column_stack([self.replace({}).native, values]))


class FrameTable(Table):
    """Any eager data frame that narwhals reads."""

    @cached_property
    def _frame(self) -> nw.DataFrame:
        return nw.from_native(self.native, eager_only=True)

    @cached_property
    def names(self) -> list[Any]:
        return self._frame.columns

    def _series(self, position: int) -> nw.Series:
        return self._frame.get_column(self.names[position])

    def categories(self, position: int) -> list[Label] | None:
        if (dictionary := self.dictionary(position)) is not None:
            return declared_labels(dictionary) if dictionary.type.ordered else None
        dtype = self._series(position).dtype
        return list(dtype.categories) if isinstance(dtype, nw.Enum) else None

    def is_categorical(self, position: int) -> bool:
        declared = self._series(position).dtype in (nw.Categorical, nw.Enum)
        return declared or super().is_categorical(position)

    def column(self, position: int) -> np.ndarray:
        if (dictionary := self.dictionary(position)) is not None:
            return tidy(decode(dictionary))
        return tidy(self._series(position).to_numpy())

    def series(self, position: int) -> Any:
        return self._series(position).to_native()

    def dictionary(self, position: int) -> Any:
        """Return a column as Arrow has it, if it is a dictionary."""
        return as_dictionary(self.series(position))

    def take(self, rows: np.ndarray | slice) -> Self:
        return type(self)(self._frame[rows].to_native())

    def select(self, positions: Sequence[int]) -> Self:
        names = [self.names[position] for position in positions]
        return type(self)(self._frame[:, names].to_native())

    def replace(self, columns: Mapping[int, np.ndarray | Labels]) -> Self:
        backend = self._frame.implementation
        written = []
        for position, new in columns.items():
            name = self.names[position]
            if isinstance(new, Labels):
                levels = nw.new_series(name, list(new.levels), backend=backend)
                allowed = self.categories(position)
                if (dictionary := self.dictionary(position)) is not None:
                    encoded = as_dictionary(encode_like(dictionary, new.levels))
                    levels = nw.from_native(encoded, series_only=True).alias(name)
                elif allowed is None or set(new.levels) <= set(allowed):
                    levels = levels.cast(self._series(position).dtype)
                written.append(levels[new.codes])
            else:
                written.append(nw.new_series(name, new, backend=backend))
        return type(self)(self._frame.with_columns(written).to_native())

    def extend(self, name: str, values: np.ndarray) -> Self:
        backend = self._frame.implementation
        new = nw.new_series(self._free(name), values, backend=backend)
        return type(self)(self._frame.with_columns(new).to_native())


class PandasTable(FrameTable):
    """A pandas frame, whose index, dtypes and non-text names need its own methods."""

    def __init__(self, native: Any) -> None:
        super().__init__(native)
        self._tidied: dict[int, np.ndarray] = {}

    @cached_property
    def names(self) -> list[Any]:
        return self.native.columns.tolist()

    @cached_property
    def _all_series(self) -> list[Any]:
        return [series for _, series in self.native.items()]

    @property
    def index(self) -> Any:
        return self.native.index

    def series(self, position: int) -> Any:
        return self._all_series[position]

    def categories(self, position: int) -> list[Label] | None:
        if self.dictionary(position) is not None:
            return super().categories(position)
        dtype = self.series(position).dtype
        return dtype.categories.tolist() if getattr(dtype, "ordered", False) else None

    def is_categorical(self, position: int) -> bool:
        dtype = self.series(position).dtype
        if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
            return False
        is_declared = dtype.name.startswith(("category", "dictionary"))  # Or Arrow's.
        return is_declared or not self.is_numeric(position)

    def _condensed(self, position: int) -> tuple[np.ndarray, np.ndarray | slice]:
        series = self.series(position)
        is_labelled = series.dtype.name in ("category", "str", "string")
        if self.n_rows < FOR_A_TRIAL or not is_labelled:
            return super()._condensed(position)
        places = series.factorize(use_na_sentinel=False)[0]
        rows = np.empty(places.max() + 1, np.intp)
        rows[places] = np.arange(self.n_rows)
        return type(self)(series.iloc[rows].to_frame()).column(0), places

    def cells(self, position: int) -> np.ndarray:
        if position not in self._tidied:
            series, dictionary = self.series(position), self.dictionary(position)
            values = series.to_numpy() if dictionary is None else decode(dictionary)
            self._tidied[position] = tidy(values)
        return self._tidied[position]

    def column(self, position: int) -> np.ndarray:
        values, dtype = self.cells(position), self.series(position).dtype
        if values.dtype.kind != "O" or dtype.name != "category":
            return values
        levels = dtype.categories.tolist()
        if not any(isinstance(level, Real) for level in levels):
            return values
        marked = [Code(v) if isinstance(v, Real) else v for v in levels]
        codes = self.series(position).cat.codes
        return np.fromiter([*marked, None], object)[codes]

    def take(self, rows: np.ndarray | slice) -> Self:
        return type(self)(self.native.iloc[rows])

    def select(self, positions: Sequence[int]) -> Self:
        return type(self)(self.native.take(list(positions), axis=1))

    def of_numbers(
        self, positions: Sequence[int], matrix: np.ndarray, rows: np.ndarray | slice
    ) -> Self:
        import pandas as pd

        index, names = self.index, self.native.columns.take(list(positions))
        if isinstance(rows, np.ndarray) and index.identical(pd.RangeIndex(self.n_rows)):
            index = pd.Index(rows, copy=False)  # As index[rows], without new memory.
        else:
            index = index[rows]
        return type(self)(pd.DataFrame(matrix, index, names, copy=False))

    def replace(self, columns: Mapping[int, np.ndarray | Labels]) -> Self:
        import pandas as pd

        frame = self.native.copy(deep=False)
        for position, new in columns.items():
            dtype = self.series(position).dtype
            if isinstance(new, Labels) and isinstance(dtype, pd.CategoricalDtype):
                levels = dict.fromkeys([*dtype.categories, *new.levels])
                if len(levels) > len(dtype.categories):
                    dtype = pd.CategoricalDtype(list(levels), dtype.ordered)
                places = {level: k for k, level in enumerate(levels)}
                codes = np.array([places[level] for level in new.levels])[new.codes]
                new = pd.Categorical.from_codes(codes, dtype=dtype)
            elif isinstance(new, Labels):
                labels = pd.Series(list(new.levels))
                if (dictionary := self.dictionary(position)) is not None:
                    encoded = encode_like(dictionary, new.levels)
                    labels = pd.Series(pd.arrays.ArrowExtensionArray(encoded))
                new = labels.astype(dtype).take(new.codes).set_axis(frame.index)
            frame.isetitem(position, new)
        return type(self)(frame)

    def extend(self, name: str, values: np.ndarray) -> Self:
        frame = self.native.copy(deep=False)
        frame[self._free(name)] = values
        return type(self)(frame)


def private_copy(X: Any) -> Any:
    """Return `X` for code that may work in place, as a scaler with copy=False does.

    Our tables share memory with the caller's, and serve several calls.
    """
    if nw.dependencies.is_polars_dataframe(X):
        return X.clone()
    if nw.dependencies.is_pandas_dataframe(X):
        return X.copy()
    return np.copy(X) if isinstance(X, np.ndarray) else X


def with_uniform_names(X: Any) -> Any:
    """Return `X` with all names as text if some are; scikit-learn refuses a mix."""
    if nw.dependencies.is_pandas_dataframe(X):
        is_text = {isinstance(name, str) for name in X.columns}
        if len(is_text) > 1:
            return X.set_axis([str(name) for name in X.columns], axis=1)
    return X


def indexes_differ(first: object, second: object) -> bool:
    """Whether both have a pandas index, and the two differ."""
    own: Any = getattr(first, "index", None)  # That of a list is a method.
    other = getattr(second, "index", None)
    return hasattr(own, "equals") and hasattr(other, "equals") and not own.equals(other)


def as_array(values: Any) -> np.ndarray:
    """Like `np.asarray`, but nulls stay missing, and numbers among text numbers."""
    if (dictionary := as_dictionary(values)) is not None:
        return decode(dictionary)
    if nw.dependencies.is_pyarrow_table(values):
        return FrameTable(values).to_array()
    array = np.asarray(values)
    if np.ma.is_masked(values):
        return np.where(values.mask, None, array)  # type: ignore[call-overload]
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        return np.asarray(values, dtype=object)
    return array


def as_table(X: Any, name: str = "X") -> Table:
    """Wrap the caller's rows and columns, of which there must be some."""
    table: Table
    if isinstance(X, Table):
        return X
    if sparse.issparse(X):
        raise TypeError(f"Sparse input is not supported. Pass {name}.toarray().")
    if nw.dependencies.is_polars_lazyframe(X):
        raise TypeError(f"{name} is a lazy frame. Pass {name}.collect().")
    if nw.dependencies.is_pandas_dataframe(X):
        if not X.columns.is_unique:
            repeated = X.columns[X.columns.duplicated()][0]
            raise ValueError(f"{name} has several columns {repeated!r}. Rename them.")
        table = PandasTable(X)
    elif not isinstance(X, np.ndarray) and nw.dependencies.is_into_dataframe(X):
        table = FrameTable(X)
    else:
        array = as_array(X)
        if array.ndim != 2:
            raise ValueError(
                f"{name} must be a data frame or a 2D array; got a {type(X).__name__} "
                f"of shape {array.shape}. Reshape your data to rows by columns, e.g. "
                "with reshape(-1, 1) for one column."
            )
        table = ArrayTable(array)
    shape = (table.n_rows, table.n_columns)
    if 0 in shape:
        unit = "feature" if table.n_rows else "sample"
        raise ValueError(
            f"{name} has 0 {unit}(s) (shape={shape}) while a minimum of 1 is required."
        )
    return table
