"""A reader for the US natality file that the paper studies."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from otcate._utils._messages import count_rows, import_pandas, listing, quoted, warn
from otcate._utils._progress import advance, begin
from otcate.datasets._csv import read_columns
from otcate.exceptions import DataWarning


class _Field(NamedTuple):
    """A column of the file: its name, its codes, and any numbers that it measures."""

    source: str
    codes: dict[str, float]
    measures: range = range(0)


_FIELDS = {
    "birth_weight": _Field("dbwt", {"9999": np.nan, "": np.nan}, range(100, 9999)),
    "weight_gain": _Field("wtgain", {"99": np.nan, "": np.nan}, range(99)),
    "black": _Field("mracerec", {"0": 0, "1": 0, "2": 1, "3": 0, "4": 0}),
    "smoker": _Field("cig_rec", {"N": 0, "Y": 1, "U": np.nan, "": np.nan}),
    "girl": _Field("sex", {"M": 0, "F": 1}),
    "cesarean": _Field(
        "rdmeth_rec", {"1": 0, **dict.fromkeys("234569", 1), "": np.nan}
    ),
}
_FLAG = {
    "0": 0,
    "1": 1,
    "FALSE": 0,
    "TRUE": 1,
    "NO": 0,
    "YES": 1,
    "N": 0,
    "Y": 1,
    "": np.nan,
}
_BLANKS = ("", ".", "NA", "N/A", "#N/A", "NAN", "NULL", "<NA>")


def load_natality(
    path: str | os.PathLike[str], *, columns: Sequence[str] | None = None
) -> Any:
    """Read the paper's variables from a US natality file.

    The paper uses ``linkco2013us_den.csv.zip``, from NBER's linked birth and infant
    death cohort data. Nothing is downloaded.

    Parameters
    ----------
    path : str or path-like
        A CSV file, plain, zipped or gzipped, with the columns named below among any
        others. It may have been saved from a spreadsheet, R, SAS or Stata: ``NA`` and
        ``.`` are blanks. It may also be recoded already, with the names of the result
        and 0/1, true/false or yes/no for the flags.
    columns : list of str, optional
        The columns of the result; by default all six. The file needs no others.

    Returns
    -------
    births : DataFrame of shape (n_births, n_columns)
        birth_weight : float
            Grams, from ``dbwt``; missing for 9999.
        weight_gain : float
            Pounds, from ``wtgain``; 98 means 98 or more; missing for 99.
        black : 0 or 1
            Whether ``mracerec`` is 2.
        smoker : 0, 1 or missing
            Whether ``cig_rec`` is Y; missing for U or a blank.
        girl : 0 or 1
            Whether ``sex`` is F.
        cesarean : 0 or 1
            The paper's "non-natural" delivery: any ``rdmeth_rec`` but 1. Beside
            cesareans (3, 4, 6), that takes in vaginal births after a cesarean or with
            an unknown history (2, 5), and methods not stated (9).

        ``births.attrs`` holds ``"rows_read"``, the rows ``"dropped"`` by reason, and
        the values ``"missing"`` by column.

    Warns
    -----
    DataWarning
        If rows are dropped: those with a blank delivery method, as in the paper. Rows
        with other missing values are kept; use ``dropna`` on the columns you need.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from otcate.datasets import load_natality
    >>> text = "dbwt,wtgain,mracerec,cig_rec,sex,rdmeth_rec\\n3250,99,1,N,F,3"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "births.csv")
    ...     _ = path.write_text(text)
    ...     load_natality(path)
       birth_weight  weight_gain  black  smoker  girl  cesarean
    0        3250.0          NaN      0       0     1         1
    """
    pd = import_pandas("load_natality")
    names = list(_FIELDS if columns is None else columns)
    if not names or not set(names) <= set(_FIELDS):
        raise ValueError(
            f"`columns` must list some of {quoted(_FIELDS)}; got {columns!r}."
        )
    n_read, n_filled, parts = 0, 0, []
    begin("Reading the file")
    for chunk in read_columns(path, [[_FIELDS[n].source for n in names], names]):
        n_read += len(chunk)
        advance()
        filled = chunk[~chunk.isin(_BLANKS).all(axis=1)]
        n_filled += len(filled)
        pairs = zip(names, chunk.columns, strict=True)
        part = pd.DataFrame({n: _decode(filled[s], _field(n, s)) for n, s in pairs})
        parts.append(part.dropna(subset="cesarean") if "cesarean" in names else part)
    if not n_filled:
        raise ValueError("The file has a header but no births. Is it complete?")
    births = pd.concat(parts, ignore_index=True)
    for name in names:
        if not _FIELDS[name].measures:
            is_nullable = name == "smoker" or births[name].hasnans
            births[name] = births[name].astype("Int8" if is_nullable else "int8")

    dropped = {
        "blank delivery method": n_filled - len(births),
        "nothing in the columns read": n_read - n_filled,
    }
    missing = {name: count for name, count in births.isna().sum().items() if count}
    births.attrs = {"rows_read": n_read, "dropped": dropped, "missing": missing}
    if len(births) < n_read:
        reasons = listing(f"{n:,} for {reason}" for reason, n in dropped.items() if n)
        kept = listing(f"{name} in {count_rows(n)}" for name, n in missing.items())
        n_dropped = n_read - len(births)
        message = f"Dropped {n_dropped:,} of {count_rows(n_read)}: {reasons}."
        if missing:
            message += f" Unknown, and kept as missing values: {kept}."
        warn(message, DataWarning)
    return births


def _field(name: str, source: str) -> _Field:
    """Return the codes of a column, which under its own name is recoded already."""
    field = _FIELDS[name]
    if source == field.source:
        return field
    return _Field(name, field.codes if field.measures else _FLAG, field.measures)


def _read_code(text: str, field: _Field) -> float | None:
    """Return the number that a cell stands for; None if it is no known code."""
    text = text.strip().upper()
    code = "" if text in _BLANKS else text
    if code in field.codes:
        return field.codes[code]
    # A spreadsheet writes 3250 as 3,250 or 3.250,0, and 7 as 07, 7.0 or 7,00.
    as_thousands = re.sub(r"^([1-9])[.,'\u2019\s](\d{3})\b", r"\1\2", text)
    for spelling in (as_thousands, text):
        if re.fullmatch(r"\+?\d+([.,]\d*)?(E[-+]?\d\d?)?", spelling):
            number = float(spelling.replace(",", "."))
            if (code := f"{number:.17g}") in field.codes:
                return field.codes[code]
            is_raw = field.source not in _FIELDS  # Raw measures are whole numbers.
            if int(number) in field.measures and (number.is_integer() or not is_raw):
                return number
    return None


def _decode(column: Any, field: _Field) -> np.ndarray:
    """Turn a column of codes into numbers, each distinct code once."""
    index, texts = column.factorize()
    numbers = [_read_code(text, field) for text in texts]
    is_unknown = np.array([number is None for number in numbers], bool)[index]
    if is_unknown.any():
        allowed = [code or "a blank" for code in field.codes]
        if field.measures:
            allowed.insert(0, f"{field.measures[0]} to {field.measures[-1]}")
        raise ValueError(
            f"Column {field.source!r} has the unknown code "
            f"{column[is_unknown].iloc[0]!r}, first in row "
            f"{column.index[is_unknown][0]:,} below the header. Its codes are "
            f"{listing(allowed, most=9)}. Correct or remove the rows that hold any "
            "other."
        )
    return np.array(numbers, float)[index]
