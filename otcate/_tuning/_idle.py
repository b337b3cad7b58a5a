"""Among many confounders on many rows, find those that no regression needs.

One screen serves all the default regressions of a fit. A column is *idle* if neither
the treatment, nor a mediator, nor the outcome depends on it in any way that is tested.
Leaving all those out must also move no effect by over a tenth of its standard error.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtrc

from otcate._input import Coding, Outcome, Sample, readable_confounders
from otcate._tuning._signs import Candidate, Targets, of_bends, of_products, of_threes
from otcate._utils._choices import Choices
from otcate._utils._levels import MANY_VALUES
from otcate._utils._progress import begin
from otcate._utils._rows import FOR_A_CHECK, wide_blocks
from otcate._utils._weights import effective_size

_FEW_COLUMNS = 30  # Each further one lets two be idle.
_ROWS_PER_COEFFICIENT = 200  # Beyond the first rows, so many let one be left out.
_MOST_COEFFICIENTS = 2_000
_LEVEL = 0.01  # The chance to keep a column of pure noise.
_SURE = _LEVEL / 4  # For lines, bends, and products of two and of three.
_MOST_SHIFT = 0.1  # Of an effect, in its standard errors.
_ROUNDS = 8


def with_idle(sample: Sample, outcome: Outcome | None, choices: Choices) -> Sample:
    """Return the rows with their `Roles.idle`. A refit keeps those of the full fit."""
    roles = sample.roles
    names = choices.make("idle", lambda: _find_idle(sample.with_weight(), outcome))
    # Without names, a column of a refit is known by its place among equally many.
    width = choices.setdefault("width", len(roles.names))
    if not names or not (sample.table.names or width == len(roles.names)):
        return sample
    idle = tuple(j for j in roles.exogenous if roles.names[j] in names)
    return replace(sample, roles=replace(roles, idle=idle))


def _find_idle(sample: Sample, outcome: Outcome | None) -> set[str]:
    """Return their names."""
    roles = sample.roles
    most = 2 * (len(roles.exogenous) - _FEW_COLUMNS)
    if most <= 0 or sample.counts is not None or not (outcome or roles.mediators):
        return set()
    size = effective_size(sample.weight)
    room = (size - FOR_A_CHECK) / _ROWS_PER_COEFFICIENT
    labels = roles.labels, outcome.classes if outcome else (), *roles.levels.values()
    if room < 1 or max(map(len, labels)) > MANY_VALUES:
        return set()

    begin("Screening the columns")
    columns = []
    for j in readable_confounders(sample):
        coding = Coding.of(sample, j, Choices())
        values = coding.read(sample.table, quietly=True)
        columns += [Candidate.of(j, x, coding.is_factor) for x in values]
    if not 0 < sum(one.width for one in columns) <= _MOST_COEFFICIENTS:
        return set()
    lines = _Lines(columns, Targets.of(sample, outcome), size)
    left = lines.residuals()
    signs = of_bends(columns, left), of_products(columns, left, sample)
    chances = np.min([*signs, of_threes(columns, left)], axis=0)
    # A large factor has no lines here, and known chances are no confounder.
    chances[[not c.width or c.position not in roles.exogenous for c in columns]] = 0
    unneeded = set(lines.unneeded(chances, most, room))
    needed = {c.position for k, c in enumerate(columns) if k not in unneeded}
    return {roles.names[c.position] for c in columns if c.position not in needed}


class _Lines:
    """The regression of all the `targets` on every column's line or levels."""

    def __init__(self, columns: list[Candidate], targets: Targets, size: float) -> None:
        self.columns, self.targets, self.size = columns, targets, size
        ends = np.cumsum([1, *(one.width for one in columns)])
        self.spans = list(map(np.arange, ends[:-1], ends[1:]))
        self.width = width = int(ends[-1])
        gram, root = np.zeros(()), np.sqrt(targets.weight)
        for rows in wide_blocks(len(root), MANY_VALUES):
            block = np.zeros((width + len(targets.values), rows.stop - rows.start))
            block[0], block[width:] = 1, targets.values[:, rows]
            for one, start in zip(columns, ends, strict=False):
                one.write(block[start : start + one.width], rows)
            block *= root[rows]
            gram = gram + block @ block.T
        # The faint ridge lets a copy of other columns add nothing.
        self.gram = gram + np.diag(1e-10 * gram.diagonal() + 1e-14)

    def residuals(self) -> Targets:
        """Return what the lines, and the targets before it, leave of each target."""
        width, root = self.width, np.linalg.cholesky(self.gram)
        picks = np.eye(len(root))[:, width:]
        coef = solve_triangular(root, picks, trans="T", lower=True).T
        values = coef[:, :1] + coef[:, width:] @ self.targets.values
        for one, span in zip(self.columns, self.spans, strict=True):
            values += one.times(coef[:, span])
        return replace(self.targets, values=values)

    def _gains(self, order: np.ndarray) -> np.ndarray:
        """Return what each column explains beyond those before it.

        That is the sum of its z-scores' products, for each two targets. A target is net
        of the earlier ones.
        """
        targets = np.arange(self.width, len(self.gram))
        places = np.concatenate([[0], *(self.spans[k] for k in order), targets])
        root = np.linalg.cholesky(self.gram[np.ix_(places, places)])[self.width :]
        effects, rest = root[:, 1 : self.width], root[:, self.width :]
        z = solve_triangular(rest, effects, lower=True) * np.sqrt(self.size)
        ends = np.cumsum([len(self.spans[k]) for k in order])[:-1]
        return np.array([own @ own.T for own in np.split(z, ends, axis=1)])

    def _shifts(self, gains: np.ndarray) -> np.ndarray:
        """Return how many errors their loss moves each target's effect on another."""
        first, second = np.triu_indices(gains.shape[1], 1)
        return gains[:, first, second] / np.sqrt(self.size)

    def unneeded(self, chances: np.ndarray, most: int, room: float) -> list[int]:
        """Return the places of at `most` columns, with at most `room` coefficients.

        `chances` are the p-values of the other signs that a column matters.
        """
        widths = np.array([max(one.width, 1) for one in self.columns])
        n_targets, order = len(self.targets.values), chances.argsort(kind="stable")
        for k in range(_ROUNDS):
            # Of two columns that matter only together, each round finds one.
            last, gains = order, self._gains(order)
            squares = gains.diagonal(0, 1, 2)
            own = n_targets * chdtrc(widths[order, None], squares).min(axis=1)
            known = np.minimum(chances[order], own)
            if k:  # At first a column may only stand in for a later one.
                chances[order] = known
                # Keep the one that most shifts an effect, rather than many others.
                shifts = self._shifts(gains) * (known > _SURE)[:, None]
                total = shifts.sum(axis=0)
                worst = np.abs(total).argmax()
                if abs(total[worst]) > _MOST_SHIFT:
                    blamed = (shifts[:, worst] * total[worst]).argmax()
                    chances[order[blamed]] = known[blamed] = 0
            order = order[known.argsort(kind="stable")]

        weakest_first, gains = last[::-1], gains[::-1].cumsum(axis=0)
        df = widths[weakest_first].cumsum()
        is_sure = np.logical_or.accumulate(chances[weakest_first] <= _SURE)
        together = chdtrc(df[:, None], gains.diagonal(0, 1, 2)).min(axis=1)
        shift = np.abs(self._shifts(gains)).max(axis=1)
        is_safe = ~is_sure & (together > _LEVEL / n_targets) & (shift < _MOST_SHIFT)
        is_safe &= df <= room
        n_idle = np.flatnonzero(is_safe[:-1][:most]).max(initial=-1) + 1
        return weakest_first[:n_idle].tolist()
