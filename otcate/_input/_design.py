"""How the rows were collected: in strata, or as a table of counts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from otcate._input._rows import Rows
from otcate._input._table import Table
from otcate._utils._levels import distinct_rows, factorize
from otcate._utils._memory import require_memory
from otcate._utils._messages import quoted
from otcate._utils._rows import FOR_A_SHAPE

NUMBERED_WITHIN_STRATA = (
    "If these are a survey's units, numbered anew in each stratum, pass `strata` too."
)


class Origin(NamedTuple):
    """The place in `X` of each row in use; and a column, with X's length and index."""

    rows: np.ndarray
    table: Table


def rows_in_use(
    given: Rows, n_folds: int = 1, *, singly: bool = False
) -> tuple[Rows, Origin]:
    """Leave out the rows of weight 0, and cut counts of people into pieces.

    People who share a row may belong to different folds. So each count is shared out at
    random, among a multiple of `n_folds` pieces. Of few people, or `singly`, each is a
    piece, and that gives the repeated rows.
    """
    places, rows = np.flatnonzero(given.weight), given.with_weight()
    origin = Origin(places, given.table.select([0]))
    if (counts := rows.counts) is None:
        return rows, origin
    share = np.maximum(counts / counts.sum(), 1 / len(counts))
    enough = n_folds * np.ceil(FOR_A_SHAPE * share / n_folds)
    n_pieces = (counts if singly else np.minimum(counts, enough)).astype(np.intp)
    require_memory(
        200 * (rows.table.n_columns + 10) * float(n_pieces.sum()),
        f"A study of {counts.sum():,.0f} people",
        "To impute, each needs a row. Draw a sample of them, or leave `missing` out.",
    )
    source, sizes = _share_out(counts, n_pieces)
    pieces = replace(rows.take(source), weight=sizes, counts=sizes)
    if sizes.max() == 1:
        pieces = replace(pieces, is_weighted=False, counts=None)
    return pieces, origin._replace(rows=places[source])


def _share_out(
    counts: np.ndarray, n_pieces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the row of each piece that gets any people, and how many it gets."""
    source, sizes = np.arange(len(counts)).repeat(n_pieces), np.ones(n_pieces.sum())
    rng, is_shared = np.random.default_rng(0), n_pieces < counts
    for n in np.unique(n_pieces[is_shared]):
        is_own = is_shared & (n_pieces == n)
        drawn = rng.multinomial(counts[is_own].astype(np.int64), np.full(n, 1 / n))
        sizes[is_own[source]] = drawn.ravel()
    return source[sizes > 0], sizes[sizes > 0]


class Strata(NamedTuple):
    """A survey's strata.

    Attributes
    ----------
    codes : ndarray
        The stratum of each row in use.
    sizes : ndarray
        The number of units in each, with those whose rows all have a weight of 0.
    """

    codes: np.ndarray
    sizes: np.ndarray

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the design."""
        return float((self.sizes - 1).sum())


def read_strata(given: Rows, origin: Origin) -> Strata | None:
    """Count the units of each stratum that has any weight."""
    if given.strata is None:
        return None
    labels, codes = factorize(given.strata)
    if given.clusters is None:
        sizes = np.bincount(codes, given.counts)
    elif given.counts is None:
        first, _ = distinct_rows([given.clusters])
        sizes = np.bincount(codes[first], minlength=len(labels))
    else:
        has_people = given.counts > 0  # A count of 0 is nobody, so it makes no unit.
        first, _ = distinct_rows([given.clusters, has_people])
        sizes = np.bincount(codes[first], has_people[first], minlength=len(labels))
    used, own = factorize(codes[origin.rows])
    if len(lonely := used[sizes[used] < 2]):
        which = "stratum" if len(lonely) == 1 else "strata"
        unit = "row" if given.clusters is None else "unit in `clusters`"
        raise ValueError(
            f"There is only one {unit} in the {which} {quoted(labels[lonely])}, and an "
            "error needs two in each. If you have dropped rows, keep them with a "
            "weight of 0. If not, give such a stratum the label of a similar one, and "
            "its unit a number that is new there."
        )
    return Strata(own, sizes[used].astype(float))
