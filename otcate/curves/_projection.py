"""From the rows' scores to a curve's coefficients, on as many knots as it needs."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import chdtri

from otcate._study._estimate import any_p_value, equality_p_value, joint_p_value
from otcate._study._estimates import Estimates, events_are_rare, lines_along
from otcate._study._scores import regimes_of
from otcate._utils._levels import factorize
from otcate._utils._memory import require_memory
from otcate._utils._rows import wide_blocks
from otcate.curves._axis import CurveAxis
from otcate.curves._basis import Basis
from otcate.curves._scores import CurveScores
from otcate.effects._contrasts import split_effect

_MISFIT = 0.005  # The p-value below which knots are added.
_BY_CHANCE = 1.5  # Gaps of up to so many times their variance count as noise alone.

_Part = TypeVar("_Part", Estimates, np.ndarray)


class Misfit(NamedTuple):
    """What a finer `basis` adds to the curves, and the test that it is all noise.

    `bias` holds, by output and statistic, the coefficients of the part that may not be.
    """

    basis: Basis
    p_value: float
    bias: dict[tuple[int, str], np.ndarray]


@dataclass
class Projection:
    """The curves of one level against the control.

    Attributes
    ----------
    gram : ndarray of shape (n_functions, n_functions)
        The mean products of the functions of the `basis`, over the target.
    coef : list of dict
        For each output, the coefficients of each statistic.
    is_strained : bool
        Whether the data asked for more knots until no more could be had.
    misfit : Misfit or None
        What a finer basis would add, if one was tried.
    """

    basis: Basis
    gram: np.ndarray
    coef: list[dict[str, Estimates]]
    is_strained: bool = False
    misfit: Misfit | None = None

    def lines(
        self, output: int, points: np.ndarray, level: float
    ) -> dict[str, dict[str, np.ndarray]]:
        """Return the columns of the table, for each statistic."""
        matrix, lines = self.basis.at(points).T, {}
        for name, coef in _with_indirect(self.coef[output]).items():
            bias = np.zeros(len(points))
            if self.misfit:
                bias = self.misfit.bias[output, name] @ self.misfit.basis.at(points)
            lines[name] = lines_along(coef.each(), matrix, bias, level)
        return lines

    def coarsened(self, basis: Basis, axis: CurveAxis) -> "Projection":
        """Return the projection on a basis whose knots are among these."""
        inner, (low, high) = basis.at(self.basis.points), axis.shared_range
        gram = inner @ self.gram @ inner.T
        matrix = np.linalg.pinv(gram, hermitian=True) @ inner @ self.gram
        coef = [{k: c.combined(matrix) for k, c in own.items()} for own in self.coef]
        # The coarse basis is enough if it can interpolate the values at the new knots.
        new = np.setdiff1d(self.basis.knots, basis.knots)
        new = new[(new >= low) & (new <= high)]
        gaps = self.basis.at(new).T - basis.at(new).T @ self.basis.at(basis.points).T
        p_values, bias = [], {}
        for output, own in enumerate(self.coef):
            misses = _with_indirect({k: c.combined(gaps) for k, c in own.items()})
            values = _with_indirect({k: c.values for k, c in own.items()})
            for name, fine in values.items():
                p_values.append(joint_p_value(misses[name].each()))
                left_out = fine - inner.T @ matrix @ fine
                bias[output, name] = left_out * _beyond_chance(p_values[-1], len(new))
        misfit = Misfit(self.basis, any_p_value(p_values), bias)
        return Projection(basis, gram, coef, misfit=misfit)

    def flat_p_value(self, output: int, axis: CurveAxis) -> float:
        """Test that the first curve is constant, where all groups have rows.

        A test against any shape is joined with one that has more power against the
        commonest: a trend, or one label that stands out.
        """
        coef, points = next(iter(self.coef[output].values())), self.basis.points
        is_own = np.isin(points, self.basis.atoms) | axis.has_few_values
        is_shown = ~is_own | np.isin(points, axis.common)
        points, places = factorize(points[is_shown].clip(*axis.shared_range))
        if len(points) < 2:
            return np.nan
        tested = self.basis.at(points).T
        share = np.bincount(places, np.abs(self.gram.sum(axis=0)[is_shown]))
        gaps = tested - np.average(tested, 0, share)
        if axis.is_ordered:
            gaps = (share * points)[None] @ gaps
        common = any_p_value([joint_p_value([e]) for e in coef.combined(gaps).each()])
        return any_p_value([equality_p_value(coef.combined(tested).each()), common])


def _with_indirect(coef: dict[str, _Part]) -> dict[str, _Part]:
    if "direct" not in coef:
        return coef
    return coef | {"indirect": coef["effect"] - coef["direct"]}


def _beyond_chance(p_value: float, n_gaps: int) -> float:
    """Return the share of some gaps that is left when their noise is taken out."""
    if not p_value < 1:
        return 0.0
    return float(max(1 - _BY_CHANCE * n_gaps / chdtri(n_gaps, p_value), 0) ** 0.5)


def project_finely(
    project_on: Callable[[Basis], Projection], basis: Basis, axis: CurveAxis
) -> Projection:
    """Project on this basis; with twice the knots, as long as that clearly differs."""
    fine = None
    while finer := basis.refined():
        fine = project_on(finer)
        coarse = fine.coarsened(basis, axis)
        if not (coarse.misfit and coarse.misfit.p_value < _MISFIT):
            return coarse
        basis, fine.is_strained = finer, not finer.is_exact
    return fine or project_on(basis)


def project_effects(scores: CurveScores, direct_at: str) -> Projection:
    """Project the effect, and with mediators its direct part."""
    regimes = regimes_of(scores.contrast.study, direct_at)
    names = ["effect", "direct"][: len(regimes) - 1]

    def parts(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        split = split_effect(arrays[0], arrays[1], arrays[-1], direct_at)
        return [split[name] for name in names]

    blocks = (
        (rows, parts([one.values for one in own]), parts([one.slopes for one in own]))
        for rows, own in scores.of_regimes(regimes)
    )
    return project(scores, names, blocks)


def project(
    scores: CurveScores,
    names: Sequence[str],
    blocks: Iterable[tuple[np.ndarray | slice, list[np.ndarray], list[np.ndarray]]],
) -> Projection:
    """Find the coefficients whose rest no function of the basis can explain.

    Each block has rows, and for each statistic the two arrays of a `RegimeScores`.
    """
    contrast, gram, study = scores.contrast, scores.gram(), scores.contrast.study
    weight = scores.weight
    n_outputs, shape = len(study.observed), (len(gram), len(weight))
    require_memory(
        8 * (2 * len(names) * n_outputs + 4) * shape[0] * shape[1],
        f"A curve with {shape[0]:,} knots or labels on {shape[1]:,} rows",
        "Merge labels, or fit a sample of the rows.",
    )
    values = np.empty((len(names), n_outputs, *shape))
    is_rare = events_are_rare(contrast, len(gram))
    slopes = np.empty((len(names), *shape)) if is_rare else None
    for rows, own, of_outcome in blocks:
        values[..., rows] = own
        if slopes is not None:
            slopes[..., rows] = of_outcome
    inverse = np.linalg.pinv(gram, hermitian=True)
    coef = values @ weight / weight.sum() @ inverse
    # With the curve's own scores taken out, a row's scores are its influence.
    for rows, explained in scores.of_curves(coef):
        values[..., rows] = inverse @ (values[..., rows] - explained) + coef[..., None]

    of_means = partial(
        Estimates.of_means,
        contrast,
        pulls=_pulls(scores, inverse),
        units=(weight, scores.sampling),
    )
    found: list[dict[str, Estimates]] = [{} for _ in range(n_outputs)]
    for k, name in enumerate(names):
        own_slopes = None if slopes is None else inverse @ slopes[k]
        for output, of_output in enumerate(found):
            of_output[name] = of_means(output, values[k, output], own_slopes)
    return Projection(scores.basis, gram, found)


def _pulls(scores: CurveScores, inverse: np.ndarray) -> np.ndarray:
    """Return each row's share in the fit of each coefficient."""
    weight = scores.weight
    share = scores.stands_for * weight / weight.sum()
    pulls = np.empty((len(inverse), len(weight)), np.float32)
    for rows in wide_blocks(len(weight), len(inverse)):
        B = scores.basis.at(scores.x[rows])
        pulls[:, rows] = inverse @ B * B * share[rows]
    most = 0.5 / scores.sampling.n_imputations  # Half of one data set.
    return pulls.clip(0, most, out=pulls)  # More would be that of a label not shown.
