"""Which parts of an additive model are shrunk, and by which rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from otcate._additive._design import spans
from otcate._additive._losses import Loss
from otcate._additive._penalized import Penalty
from otcate._additive._predictors import Predictors
from otcate._additive._terms import OF_MANY_LEVELS, Term

_PRIOR_DEVIATION = 5.0  # Of a log odds ratio, for a dummy or one standard deviation.
_AMONG_GUARDS = 1e-3  # A ridge, in rows.


@dataclass(frozen=True)
class Style:
    """How a model is penalised.

    Attributes
    ----------
    rule : {"best", "sparse", "rough"}
        ``"best"`` shrinks by REML all but the lines and the constants; two groups
        share one function, and their difference is shrunk too. ``"sparse"`` shrinks
        the lines as well. ``"rough"`` shrinks little, and fits each group on its own.
    n_functions : int or None
        For each numeric column. None takes the whole basis, and adds no safeguard.
    unit : float
        The weight of one row's worth of information.
    lines : frozenset of int
        The columns that get no spline, as there are too many.
    """

    rule: str
    n_functions: int | None
    unit: float = 0.0
    lines: frozenset[int] = frozenset()

    def rule_of(self, part: str, block: int) -> str:
        """Return how a part's `lam` is chosen; "free" or "out" if it has none."""
        if part == "guard":
            return "out" if block else "free"
        if not self.is_tied(part):
            return "free" if part in ("line", "warp", "product") else "rough"
        if part == "line" and not block and self.rule == "best":
            return "free"
        is_likely = not block and self.rule != "sparse" and part != "product"
        return "best" if is_likely else "sparse"

    def is_tied(self, part: str) -> bool:
        """Whether the blocks are a shared function and a difference, or the groups."""
        is_small = part in OF_MANY_LEVELS and self.n_functions is not None
        return self.rule != "rough" or part == "guard" or is_small

    def penalty(
        self, terms: Sequence[Term], loss: Loss, predictors: Predictors
    ) -> tuple[Penalty, list[Term]]:
        """Return the penalty on these terms, and the term of each of its keys."""
        shape = loss.loading.shape[1:]
        owner, roughness, fixed = np.full(shape, -1), np.zeros(shape), np.zeros(shape)
        keys: list[tuple[tuple[int, ...], str, int]] = []
        rules, design_effects, keyed = [], [], []
        for term, span in zip(terms, spans(terms), strict=True):
            parts = np.array(term.parts)
            for part, block in product(dict.fromkeys(term.parts), range(shape[0])):
                own, rule = parts == part, self.rule_of(part, block)
                effect = predictors.dependence.design_effect(term.columns, block > 0)
                if rule in ("free", "out"):
                    faint = effect * self._ridge(term, part, loss, predictors)
                    fixed[block, span][own] = faint if rule == "free" else np.inf
                    continue
                owner[block, span][own] = len(keys)
                roughness[block, span][own] = term.roughness[own]
                keys.append((term.columns, part, block))
                keyed.append(term)
                rules.append(rule)
                design_effects.append(effect)
        penalty = Penalty(
            keys, np.array(rules), np.array(design_effects), owner, roughness, fixed
        )
        return penalty, keyed

    def _ridge(
        self, term: Term, part: str, loss: Loss, predictors: Predictors
    ) -> float:
        """Collinear lines, and those that separate classes, need a faint ridge."""
        if self.n_functions is None:
            return 0.0
        if part == "guard" and term.columns[0] in predictors.far_together:
            # One row cannot fix two guards, which would grow huge and cancel.
            return _AMONG_GUARDS * self.unit
        ridge = 1e-10 * loss.totals.sum()
        if not loss.is_quadratic:
            ridge = self.unit / _PRIOR_DEVIATION**2
        # Close columns need steep slopes to hold their difference.
        ridge *= min(100 * predictors.own_shares.get(term.columns[0], 1), 1)
        return ridge * (1e-4 if part == "guard" else 1)
