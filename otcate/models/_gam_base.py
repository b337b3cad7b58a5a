"""What both GAMs share: reading columns, fitting, and two groups' joint fit."""

from collections.abc import Collection, Sequence
from copy import copy
from numbers import Number
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from otcate._additive._fitted import AdditiveFit
from otcate._additive._predictors import Predictors
from otcate._additive._size import MOST_COEFFICIENTS, check_size
from otcate._additive._splines import cubic_basis
from otcate._input import (
    Coding,
    Rows,
    Table,
    as_numbers,
    check_numbers,
    find_columns,
    holds_dates,
    is_identifier,
    is_readable,
    read_rows,
    read_table,
    warn_of_missing,
)
from otcate._tuning._learner import AdditiveLearner, Lam, renumber
from otcate._tuning._tuner import Pairs
from otcate._utils._choices import Choices
from otcate._utils._messages import check_integer
from otcate._utils._rows import FOR_A_SHAPE
from otcate._utils._types import Label
from otcate.models._expectation import for_an_effect
from otcate.models._refitting import Refittable


class BaseGAM(Refittable):
    """What the regressor and the classifier share: all but the outcome."""

    _fitted_last = "_model"

    _codings: list[Coding | None]
    """How each column is read; None for one that is left out."""

    _idle: Collection[int] = ()
    """Those of the latter that could be read, but do not matter."""

    def __init__(
        self,
        n_splines: int = 20,
        lam: ArrayLike = "auto",
        *,
        interactions: str | Sequence[Sequence[Label]] | None = None,
        boost: bool | str = False,
    ) -> None:
        self.n_splines = n_splines
        self.lam = lam
        self.interactions = interactions
        self.boost = boost

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
        y : array-like of shape (n_rows,)
            Numbers. For the classifier, class labels: whole numbers, booleans or text.
        sample_weight : array-like of shape (n_rows,), optional
            With a fixed `lam` they count rows; with a chosen one only ratios matter.

        Returns
        -------
        self
        """
        self._fit(X, y, sample_weight)
        self._check_fit()
        return self

    def _check_fit(self) -> None:
        """Warn of what makes the predictions misleading."""

    def _tunes(self) -> bool:
        chooses = isinstance(self.lam, str) or isinstance(self.interactions, str)
        return (chooses or bool(self.boost)) and self._held is None

    def _read_target(self, y: np.ndarray) -> tuple[np.ndarray, int | None]:
        """Return numbers, or class codes and the number of classes."""
        return as_numbers(y, "y"), None

    def _read_lam(self, n_columns: int) -> Lam:
        if isinstance(self.lam, str) and self.lam in ("auto", "reml"):
            return self.lam
        lam = np.asarray(self.lam)
        if (
            lam.dtype.kind not in "iuf"
            or lam.shape not in [(), (n_columns,)]
            or not (np.isfinite(lam) & (lam >= 0)).all()
        ):
            raise ValueError(
                "`lam` must be 'auto', 'reml', a non-negative number, or one such "
                f"number for each of the {n_columns} columns; got {self.lam!r}."
            )
        return lam

    def _read_boost(self) -> bool:
        if isinstance(self.boost, (bool, np.bool_)) and not self.boost:
            return False
        if not (isinstance(self.boost, str) and self.boost == "auto"):
            raise ValueError(
                "`boost` must be False, or 'auto' to add trees where they predict "
                f"better; got {self.boost!r}."
            )
        return True

    def _read_pairs(self, table: Table) -> Pairs | None:
        given = [] if self.interactions is None else self.interactions
        if isinstance(given, str) and given == "auto":
            return None
        if not isinstance(given, (list, tuple, np.ndarray)) or not all(
            isinstance(pair, (list, tuple, np.ndarray)) and len(pair) == 2
            for pair in given
        ):
            raise ValueError(
                "`interactions` must be None, 'auto' or a list of pairs of columns, "
                f"such as [('age', 'sex')]; got {self.interactions!r}."
            )
        pairs = [sorted(find_columns(p, table, "interactions")) for p in given]
        return list(dict.fromkeys((a, b) for a, b in pairs))

    def _settle_codings(self, rows: Rows, *, is_default: bool) -> list[Coding | None]:
        """Only an effect estimator's default takes missing values, ids and dates."""
        table, choices, unread = rows.table, self._choices, set[str]()
        if is_default:
            unread = choices.make("ids", lambda: _find_unread(table))
        codings: list[Coding | None] = []
        for j, title in enumerate(table.titles):
            if title in unread or j in self._idle:
                codings.append(None)
                continue
            _check_labels(table, j)
            # A refit finds its own levels, so that it can warn of those that it lacks.
            held = Choices() if table.is_categorical(j) else choices
            coding = Coding.of(rows, j, held, is_default)
            codings.append(coding)
            n_levels = len(coding.levels or ())
            if n_levels >= max(MOST_COEFFICIENTS, table.n_rows / 2):
                raise ValueError(
                    f"Column {table.label(j)} has {n_levels:,} levels, too many for a "
                    "factor. Drop it, merge rare levels, or make it numeric."
                )
        if is_default and self._held is None:
            warn_of_missing(table, (c.position for c in codings if c))
        return codings

    def _read_columns(self, table: Table) -> list[np.ndarray]:
        """Return each column as numbers; then the flags of the missing ones."""
        count = not for_an_effect.get()  # Only the caller's own rows are counted.
        blank = [np.zeros(table.n_rows)]
        read = [c.read(table, count=count) if c else blank for c in self._codings]
        return [own[0] for own in read] + [flag for own in read for flag in own[1:]]

    def _fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        is_treated: np.ndarray | None = None,
        *,
        is_default: bool = False,
        idle: Collection[int] = (),
    ) -> list[AdditiveFit]:
        """Fit one group, or two together; this estimator becomes the first."""
        choices, table = self._start_fit(), read_table(self, X, reset=True)
        rows = read_rows(table, y, sample_weight=sample_weight).with_weight()
        target, n_classes = self._read_target(rows.target)
        check_integer("n_splines", self.n_splines, 4)
        check_size(int(self.n_splines))
        self._idle = idle
        self._codings = self._settle_codings(rows, is_default=is_default)
        codings = [coding for coding in self._codings if coding]
        columns = self._read_columns(rows.table)
        lam, pairs = self._read_lam(len(columns)), self._read_pairs(table)

        factors = [c.position for c in codings if c.is_factor]
        basis, as_counts = cubic_basis(int(self.n_splines)), not isinstance(lam, str)
        axes = f"axes of {table.titles}"
        held = choices.get(axes)
        predictors = Predictors(
            columns, rows.weight, is_treated, factors, basis, as_counts, held
        )
        if is_default and len(rows) > FOR_A_SHAPE:
            # On the same knots, a refit can start from this fit's coefficients.
            choices.setdefault(axes, {j: a for j, (a, _) in predictors.axes.items()})
        if self._held is None:
            _check_pairs(pairs or (), predictors, table)
        flags = [f"{table.titles[c.position]} is missing" for c in codings if c.flagged]
        _follow_columns(choices, table, flags, predictors)
        learner = AdditiveLearner(predictors, choices, n_classes, lam, pairs)
        learner.boost = self._read_boost()
        learner.unsettled = (
            f"{type(self).__name__} did not converge, so its predictions may be off. "
            "Try a fixed `lam`, a larger one, or fewer columns."
        )
        fits = learner.fit(target)

        used = fits[0].lam if isinstance(lam, str) else lam
        self.lam_ = np.full(len(columns), used, float)[: table.n_columns]
        names = [*(table.names or range(table.n_columns)), *flags]
        self.interactions_ = [tuple(names[j] for j in own) for own in fits[0].pairs]
        self.n_trees_ = choices["trees"].n_trees if "trees" in choices else 0
        self._model = fits[0]
        return fits

    def _predict(self, X: ArrayLike) -> np.ndarray:
        table = read_table(self, X, reset=False)
        for coding in self._codings:
            if coding and coding.levels:
                _check_labels(table, coding.position)
        return self._model.predict(self._read_columns(table))


def fit_together(
    model: BaseGAM,
    X: ArrayLike,
    y: np.ndarray,
    weight: np.ndarray,
    is_treated: np.ndarray,
    idle: Collection[int] = (),
) -> list[BaseGAM]:
    """Return a model of each group: one shared function, and a shrunk difference.

    `model` becomes the first of them. The weights must be positive.
    """
    fits = model._fit(X, y, weight, is_treated, is_default=True, idle=idle)
    other = copy(model)
    other._model = fits[1]
    return [model, other]


def fit_as_default(
    model: BaseGAM,
    X: ArrayLike,
    y: np.ndarray,
    weight: np.ndarray,
    idle: Collection[int] = (),
) -> BaseGAM:
    """Fit one model that takes missing values, and leaves out ids and dates."""
    model._fit(X, y, weight, is_default=True, idle=idle)
    return model


def left_out_by(model: object) -> list[int]:
    """Return the positions of the ids and dates that a default model has left out."""
    if not isinstance(model, BaseGAM):
        return []
    return [j for j, c in enumerate(model._codings) if not (c or j in model._idle)]


def least_width(table: Table, positions: Sequence[int]) -> int:
    """Count the coefficients of a default model with lines, as its limit does."""
    factors = [
        j for j in positions if table.is_categorical(j) and is_readable(table, j)
    ]
    sizes = sorted(len(table.factorize(j)[0]) for j in factors)
    return len(positions) - len(factors) + sum(n if n > 2 else 1 for n in sizes[:-1])


def _check_pairs(pairs: Pairs, predictors: Predictors, table: Table) -> None:
    for pair in pairs:
        j, factor = sorted(pair, key=predictors.is_wide)
        is_constant = not predictors.term(j, 1).parts
        if is_constant or not predictors.is_wide(factor):
            continue
        if not predictors.slopes_of(factor, j):
            n_levels = len(predictors.shares[factor])
            raise ValueError(
                f"The pair of {table.label(j)} and {table.label(factor)} in "
                f"`interactions` has too many levels: {n_levels:,} in the second "
                "alone. Merge some, or join the two into one factor."
            )


def caps_of(model: object) -> tuple[str, ...]:
    """Return what a fitted GAM lacks because of its size."""
    return model._model.caps if isinstance(model, BaseGAM) else ()


def _find_unread(table: Table) -> set[str]:
    """Return the titles of the columns of ids and of dates."""
    titles = enumerate(table.titles)
    return {t for j, t in titles if is_identifier(table, j) or holds_dates(table, j)}


def _check_labels(table: Table, j: int) -> None:
    """Refuse dates, and numbers among text, which are hardly meant as labels."""
    if any(issubclass(k, Number) for k in table.kinds(j)) or holds_dates(table, j):
        remedy = " If it holds categories, make them all text."
        check_numbers(table.column(j), f"Column {table.label(j)}", remedy)


def _follow_columns(
    choices: Choices, table: Table, flags: list[str], predictors: Predictors
) -> None:
    """Renumber the held choices, if an earlier encoder has made fewer columns.

    Without names, the columns of over two values are matched in their order.
    """
    smooth = [j for j, x in enumerate(predictors.shares) if np.count_nonzero(x) > 2]
    own = (*table.titles, *flags)
    titles, old_smooth = choices.get("columns", (own, smooth))
    choices["columns"] = own, smooth
    if len(titles) == len(own):
        return
    new = dict(zip(old_smooth, smooth, strict=False))
    paired = {j for pair in choices.get("pairs", ()) for j in pair}
    if table.names:
        new = {j: own.index(t) for j, t in enumerate(titles) if t in own}
    elif old_smooth and (len(smooth) != len(old_smooth) or paired - new.keys()):
        raise ValueError(
            f"The GAM got {len(own)} columns in a refit but {len(titles)} in "
            "the full fit, so what was chosen there cannot be matched to them. An "
            "earlier step makes columns that depend on the rows, as an encoder does "
            "when a rare level is not drawn. Give the GAM the text column directly, "
            "or set `lam` to one number."
        )
    renumber(choices, new)
