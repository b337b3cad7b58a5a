"""A reader for the US natality file that the paper studies."""

import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, NamedTuple

import numpy as np

from otcate._utils._messages import count_rows, import_pandas, listing, quoted, warn
from otcate.exceptions import DataWarning


class _Field(NamedTuple):
    """A column of the file: its name, its codes, and any numbers that it measures."""

    source: str
    codes: dict[str, float]
    measures: range = range(0)


_FIELDS = {
    "birth_weight": _Field("dbwt", {"9999": np.nan, "": np.nan}, range(100, 9999)),
    "weight_gain": _Field("wtgain", {"99": np.nan, "": np.nan}, range(99)),
    "black": _Field("mracerec", {"1": 0, "2": 1, "3": 0, "4": 0}),
    "smoker": _Field("cig_rec", {"N": 0, "Y": 1, "U": np.nan, "": np.nan}),
    "girl": _Field("sex", {"M": 0, "F": 1}),
    "cesarean": _Field(
        "rdmeth_rec", {"1": 0, **dict.fromkeys("234569", 1), "": np.nan}
    ),
}
_SOURCES = [field.source for field in _FIELDS.values()]


def load_natality(path: str | os.PathLike[str]) -> Any:
    """Read the paper's variables from a US natality file.

    The paper uses ``linkco2013us_den.csv.zip``, from NBER's linked birth and infant
    death cohort data. Nothing is downloaded.

    Parameters
    ----------
    path : str or path-like
        A CSV file, plain, zipped or gzipped, with the columns named below among any
        others. It may have been saved from a spreadsheet, or from R: ``NA`` is a blank.

    Returns
    -------
    births : DataFrame of shape (n_births, 6)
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
        If rows are dropped: those with a blank ``rdmeth_rec``, as in the paper. Rows
        with other gaps are kept; use ``dropna`` on the columns that you analyse.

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
    with _naming_damage(), _open_text(path) as file:
        delimiter, header = _read_header(file)
        names = [name if name in _SOURCES else f"#{j}" for j, name in enumerate(header)]
        chunks = pd.read_csv(
            file,
            sep=delimiter,
            names=names,
            usecols=_SOURCES,
            index_col=False,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            chunksize=200_000,
        )
        n_read, parts = 0, []
        for chunk in chunks:
            n_read += len(chunk)
            filled = chunk[~chunk.isin(["", "NA"]).all(axis=1)]
            columns = {
                name: _decode(filled[f.source], f) for name, f in _FIELDS.items()
            }
            parts.append(pd.DataFrame(columns))
    n_filled = sum(map(len, parts))
    if not n_filled:
        raise ValueError("The file has a header but no births. Is it complete?")
    flags = dict.fromkeys(["black", "girl", "cesarean"], "int8")
    flags["smoker"] = "Int8"
    parts = [part.dropna(subset="cesarean").astype(flags) for part in parts]
    births = pd.concat(parts, ignore_index=True)

    dropped = {
        "blank delivery method": n_filled - len(births),
        "nothing in the columns read": n_read - n_filled,
    }
    missing = {name: count for name, count in births.isna().sum().items() if count}
    births.attrs = {"rows_read": n_read, "dropped": dropped, "missing": missing}
    if len(births) < n_read:
        reasons = listing(f"{n:,} for {reason}" for reason, n in dropped.items() if n)
        gaps = listing(f"{name} in {count_rows(n)}" for name, n in missing.items())
        warn(
            f"Dropped {n_read - len(births):,} of {count_rows(n_read)}: {reasons}."
            + f" Unknown, and kept as missing values: {gaps}." * bool(missing),
            DataWarning,
        )
    return births


@contextmanager
def _naming_damage() -> Iterator[None]:
    try:
        yield
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"The compressed file is cut short or damaged ({error}). Download or copy "
            "it again."
        ) from error


@contextmanager
def _open_text(path: str | os.PathLike[str]) -> Iterator[IO[str]]:
    """Open the file, telling its compression and encoding from its first bytes."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(open(os.path.expanduser(path), "rb"))
        if stream.peek(2).startswith(b"\x1f\x8b"):
            stream = stack.enter_context(gzip.open(stream))
        elif stream.peek(4).startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            names = [n for n in archive.namelist() if not n.startswith("__MACOSX")]
            tables = [n for n in names if n.lower().endswith(".csv")] or names
            if len(tables) != 1:
                raise ValueError(
                    f"The archive must hold one CSV file; it holds {quoted(names)}. "
                    "Extract the births, or save them as CSV, and pass that file."
                )
            stream = stack.enter_context(archive.open(tables[0]))
        is_wide = stream.peek(2).startswith((b"\xff\xfe", b"\xfe\xff"))
        # Every code is ASCII, so the code page of the other columns does not matter.
        yield io.TextIOWrapper(stream, "utf-16" if is_wide else "utf-8-sig", "replace")


def _read_header(file: IO[str]) -> tuple[str, list[str]]:
    """Read past any title to the header; return the delimiter and the column names."""
    fewest_absent = _SOURCES
    for _ in range(20):
        line = file.readline(100_000).lower()
        for delimiter in ",;\t|":
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            header = ["_".join(cell.split()) for cell in cells]
            absent = [name for name in _SOURCES if name not in header]
            fewest_absent = min(fewest_absent, absent, key=len)
            if absent:
                continue
            if repeated := [name for name in _SOURCES if header.count(name) > 1]:
                raise ValueError(f"The file repeats {quoted(repeated)}. Keep one copy.")
            return delimiter, header
    raise ValueError(
        f"The file has no column {quoted(fewest_absent)}. Pass a CSV file "
        "with the column names of NBER's 2013 linked birth and infant death data."
    )


def _decode(column: Any, field: _Field) -> np.ndarray:
    """Turn a column of codes into numbers, each distinct code once."""
    known = {str(number): number for number in field.measures} | field.codes
    index, texts = column.factorize()

    def tidy(text: str) -> str:
        """Undo a spreadsheet's 3,250 or 3.250 for 3250, and 07, 7.0 or 7,00 for 7."""
        whole = re.sub(r"^(\d)[.,'\s](\d{3})$", r"\1\2", text)
        return whole if whole in known else re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", text)

    codes = [tidy(text.strip().upper()) for text in texts]
    codes = ["" if code == "NA" else code for code in codes]
    is_unknown = np.array([code not in known for code in codes], bool)[index]
    if is_unknown.any():
        allowed = [code or "a blank" for code in field.codes]
        if field.measures:
            allowed.insert(0, f"{field.measures[0]} to {field.measures[-1]}")
        raise ValueError(
            f"Column {field.source!r} has the unknown code "
            f"{column[is_unknown].iloc[0]!r}, first in row "
            f"{column.index[is_unknown][0] + 1:,} below the header. Its codes are "
            f"{listing(allowed)}. Correct or remove the rows that hold any other."
        )
    return np.array([known.get(code, np.nan) for code in codes], float)[index]
