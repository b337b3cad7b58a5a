"""Arrow's dictionary columns, which NumPy and narwhals misread or cannot write."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from otcate._utils._types import Label


def as_dictionary(column: Any) -> Any:
    """Return a column of Arrow or pandas as a ChunkedArray, if it is a dictionary."""
    kind = getattr(getattr(column, "dtype", None), "pyarrow_dtype", None)
    if not hasattr(kind or getattr(column, "type", None), "index_type"):
        return None
    import pyarrow as pa

    if kind is not None:
        column = pa.array(column)
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])


def decode(dictionary: Any) -> np.ndarray:
    """Return the values. Converted as it is, a dictionary turns nulls into a label."""
    return dictionary.cast(dictionary.type.value_type).to_numpy()


def declared_labels(dictionary: Any) -> list[Label]:
    """Return the labels in their declared order."""
    labels = (x for chunk in dictionary.chunks for x in chunk.dictionary.to_pylist())
    return [label for label in dict.fromkeys(labels) if label is not None]


def encode_like(dictionary: Any, values: Sequence[Label]) -> Any:
    """Return these values as an Arrow array of the same type, order and labels."""
    return encode(values, declared_labels(dictionary), dictionary.type)


def encode(values: Sequence[Label], labels: Sequence[Label], kind: Any) -> Any:
    """Return a dictionary of the type `kind`, whose first labels are `labels`."""
    import pyarrow as pa

    labels = [x for x in dict.fromkeys([*labels, *values]) if x is not None]
    codes = {label: code for code, label in enumerate(labels)}
    return pa.DictionaryArray.from_arrays(
        pa.array([codes.get(value) for value in values], kind.index_type),
        pa.array(labels, kind.value_type),
        ordered=kind.ordered,
    )
