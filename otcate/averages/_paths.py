"""The finer splits of an effect: along paths, and with one mediator set to a value.

A path needs no score of its own. If the first blocks get one treatment, and all later
ones and the outcome get the other, the later ones can be left out. What remains is the
table's crossed mean, with fewer mediators.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple, Self

from otcate._input import find_column, is_name, read_blocks
from otcate._study._fitter import CrossFitter
from otcate._study._nuisances import fit_nuisances
from otcate._study._scores import Contrast, Regime, regimes_of
from otcate._study._study import Study
from otcate._utils._messages import listing, quoted
from otcate._utils._types import ColumnKeys
from otcate.averages._held import Held, HeldContrast, fit_held
from otcate.effects._contrasts import split_effect

Paths = Iterable[ColumnKeys] | None


class Line(NamedTuple):
    """What one line of a table is about."""

    statistic: str
    mediator: str = ""


class Case(NamedTuple):
    """One mean outcome: a regime, and the contrast that gives its score."""

    contrast: Contrast
    regime: Regime


@dataclass(frozen=True)
class Split:
    """The means that a table needs, and its parts as their differences.

    Attributes
    ----------
    blocks : list of tuple
        The mediators' positions, in causal order; empty without `paths`.
    held : Held or None
    """

    study: Study
    direct_at: str
    blocks: Sequence[tuple[int, ...]] = ()
    held: Held | None = None

    @classmethod
    def of(cls, study: Study, direct_at: str, paths: Any, mediator_at: Any) -> Self:
        """Read the arguments of those names."""
        for name, given in ("paths", paths), ("mediator_at", mediator_at):
            if given is None:
                continue
            study.sample.require_groups(f"`{name}`")
            if not study.sample.roles.mediators:
                raise ValueError(
                    f"`{name}` is about mediators, but this study has none. Name them "
                    "in the estimator's `mediators`."
                )
        blocks = [] if paths is None else _read_paths(study, paths)
        held = None if mediator_at is None else _read_held(study, mediator_at, blocks)
        return cls(study, direct_at, blocks, held)

    @property
    def has_four_parts(self) -> bool:
        """Whether the only mediator is held."""
        return bool(self.held) and len(self.study.sample.roles.mediators) == 1

    def cases(self, fitter: CrossFitter, contrast: Contrast) -> list[Case]:
        """Return the table's means, then those of the paths or of the four parts.

        The two with a held mediator come last.
        """
        regimes, level = regimes_of(self.study, self.direct_at), contrast.level
        cases = [Case(contrast, regime) for regime in regimes]
        table = contrast.nuisances
        for first in accumulate(self.blocks[:-1]):
            kept = tuple(sorted(first))
            refit = partial(fit_nuisances, fitter.guided, kept)
            own = fitter.keep(("paths", kept), refit)[level - 1]
            nuisances = replace(own, p=table.p, of_all=table.of_all)
            cases.append(Case(replace(contrast, nuisances=nuisances), regimes[2]))
        if self.has_four_parts:
            other = Regime(outcome=regimes[2].mediators, mediators=regimes[2].outcome)
            cases.append(Case(contrast, other))
        if held := self.held:
            fit = partial(fit_held, fitter.guided, held, level)
            fitted = fitter.keep((held, level), fit)
            with_value = HeldContrast(
                self.study, level, table, contrast.target, held, fitted
            )
            cases += [Case(with_value, regime) for regime in regimes[:2]]
        return cases

    def parts(self, means: Sequence[Any], scale: str) -> dict[Line, Any]:
        """Return the effect and its parts, given the `cases`' means on a link."""
        control, treated, *rest = means
        if not rest:
            return {Line("effect"): treated - control}
        found = split_effect(control, treated, rest[0], self.direct_at)
        parts = {Line(name): value for name, value in found.items()}
        # The first of these has no block under the other treatment, and the last all.
        start = treated if self.direct_at == "control" else control
        steps = pairwise([start, *rest[1 : len(self.blocks)], rest[0]])
        for block, (before, after) in zip(self.blocks, steps, strict=False):
            gap = before - after if self.direct_at == "control" else after - before
            parts[Line("path", self._name(block))] = gap
        if self.held:
            name = self._name([self.held.position])
            parts[Line("controlled_direct", name)] = controlled = rest[-1] - rest[-2]
        if self.has_four_parts and scale == "difference":
            # The two crossed means, named by the group whose mediator they have.
            as_control, as_treated = rest[:2]
            if self.direct_at == "treated":
                as_control, as_treated = as_treated, as_control
            pure, reference = as_treated - control, as_control - control - controlled
            parts[Line("reference_interaction", name)] = reference
            parts[Line("mediated_interaction", name)] = treated - as_control - pure
            parts[Line("pure_indirect", name)] = pure
        return parts

    def _name(self, block: Iterable[int]) -> str:
        return " + ".join(self.study.sample.roles.names[j] for j in block)

    def describe(self, scale: str) -> Iterator[str]:
        """Say what the further lines are."""
        if self.blocks:
            order = ", then ".join(map(self._name, self.blocks))
            yield (
                f"Paths, in causal order: {order}. Each has all that passes through it "
                "and through no earlier one."
            )
        if self.held:
            yield f"`controlled_direct` sets {self.held.words(self.study)} for all."
        if self.has_four_parts and scale != "difference":
            yield "For the four-way split, which adds up, use scale='difference'."


def _read_paths(study: Study, paths: Any) -> list[tuple[int, ...]]:
    table, roles = study.sample.table, study.sample.roles
    if isinstance(paths, (set, frozenset, Mapping)):
        raise TypeError(
            "`paths` must be a list of the mediators in causal order, such as "
            f"['a', ['b', 'c']]; got a {type(paths).__name__}."
        )
    is_one = isinstance(paths, str) or is_name(paths, table)
    given = paths if isinstance(paths, Iterable) and not is_one else [paths]
    blocks = read_blocks(given, study.sample, "paths")
    if lacking := [j for j in roles.mediators if j not in set(chain(*blocks))]:
        raise ValueError(
            f"`paths` lacks {listing(map(table.label, lacking))}. List every mediator, "
            "in causal order. Put those whose order you do not know in one inner list."
        )
    return blocks


def _read_held(study: Study, given: Any, blocks: list[tuple[int, ...]]) -> Held:
    table, roles = study.sample.table, study.sample.roles
    if not isinstance(given, Mapping) or len(given) != 1:
        raise ValueError(
            "`mediator_at` must map one mediator to its value, as in "
            f"{{{roles.mediator_names[0]!r}: 0}}; got {given!r}. To set several, join "
            "them into one column."
        )
    ((key, value),) = given.items()
    if (j := find_column(key, table, "mediator_at")) not in roles.mediators:
        raise ValueError(
            f"`mediator_at` names {table.label(j)}, which is no mediator. Choose among "
            f"{quoted(roles.mediator_names)}."
        )
    blocks = blocks or [roles.mediators]
    if (j,) not in blocks:
        raise ValueError(
            f"With several mediators, `mediator_at` must know which come before "
            f"{table.label(j)}. Give the causal order in `paths`, with "
            f"{table.label(j)} as a block alone."
        )
    earlier = sorted(chain(*blocks[: blocks.index((j,))]))
    return Held.of(study, j, value, tuple(earlier))
