"""The results of `bootstrap` and `sample_size_curve`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from otcate._utils._report import NamedColumns, Report
from otcate._utils._types import Label
from otcate._utils._weights import NEGLIGIBLE
from otcate.inference._statistics import AxisLabels


def axes_of(result: "_ResamplingResult") -> list[AxisLabels]:
    """Return the statistics' names, then the labels of each axis of one of them."""
    return result._axes


def label_columns(axes: list[AxisLabels]) -> NamedColumns:
    """Label each entry of a flattened array that has these axes."""
    shape = [len(next(iter(axis.values()))) for axis in axes]
    positions = np.indices(shape).reshape(len(shape), -1)
    return [
        (name, labels[position])
        for axis, position in zip(axes, positions, strict=True)
        for name, labels in axis.items()
    ]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _ResamplingResult(Report):
    estimate: np.ndarray
    standard_error: np.ndarray
    low: np.ndarray
    high: np.ndarray
    distribution: np.ndarray
    confidence_level: float
    n_failed: int
    at: AxisLabels | None
    _axes: list[AxisLabels]

    @property
    def statistics(self) -> list[str]:
        """The statistics' names. In a list, mediator shares are ``"via <name>"``."""
        return self._axes[0]["statistic"].tolist()

    def _failure_note(self) -> str:
        return f"; {self.n_failed:,} failed refits left out" if self.n_failed else ""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BootstrapResult(_ResamplingResult):
    """The result of `bootstrap`. It prints as a table; `to_frame` exports that.

    The arrays have one axis for each of these that applies, in this order: a list of
    statistics, the rows of `at`, the levels of `OneVsControl`, the mediators (for
    ``"mediator_effects"`` outside a list), and three or more classes. With none, they
    are single numbers.

    Attributes
    ----------
    estimate : ndarray
        The statistic on the full sample.
    standard_error : ndarray
        The standard deviation over the resamples.
    low, high : ndarray
        The pointwise interval.
    band_low, band_high : ndarray
        A band that holds at all rows of `at` at once, for each statistic and class.
        Without `at` it holds at all levels at once, or else is the interval.
    distribution : ndarray
        The statistic of each successful refit, along a first axis.
    confidence_level : float
        The level of the intervals.
    method, target, direct_at : str
        The arguments of those names.
    n_failed : int
        The number of refits that failed.
    statistics : list of str
        The names of the statistics.
    at : dict of ndarray, or None
        The columns of the query rows.
    """

    band_low: np.ndarray
    band_high: np.ndarray
    method: str
    target: str = "all"
    direct_at: str = "control"
    _drawn: str = ""

    def _title(self) -> str:
        count, level = len(self.distribution), self.confidence_level
        in_the_tails = (count + 1) * (1 - level)  # Each tail needs one resample.
        too_few = self.method != "normal" and in_the_tails < 2 - NEGLIGIBLE
        title = f"{100 * level:g}% {self.method} intervals from {count:,} resamples"
        if self.target != "all":
            title += f", over the {self.target} group"
        if self.direct_at == "treated":
            title += ", with direct_at='treated'"
        if too_few:
            title += ", too few to reach that level"
        return title + self._drawn + self._failure_note()

    def _columns(self) -> NamedColumns:
        names = ["estimate", "standard_error", "low", "high"]
        if self.at is not None or any("level" in axis for axis in self._axes):
            names += ["band_low", "band_high"]
        values = [(name, np.ravel(getattr(self, name))) for name in names]
        return label_columns(self._axes) + values

    def _printed(self) -> NamedColumns:
        """An axis with labels needs no positions."""
        labelled = [own for own in self._axes if len(own) > 1]
        spare = {name for own in labelled for name in own if name.startswith("axis_")}
        return [column for column in self._columns() if column[0] not in spare]


def at_level(result: BootstrapResult, level: Label) -> BootstrapResult:
    """Return the part of a result that is about one level of the treatment."""
    axes = result._axes
    place = 1 if result.at is None else 2  # After the statistics and the rows `at`.
    levels = list(axes[place].get("level", [])) if place < len(axes) else []
    if level not in levels:
        raise ValueError(
            f"`intervals` has no level {level!r}. Bootstrap the OneVsControl."
        )
    fields = "estimate", "standard_error", "low", "high", "band_low", "band_high"
    parts: dict[str, Any] = {
        name: np.take(getattr(result, name), levels.index(level), place - len(axes))
        for name in (*fields, "distribution")
    }
    return replace(result, **parts, _axes=[*axes[:place], *axes[place + 1 :]])


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SampleSizeResult(_ResamplingResult):
    """The result of `sample_size_curve`. It prints as a table; see `to_frame`.

    Attributes
    ----------
    sizes : ndarray of shape (n_sizes,)
        The numbers of rows that were tried.
    estimate : ndarray
        The statistic on the full sample, shaped as in `BootstrapResult`.
    mean, standard_error : ndarray of shape (n_sizes, ...)
        The mean and the standard deviation of the refits of each size.
    low, high : ndarray of shape (n_sizes, ...)
        The range of their central `confidence_level`.
    distribution : ndarray of shape (n_resamples, n_sizes, ...)
        NaN where a refit failed.
    confidence_level : float
        The level of the intervals.
    n_failed : int
        The number of refits that failed, and are left out.
    statistics : list of str
        The names of the statistics.
    at : dict of ndarray, or None
        The columns of the query rows.
    """

    sizes: np.ndarray
    mean: np.ndarray

    def _title(self) -> str:
        return (
            f"Spread of {len(self.distribution):,} resamples of each size, with their "
            f"central {100 * self.confidence_level:g}%{self._failure_note()}"
        )

    def _columns(self) -> NamedColumns:
        names = ["mean", "standard_error", "low", "high"]
        values = [(name, np.ravel(getattr(self, name))) for name in names]
        return label_columns([{"size": self.sizes}, *self._axes]) + values
