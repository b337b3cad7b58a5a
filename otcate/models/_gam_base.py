"""What both GAMs share: reading columns, fitting, and two groups' joint fit."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from numbers import Number
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from otcate._additive._fit import Lam, Pairs, fit_additive, renumber
from otcate._additive._fitted import AdditiveFit
from otcate._additive._predictors import MOST_PAIR_LEVELS, Predictors
from otcate._additive._size import MOST_COEFFICIENTS, check_size
from otcate._additive._splines import cubic_basis
from otcate._input import (
    Table,
    as_numbers,
    check_complete,
    fill_of,
    find_columns,
    holds_dates,
    is_identifier,
    is_missing,
    plain_levels,
    read_table,
    read_target,
    read_weights,
    warn_of_missing,
    warn_of_unseen,
)
from otcate._utils._choices import ROWS_TO_HOLD, Choices
from otcate._utils._messages import check_integer, warn
from otcate.models._expectation import for_an_effect
from otcate.models._refitting import Refittable


def _read_labels(
    table: Table, j: int, *, complete: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return a factor's labels as they came, and each row's index among them."""
    subject, kinds = f"Column {table.label(j)}", table.kinds(j)
    if complete and (not kinds or type(None) in kinds):
        check_complete(table.column(j), subject)
    if any(issubclass(kind, Number) for kind in kinds) or holds_dates(table, j):
        # Dates, and numbers among text, are more likely misread than meant as labels.
        remedy = " If it holds categories, make them all text."
        as_numbers(table.column(j), subject, remedy)
    return table.factorize(j)


def _count(flags: np.ndarray) -> int | None:
    """Count some rows of a query, if they are the caller's own."""
    return None if for_an_effect.get() else int(flags.sum())


def _find_unread(table: Table) -> set[str]:
    """Return the titles of the columns of ids and of dates."""
    titles = enumerate(table.titles)
    return {t for j, t in titles if is_identifier(table, j) or holds_dates(table, j)}


class _GAM(Refittable):
    """What the regressor and the classifier share: all but the outcome."""

    # Only the default of an effect estimator has these: the columns that it leaves out,
    # what stands for a missing number, and the columns where a dummy marks those.
    _left_out: Collection[int] = ()
    _fills: Mapping[int, float] | None = None
    _flagged: Sequence[int] = ()

    def __init__(
        self, n_splines: int = 20, lam: Any = "auto", *, interactions: Any = None
    ) -> None:
        self.n_splines = n_splines
        self.lam = lam
        self.interactions = interactions

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def _tunes(self) -> bool:
        chooses = isinstance(self.lam, str) or isinstance(self.interactions, str)
        return chooses and self._held is None

    def _read_target(
        self, y: Any, table: Table, weight: np.ndarray
    ) -> tuple[np.ndarray, int | None]:
        """Return numbers, or class codes and the number of classes."""
        return read_target(y, table, numeric=True), None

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
        pairs = [
            sorted(find_columns(pair, table, "interactions", None)) for pair in given
        ]
        for j in {j for pair in pairs for j in pair}:
            if len(self._levels.get(j, ())) > MOST_PAIR_LEVELS:
                raise ValueError(
                    f"Column {table.label(j)} has {len(self._levels[j]):,} levels, and "
                    f"in `interactions` it can have {MOST_PAIR_LEVELS}. Merge some."
                )
        return list(dict.fromkeys((a, b) for a, b in pairs))

    def _accept_any_column(
        self, table: Table, weight: np.ndarray, choices: Choices
    ) -> None:
        """Leave out ids and dates, and prepare for missing values."""
        titles = table.titles
        unread = choices.make("ids", lambda: _find_unread(table))
        self._left_out = [j for j, title in enumerate(titles) if title in unread]
        kept = [j for j, title in enumerate(titles) if title not in unread]
        missing = choices.make("missing", lambda: warn_of_missing(table, kept))
        numbers = [j for j in range(len(titles)) if not table.is_categorical(j)]
        self._fills = {j: fill_of(table.column(j), weight) for j in numbers}
        self._flagged = [j for j in numbers if titles[j] in missing]

    def _read_numbers(self, table: Table, j: int) -> np.ndarray:
        values, label = table.column(j), table.label(j)
        fills = self._fills if table.is_numeric(j) else None
        if fills and (missing := is_missing(values)).any():
            if j not in self._flagged and self.__sklearn_is_fitted__():
                warn_of_unseen(label, [None], _count(missing))
            values = np.where(missing, np.float64(fills[j]), values)
        return as_numbers(values, f"Column {label}")

    def _flags(self, table: Table) -> list[np.ndarray]:
        return [1.0 * is_missing(table.column(j)) for j in self._flagged]

    def _read_columns(self, table: Table, weight: np.ndarray) -> list[np.ndarray]:
        """Return numbers, or a factor's codes among its `_levels`; then the flags."""
        columns, self._levels = [], {}
        for j in range(table.n_columns):
            if j in self._left_out:
                values = np.zeros(table.n_rows)
            elif not table.is_categorical(j):
                values = self._read_numbers(table, j)
            else:
                labels = _read_labels(table, j, complete=self._fills is None)
                levels, values = drop_weightless(*labels, weight)
                if len(levels) >= max(MOST_COEFFICIENTS, table.n_rows / 2):
                    raise ValueError(
                        f"Column {table.label(j)} has {len(levels):,} levels, too many "
                        "for a factor. Drop it, merge rare levels, or make it numeric."
                    )
                self._levels[j] = plain_levels(levels)
            columns.append(values)
        return columns + self._flags(table)

    def _fit(
        self, X: Any, y: Any, sample_weight: Any, is_treated: np.ndarray | None = None
    ) -> list[AdditiveFit]:
        """Fit one group, or two together; this estimator becomes the first."""
        self.__dict__.pop("_model", None)  # A failure must not leave a mix of two fits.
        table = read_table(self, X, reset=True)
        weight = read_weights(sample_weight, table)
        y, n_classes = self._read_target(y, table, weight)
        check_integer("n_splines", self.n_splines, 4)
        check_size(int(self.n_splines))
        choices = self._start_choices()
        self._left_out, self._fills = (), None
        self._flagged = list[int]()
        if is_treated is not None:
            self._accept_any_column(table, weight, choices)
        columns = self._read_columns(table, weight)
        lam, pairs = self._read_lam(len(columns)), self._read_pairs(table)
        if not weight.all():
            kept = np.flatnonzero(weight)
            columns, y, weight = [x[kept] for x in columns], y[kept], weight[kept]
        basis, as_counts = cubic_basis(int(self.n_splines)), not isinstance(lam, str)
        held = choices.get(axes := f"axes of {table.titles}")
        predictors = Predictors(
            columns, weight, is_treated, self._levels, basis, as_counts, held
        )
        if is_treated is not None and len(y) > ROWS_TO_HOLD:
            # On the same knots, a refit can start from this fit's coefficients.
            choices.setdefault(axes, {j: a for j, (a, _) in predictors.axes.items()})
        flags = [f"{table.titles[j]} is missing" for j in self._flagged]
        _follow_columns(choices, table, flags, predictors)
        fits = fit_additive(
            predictors, y, choices, n_classes=n_classes, lam=lam, pairs=pairs
        )
        self._model = fits[0]
        used = fits[0].lam if isinstance(lam, str) else lam
        self.lam_ = np.full(len(columns), used, float)[: table.n_columns]
        names = [*(table.names or range(table.n_columns)), *flags]
        self.interactions_ = [
            tuple(names[j] for j in s.columns) for s in fits[0].surfaces
        ]
        if not self._model.converged:
            warn(
                f"{type(self).__name__} did not converge, so its predictions may be "
                "off. Try a fixed `lam`, a larger one, or fewer columns.",
                ConvergenceWarning,
            )
        return fits

    def _predict(self, X: Any) -> np.ndarray:
        table = read_table(self, X, reset=False)
        columns = [self._read_query(table, j) for j in range(table.n_columns)]
        return self._model.predict(columns + self._flags(table))

    def _read_query(self, table: Table, j: int) -> np.ndarray:
        if j in self._left_out:
            return np.zeros(table.n_rows)
        if j in self._levels:
            return self._encode(table, j)
        return self._read_numbers(table, j)

    def _encode(self, table: Table, j: int) -> np.ndarray:
        """Return a factor's codes, -1 for the levels that `fit` did not see."""
        labels, codes = _read_labels(table, j, complete=self._fills is None)
        found = plain_levels(labels)
        known = {level: code for code, level in enumerate(self._levels[j])}
        codes = np.array([known.get(level, -1) for level in found])[codes]
        if new := [level for level in found if level not in known]:
            warn_of_unseen(table.label(j), new, _count(codes < 0))
        return codes


def fit_together(
    model: _GAM,
    X: Any,
    y: Any,
    weight: np.ndarray,
    is_treated: np.ndarray,
    choices: Choices,
) -> list[_GAM]:
    """Return a model of each group: one shared function, and a shrunk difference.

    `model` is used up, the weights are positive, and `choices` gets what is chosen.
    """
    model._held = choices
    fits = model._fit(X, y, weight, is_treated)
    choices.update(model._choices)
    choices.shrinking = model._choices.shrinking
    del model._held, model._choices
    other = copy(model)
    other._model = fits[1]
    return [model, other]


def left_out_by(model: Any) -> Collection[int]:
    """Return the positions of the ids and dates that a default model has left out."""
    return model._left_out if isinstance(model, _GAM) else ()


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


def drop_weightless(
    levels: np.ndarray, codes: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels that have weight, and codes that hold for rows with weight."""
    if weight.all() or (present := np.bincount(codes, weight) > 0).all():
        return levels, codes
    return levels[present], (present.cumsum() - 1)[codes]
