"""What it takes to open the pickles of earlier releases: old paths, and old state."""

import sys
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType

import numpy as np

from otcate._additive._fitted import AdditiveFit, Curve
from otcate._additive._splines import Axis
from otcate._input import Classes, Coding, Numbers
from otcate._laws._classes import CategoricalStep, Ordered, Unordered
from otcate._laws._format_1 import Continuous, ContinuousStep, Regression
from otcate._laws._noise import LocationScale
from otcate._laws._numbers import MarginalStep
from otcate._ot._displacement import PointMap
from otcate._storage import State, migrations
from otcate._study._estimate import Estimate
from otcate.averages._result import AverageEffects
from otcate.effects._base import DecomposedEffect
from otcate.effects._mutatis_mutandis import MutatisMutandisCATE
from otcate.models._gam_base import BaseGAM
from otcate.models._refitting import Refittable
from otcate.plot._grid import GridDisplay, GridLayout
from otcate.sensitivity._result import ConfoundingSensitivity
from otcate.transport._base import BaseTransport
from otcate.transport._score import TrainingSummary
from otcate.transport._sequential import SequentialTransport
from otcate.transport._stepwise import StepwiseTransport


class _Retired:
    """Takes the attributes of a class that is gone, until a migration reads them."""


# Where an earlier format had a class, and what it is now.
_MOVED = {
    "_input._exogenous.Exogenous": Coding,
    "_input._outcome.Outcome": _Retired,
    "_solvers._additive.AdditiveFit": AdditiveFit,
    "_solvers._conditional.Continuous": Continuous,
    "_solvers._conditional.LocationScale": LocationScale,
    "_solvers._conditional.Ordered": Ordered,
    "_solvers._conditional.Unordered": Unordered,
    "_solvers._design.Curve": Curve,
    "_solvers._displacement.PointMap": PointMap,
    "_solvers._regression.Choices": _Retired,
    "_solvers._regression.Regression": Regression,
    "_solvers._splines.Axis": Axis,
    "models._gam._HeldLam": list,
    "plot._grid.Backdrop": GridLayout,
    "transport._exogenous.Exogenous": Coding,
    "transport._steps.CategoricalStep": CategoricalStep,
    "transport._steps.ContinuousStep": ContinuousStep,
    "transport._steps.MarginalStep": MarginalStep,
    "transport._score.Yardstick": TrainingSummary,
}


def alias_old_paths() -> None:
    """Let pickle find each class under the path that it once had."""
    sys.modules.setdefault("otcate._solvers", ModuleType("otcate._solvers"))
    for old, new in _MOVED.items():
        path, _, name = f"otcate.{old}".rpartition(".")
        setattr(sys.modules.setdefault(path, ModuleType(path)), name, new)


def _migrates(number: int, cls: type) -> Callable[[Callable[[State], None]], None]:
    """Register what takes the state of a class, or a subclass, on from this format."""
    return lambda migrate: migrations.append((number, cls, migrate))


# They run in this order. An estimator may have been stored before its fit.


@_migrates(1, Refittable)
def _drop_choices(state: State) -> None:
    state.pop("_choices", None)  # Only refits need them, and those start anew.


@_migrates(1, BaseTransport)
def _rename_the_summary(state: State) -> None:
    if "_roles" in state:
        state["_training"] = state.pop("_yardstick")


@_migrates(1, SequentialTransport)
def _key_steps_by_block(state: State) -> None:
    if isinstance(held := state["lam"], _Retired):
        state["lam"] = "auto" if vars(held)["lam"] is None else vars(held)["lam"]
    if "_roles" in state:
        for name in ("_steps", "_parents"):
            state[name] = {(j,): value for j, value in state[name].items()}
        state["_most_ways"] = 1024  # It listed every way to move, and drew none.


@_migrates(1, BaseGAM)
def _add_interactions(state: State) -> None:
    state["interactions"] = None
    if "_model" in state:
        state["interactions_"] = []


@_migrates(1, GridDisplay)
def _rename_the_layout(state: State) -> None:
    state["_layout"] = state.pop("_backdrop")


@_migrates(2, BaseGAM)
def _join_the_codings(state: State) -> None:
    levels, fills = state.pop("_levels", {}), state.pop("_fills", None)
    flagged, left_out = state.pop("_flagged", ()), state.pop("_left_out", ())
    state["_codings"] = codings = []
    for j in range(state.get("n_features_in_", 0)):
        fill = -1 if fills is None else fills.get(j, -1)
        coding = Coding(j, levels.get(j), fill, j in flagged, fills is not None)
        codings.append(None if j in left_out else coding)


@_migrates(2, BaseGAM)
def _add_boost(state: State) -> None:
    state["boost"] = False
    if "_model" in state:
        state["n_trees_"] = 0


@_migrates(2, StepwiseTransport)
def _add_scales(state: State) -> None:
    if "_roles" in state:  # Any will do, if they tell the columns apart.
        state["_scales"] = {j: (j * 2**0.5, 1.0) for j in state["_roles"].covariates}


@_migrates(2, DecomposedEffect)
def _choose_the_kind_of_outcome(state: State) -> None:
    if old := state.get("_outcome"):
        kind = Classes(old.classes, old.positive) if old.classes else Numbers()
        state["_outcome"] = kind


@_migrates(2, MutatisMutandisCATE)
def _add_the_horizon(state: State) -> None:
    state |= {"horizon": None, "summary": "risk"}


@_migrates(2, AverageEffects)
def _keep_the_description(state: State) -> None:
    lines, starts = state["heading"].splitlines(), ("Average", "Rows", "Outcome")
    state["_description"] = [line for line in lines if line.startswith(starts)]


@_migrates(2, ConfoundingSensitivity)
def _wrap_the_estimates(state: State) -> None:
    def wrap(vector: np.ndarray) -> Estimate:
        return Estimate(vector[0], vector[1:])

    for k, old in enumerate(state["_bounds"]):
        means, bias = list(map(wrap, old.means)), wrap(old.bias)
        slope = None if old.slope is None else wrap(old.slope)
        state["_bounds"][k] = replace(old, means=means, bias=bias, slope=slope)
