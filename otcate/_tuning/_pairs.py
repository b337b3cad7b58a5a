"""The search for columns that bend or interact, by robust score tests.

Each column offers a few probes: its line and its smoothest bend, or its levels. A test
asks whether the residuals follow the product of two columns' probes: in both groups
alike, or with opposite signs.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.special import chdtrc, chdtri

from otcate._additive._fitted import Product
from otcate._additive._predictors import FEW_FUNCTIONS, MOST_TO_BEND
from otcate._additive._terms import Term
from otcate._tuning._residuals import Residuals, Scores, Trial
from otcate._tuning._slopes import SlopeTest, likeliest_slopes
from otcate._utils._levels import FEW_VALUES

_LEVEL = 0.02  # The chance of any false pair, by Bonferroni's bound.
_FALSE_SHARE = 0.05  # Of the products, which are found many at a time.
_MOST_PAIR_COEFFICIENTS = 250  # Of one pair; and of all products together.
MOST_SEARCHED = 2_000  # A model with more coefficients is not searched.
MOST_SURFACES = 8
_MOST_TESTED = 10  # The likeliest products are tested net of the model's other terms.
_MOST_SLOPES = 40  # Of more probes, a rough test picks those to test for slopes.
_MOST_IN_THREES = 30  # Columns.
_ECHO = 0.1  # The correlation of two products, beyond which one must wait its turn.

_Found = tuple[float, tuple[int, ...], np.ndarray | None]
"""A squared z-score, its columns, and for one product its `Residuals.test` vector."""


def rank_bends(residuals: Residuals) -> tuple[list[int], int]:
    """Rank the columns by the bends that lines miss; and count those that are sure."""
    predictors, scores = residuals.trial.predictors, dict[int, float]()
    tests = residuals.scores()
    sums = np.array([test.score for test in tests])
    variances = np.array([test.variance for test in tests])
    for j in predictors.smooth:
        root = np.sqrt(predictors.shares[j]).clip(1e-12)[:, None]
        table = np.linalg.qr(root * predictors.term(j, 4).table())[0][:, 1:4] / root
        bends = table.take(residuals.trial.codes[j], axis=0)
        squares = (sums @ bends) ** 2 / (variances @ bends**2).clip(1e-300)
        scores[j] = squares.sum(axis=1).max()
    least = chdtri(3, 1 / len(scores) / len(tests))  # One false column does no harm.
    ranked = sorted(scores, key=lambda j: -scores[j])
    return ranked, sum(score > least for score in scores.values())


class PairSearch:
    """The probes of the columns, on a trial's rows.

    Of very many columns, it takes those that are `likely`, and those that go most with
    `y`.
    """

    def __init__(self, trial: Trial, n_outputs: int, likely: Sequence[int]) -> None:
        self.trial, predictors = trial, trial.predictors
        columns = list(predictors.varying)
        if len(columns) > _MOST_IN_THREES:
            columns = trial.by_relevance(columns, likely)
        self._ranked = columns
        probes, owners, widths = [np.zeros((0, len(trial.y)))], [], []
        are_lines = []
        for j in sorted(columns[:MOST_TO_BEND]):
            if margin := predictors.margin(j, FEW_FUNCTIONS):
                table = _probes(margin, predictors.shares[j])
                probes.append(table.T.take(trial.codes[j], axis=1))
                owners += [j] * table.shape[1]
                widths += [len(margin.parts)] * table.shape[1]
                is_factor = margin.curves is None
                are_lines += [is_factor or k == 0 for k in range(table.shape[1])]
        self.probes, self.owner = np.vstack(probes), np.array(owners, int)
        self._is_line = np.array(are_lines, bool)
        self._coarse = self.probes.astype(np.float32)  # Enough to rank the products.
        self._screened: tuple[Residuals | None, np.ndarray] = None, np.zeros(0)
        n_models = n_outputs * len(trial.groups)
        self._room = min(_MOST_PAIR_COEFFICIENTS, MOST_SEARCHED / n_models)
        self._room_left, self.caps = self._room, list[str]()
        if len(columns) > MOST_TO_BEND:
            self.caps.append(f"pairs among only {MOST_TO_BEND} columns")
        self.allowed = np.less.outer(self.owner, self.owner)
        self.allowed &= np.outer(widths, widths) <= self._room
        # For a factor of many levels: the probes along which each may have a slope.
        self._sloping = {
            j: np.array([predictors.can_slope(j, k, n_models) for k in owners], bool)
            for j, shares in enumerate(predictors.shares)
            if j not in predictors.axes and np.count_nonzero(shares) > FEW_VALUES
        }
        if self._skips_large_pairs():
            self.caps.append("no interaction of two large factors")

    def _skips_large_pairs(self) -> bool:
        """Whether some pair with a factor of many levels is too large to be tested."""
        sloping, owner = self._sloping, self.owner
        for a, b in combinations(sloping, 2):
            if not (sloping[a][owner == b].any() or sloping[b][owner == a].any()):
                return True
        wide = filter(self.trial.predictors.is_wide, sloping)
        return not all(sloping[j].all() for j in wide)

    @property
    def has_candidates(self) -> bool:
        """Whether any pair is left to test."""
        return any(map(np.any, [self.allowed, *self._sloping.values()]))

    def next_pairs(self, residuals: Residuals, most: int) -> list[tuple[int, ...]]:
        """Return the pairs that the model most surely lacks, if any is sure.

        The list ends before a pair that might only echo an earlier one.
        """
        found = [*self._test_products(residuals), *self._test_slopes(residuals)]
        taken: dict[tuple[int, ...], np.ndarray | None] = {}
        for _, pair, rest in sorted(found, key=lambda one: one[:2], reverse=True):
            if pair in taken:
                continue
            if len(taken) == most or any(_echoes(rest, x) for x in taken.values()):
                break
            taken[pair] = rest
            self._exclude(*pair)
        return list(taken)

    def _exclude(self, a: int, b: int) -> None:
        self.allowed &= ~np.outer(self.owner == a, self.owner == b)
        for factor, other in (a, b), (b, a):
            if factor in self._sloping:
                self._sloping[factor] &= self.owner != other

    def _screen(self, residuals: Residuals) -> np.ndarray:
        """Return each product's squared score, as if no other term were fitted."""
        if self._screened[0] is not residuals:
            shape = len(self.trial.contrasts), len(residuals.directions)
            self._screened = residuals, np.empty((*shape, *self.allowed.shape))
            for c, d, score, variance in residuals.scores():
                self._screened[1][c, d] = _squared_scores(self._coarse, score, variance)
        return self._screened[1] * self.allowed

    def _test_products(self, residuals: Residuals) -> Iterator[_Found]:
        if not self.allowed.any():
            return
        screened, contrasts = self._screen(residuals), self.trial.contrasts
        least = chdtri(1, _LEVEL / self.allowed.sum() / math.prod(screened.shape[:2]))
        for index in np.argsort(-screened, axis=None)[:_MOST_TESTED]:
            c, d, a, b = np.unravel_index(index, screened.shape)
            if screened[c, d, a, b] > 0:
                product = contrasts[c] * self.probes[a] * self.probes[b]
                columns = int(self.owner[a]), int(self.owner[b])
                score, rest = residuals.test(np.outer(residuals.directions[d], product))
                score /= self._design_effect(columns, c)
                if score > least:
                    yield score, columns, rest

    def _test_slopes(self, residuals: Residuals) -> Iterator[_Found]:
        n_tests = sum(map(np.sum, self._sloping.values()))
        n_tests *= len(self.trial.contrasts) * len(residuals.directions)
        tests = residuals.scores() if self._sloping else []
        for j, allowed in self._sloping.items():
            if not allowed.any():
                continue
            if np.count_nonzero(allowed) > _MOST_SLOPES:
                allowed = self._likeliest(j, allowed, tests)
            levels = SlopeTest(self.trial, j, self.probes[allowed])
            owners = self.owner[allowed].tolist()
            for c, _, score, variance in tests:
                chances = levels.test(score, variance).clip(1e-300)
                for k, chance in zip(owners, chances, strict=True):
                    square = chdtri(1, chance) / self._design_effect((j, k), c)
                    if square > chdtri(1, _LEVEL / 2 / n_tests):
                        yield square, (min(j, k), max(j, k)), None

    @cached_property
    def _by_row(self) -> np.ndarray:
        """The probes as columns, each of size 1."""
        sizes = np.linalg.norm(self._coarse, axis=1, keepdims=True)
        return np.ascontiguousarray((self._coarse / sizes.clip(1e-30)).T)

    def _likeliest(
        self, factor: int, allowed: np.ndarray, tests: list[Scores]
    ) -> np.ndarray:
        """Flag the few of the `allowed` probes that are worth the full test."""
        kept, level = np.zeros_like(allowed), self.trial.codes[factor]
        for _, _, score, variance in tests:
            kept[likeliest_slopes(level, self._by_row, allowed, score, variance)] = True
        return kept

    def _design_effect(self, columns: tuple[int, ...], contrast: int) -> float:
        return self.trial.predictors.dependence.design_effect(columns, bool(contrast))

    def more_products(self, residuals: Residuals, n_known: int) -> list[Product]:
        """Return the pairs whose product of lines the model lacks, if they are many.

        Each alone may be unsure; only a small share of them is false.
        """
        tested = np.argwhere(self.allowed & np.outer(self._is_line, self._is_line))
        if not len(tested):
            return []
        screened = self._screen(residuals)[..., tested[:, 0], tested[:, 1]]
        found = self._discover(screened, self.owner[tested], n_known, _FALSE_SHARE)
        if len(found) <= 2 and n_known < MOST_SURFACES:
            return []
        found = self._within_room(found)
        for a, b in found:
            self._exclude(a, b)
        return found

    def threes(
        self, residuals: Residuals, known: Sequence[Sequence[int]]
    ) -> list[Product]:
        """Return the columns whose product of three lines the model surely lacks."""
        is_single = np.bincount(self.owner, self._is_line)[self.owner] == 1
        single = np.flatnonzero(self._is_line & is_single).tolist()
        single.sort(key=lambda k: self._ranked.index(self.owner[k]))
        if len(single) > _MOST_IN_THREES:
            self.caps.append(f"products of three among only {_MOST_IN_THREES} columns")
        if len(places := sorted(single[:_MOST_IN_THREES])) < 3:
            return []
        lines = self._coarse[places]
        tests = sorted(residuals.scores(), key=lambda t: (t.contrast, t.direction))
        screened = np.zeros((len(self.trial.contrasts), len(residuals.directions), 0))
        for a in range(len(places) - 2):
            rest, each = lines[a + 1 :], np.triu_indices(len(places) - a - 1, 1)
            squares = [
                _squared_scores(rest, lines[a] * score, lines[a] ** 2 * variance)[each]
                for _, _, score, variance in tests
            ]
            own = np.reshape(squares, (*screened.shape[:2], -1))
            screened = np.concatenate([screened, own], axis=2)
        members = np.array(list(combinations(self.owner[places], 3)))
        found = self._discover(screened, members, 0, _LEVEL / 4)
        return self._within_room([own for own in found if own not in known])

    def _discover(
        self, screened: np.ndarray, members: np.ndarray, n_known: int, share: float
    ) -> list[Product]:
        """Apply the rule of Benjamini and Hochberg to squared scores; surest first."""
        by_contrast = screened.max(axis=1)
        best, contrast = by_contrast.max(axis=0), by_contrast.argmax(axis=0)
        for k in np.flatnonzero(best > chdtri(1, share)):
            best[k] /= self._design_effect(tuple(members[k].tolist()), contrast[k])
        order = np.argsort(-best)
        ranks = n_known + np.arange(1, len(order) + 1)
        passes = chdtrc(1, best[order]) < share * ranks / (screened.size + n_known)
        kept = order[: np.flatnonzero(passes).max(initial=-1) + 1]
        return list(dict.fromkeys(map(Product, members[kept].tolist())))

    def _within_room(self, found: list[Product]) -> list[Product]:
        kept, sizes = [], np.bincount(self.owner, self._is_line)
        for member in found:
            if (size := sizes[list(member)].prod()) <= self._room_left:
                self._room_left -= size
                kept.append(member)
        if len(kept) < len(found):
            self.caps.append("only some of the products that they need")
        return kept


def _echoes(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    return first is None or second is None or abs(np.vdot(first, second)) > _ECHO


def _squared_scores(
    probes: np.ndarray, score: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Return the squared z-score of the product of each two rows of the probes."""
    sums = (probes * score.astype(np.float32)) @ probes.T
    squares = probes**2 * np.sqrt(variance).astype(np.float32)
    spread = squares @ squares.T
    return sums**2 / np.where(spread > 0, spread, np.inf)


def _probes(margin: Term, shares: np.ndarray) -> np.ndarray:
    """Return a factor's levels, or a line and the bend that is uncorrelated with it."""
    table = margin.table()
    if margin.curves is None or table.shape[1] == 1:
        return table
    line, bend = table[:, 0], table[:, -1 if "warp" in margin.parts else 1]
    slope = shares @ (line * bend) / (shares @ line**2)
    return np.column_stack([line, bend - slope * line])
