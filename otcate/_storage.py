"""The format of pickles, and the opening of those that earlier releases wrote."""

import sys
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any

FORMAT = 2
"""State without a number has format 1, that of release 1.0.0."""

_KEY = "_otcate_format"

# Where format 1 had a class, and where it is now.
_MOVED = {
    "_solvers._additive.AdditiveFit": "otcate._additive._fitted.AdditiveFit",
    "_solvers._conditional.Continuous": "otcate._laws._format_1.Continuous",
    "_solvers._conditional.LocationScale": "otcate._laws._noise.LocationScale",
    "_solvers._conditional.Ordered": "otcate._laws._classes.Ordered",
    "_solvers._conditional.Unordered": "otcate._laws._classes.Unordered",
    "_solvers._design.Curve": "otcate._additive._fitted.Curve",
    "_solvers._displacement.PointMap": "otcate._ot._displacement.PointMap",
    "_solvers._regression.Choices": "types.SimpleNamespace",
    "_solvers._regression.Regression": "otcate._laws._format_1.Regression",
    "_solvers._splines.Axis": "otcate._additive._splines.Axis",
    "models._gam._HeldLam": "builtins.list",
    "plot._grid.Backdrop": "otcate.plot._grid.GridLayout",
    "transport._exogenous.Exogenous": "otcate._input._exogenous.Exogenous",
    "transport._steps.CategoricalStep": "otcate._laws._classes.CategoricalStep",
    "transport._steps.ContinuousStep": "otcate._laws._format_1.ContinuousStep",
    "transport._steps.MarginalStep": "otcate._laws._numbers.MarginalStep",
    "transport._score.Yardstick": "otcate.transport._score.TrainingSummary",
}


class Stored:
    """An object whose pickle says which format it has."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # The number comes first too, as a later format may hold unknown classes.
        return blank, (FORMAT, type(self)), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        if getattr(self, "__slots__", ()):
            raise TypeError("__slots__ cannot be pickled here. Use plain attributes.")
        return vars(self) | {_KEY: FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if _check_format(state.pop(_KEY, 1)) == 1:
            _migrate_format_1(state)
        vars(self).update(state)


def blank(number: int, cls: type) -> Any:
    """Return an empty object to unpickle into. Pickles name this function."""
    _check_format(number)
    return object.__new__(cls)


def _check_format(number: int) -> int:
    if number > FORMAT:
        raise ValueError(
            f"This pickle has format {number}: a later release of otcate wrote it. "
            f"This release reads formats up to {FORMAT}. Upgrade otcate to open it."
        )
    return number


def _migrate_format_1(state: dict[str, Any]) -> None:
    state.pop("_choices", None)  # Only refits need them, and those start anew.
    if "_yardstick" in state:
        state["_training"] = state.pop("_yardstick")
    if isinstance(held := state.get("lam"), SimpleNamespace):
        state["lam"] = "auto" if held.lam is None else held.lam
    if "n_splines" in state:
        state["interactions"] = None
        if "_model" in state:
            state["interactions_"] = []
    if "_steps" in state:  # It listed every way to move, where it now draws some.
        state["_steps"] = {(j,): step for j, step in state["_steps"].items()}
        state["_parents"] = {(j,): parents for j, parents in state["_parents"].items()}
        state["_most_ways"] = 1024
    if "_backdrop" in state:
        state["_layout"] = state.pop("_backdrop")


def alias_old_paths() -> None:
    """Let pickle find each class under the path that it once had."""
    sys.modules.setdefault("otcate._solvers", ModuleType("otcate._solvers"))
    for old, new in _MOVED.items():
        path, _, name = f"otcate.{old}".rpartition(".")
        home, _, new_name = new.rpartition(".")
        module = sys.modules.setdefault(path, ModuleType(path))
        setattr(module, name, getattr(import_module(home), new_name))
