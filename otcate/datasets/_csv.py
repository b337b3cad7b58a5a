"""Columns of a CSV file as text, however it was packed, encoded or delimited."""

import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain, islice, product
from operator import itemgetter
from typing import IO, TYPE_CHECKING, Any

from otcate._utils._messages import quoted

if TYPE_CHECKING:
    from pandas import DataFrame

_CHUNK, _CELLS = 200_000, 2**24  # The most rows, and cells, that are held at once.
_END = "\uffff"  # Follows the last line; an open quotation mark swallows it.
_HEADER_LINES, _LONGEST_HEADER = 20, 100_000  # Where a header is looked for.


def read_columns(
    path: str | os.PathLike[str], layouts: Sequence[list[str]]
) -> Iterator["DataFrame"]:
    """Yield frames of text with the first list of names that the header has.

    Their index counts the rows below the header, from 1.
    """
    import pandas as pd

    with _naming_damage(), _open_text(path) as file:
        delimiter, header, names = _read_header(file, layouts)
        places, width, start = list(map(header.index, names)), len(header), 1
        while lines := list(islice(file, min(_CHUNK, _CELLS // width))):
            if (frame := _read_regular(lines, delimiter, width, places)) is None:
                break
            index = range(start, start + len(frame))
            yield frame.set_axis(names, axis=1).set_axis(index)
            start += len(frame)
        rows = _rows(chain(lines, file), delimiter, width, start)
        cells = map(itemgetter(*places), rows)
        while chunk := list(islice(cells, _CHUNK)):
            yield pd.DataFrame(chunk, range(start, start + len(chunk)), names, object)
            start += len(chunk)


def _read_regular(
    lines: list[str], delimiter: str, width: int, places: list[int]
) -> "DataFrame | None":
    """Return some columns quickly if each line is one full row; otherwise None.

    pandas is quick as it skips the other columns, but then overlooks surplus cells.
    """
    import pandas as pd

    if delimiter == " " or {line.count(delimiter) for line in lines} != {width - 1}:
        return None
    text = "".join(lines).encode()
    if b"\0" in text:
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(text),
            sep=delimiter,
            names=range(width),
            usecols=places,
            index_col=False,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
        )
    except ValueError:
        return None
    return frame[places] if len(frame) == len(lines) else None


def _rows(
    lines: Iterator[str], delimiter: str, width: int, start: int
) -> Iterator[list[str]]:
    """Yield the rows that are not empty, each in line with a header of this width."""
    lines = chain(lines, [_END])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = (row for row in reader if len(row) > 1 or "".join(row).strip())
    first = list(islice(rows, 1_000))
    # R's write.table leads each row with a name of its own, under no header.
    top = [row for row in first if row != [_END]]
    named = all(len(row) == width + 1 for row in top) and any(row[-1] for row in top)
    named &= start == 1 and len({row[0] for row in top} - {""}) == len(top)
    for number, row in enumerate(chain(first, rows), start):
        if row == [_END]:
            return
        if named:
            del row[0]
        if len(row) < width:
            row += [""] * (width - len(row))
        elif len(row) > width and "".join(row[width:]).strip():
            raise ValueError(
                f"Row {number:,} below the header has {len(row)} cells, but the header "
                f"has {width}. Put quotation marks around values with {delimiter!r}."
            )
        yield row
    raise csv.Error("it ends inside a quoted value")


@contextmanager
def _naming_damage() -> Iterator[None]:
    try:
        yield
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"The compressed file is cut short or damaged ({error}). Download or copy "
            "it again."
        ) from error
    except csv.Error as error:
        raise ValueError(
            f"The file cannot be read as CSV: {error}. Look for a quotation mark that "
            "is never closed."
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
        start = stream.peek(2)[:2]
        encoding = "utf-8-sig"
        if start in (b"\xff\xfe", b"\xfe\xff"):
            encoding = "utf-16"
        elif 0 in start:
            encoding = "utf-16-le" if start[0] else "utf-16-be"
        # Every code is ASCII, so the code page of the other columns does not matter.
        yield io.TextIOWrapper(stream, encoding, "replace")


def _read_header(
    file: IO[str], layouts: Sequence[list[str]]
) -> tuple[str, list[str], list[str]]:
    """Read past any title to the header; return the delimiter, it and its layout."""
    fewest_absent = layouts[0]
    for _ in range(_HEADER_LINES):
        line = file.readline(_LONGEST_HEADER).lower()
        for delimiter, names in product(",;\t| ", layouts):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            header = ["_".join(re.findall(r"[^\s.\ufeff-]+", cell)) for cell in cells]
            absent = [name for name in names if name not in header]
            fewest_absent = min(fewest_absent, absent, key=len)
            if absent:
                continue
            if repeated := [name for name in names if header.count(name) > 1]:
                raise ValueError(f"The file repeats {quoted(repeated)}. Keep one copy.")
            return delimiter, header, names
    wanted = ", or else ".join(map(quoted, layouts))
    raise ValueError(
        f"The file has no column {quoted(fewest_absent)}. Pass a CSV file with the "
        f"columns {wanted}."
    )
