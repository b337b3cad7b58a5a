"""Seeing through the Pipelines and searches around an otcate estimator."""

from typing import Any

from sklearn.pipeline import Pipeline

from otcate.effects._base import BaseEffect
from otcate.models._fitting import call_routed
from otcate.models._nesting import is_search, parts, safe_for
from otcate.transport._base import BaseTransport

_OURS = (BaseEffect, BaseTransport)


def holds_ours(estimator: Any) -> bool:
    """Whether an otcate transport or effect is, or is inside, `estimator`."""
    return any(isinstance(part, _OURS) for part in parts(estimator))


def unwrap(fitted: Any, X: Any, treatment: Any = None) -> tuple[Any, Any]:
    """Return the last otcate estimator in `fitted`, and `X` as it reaches that step."""
    if isinstance(fitted, _OURS):
        return fitted, X
    if is_search(fitted):
        if not hasattr(fitted, "best_estimator_"):
            raise ValueError(
                f"This {type(fitted).__name__} has no best_estimator_. Fit it first, "
                "with refit=True."
            )
        return unwrap(fitted.best_estimator_, X, treatment)
    if isinstance(fitted, Pipeline) and holds_ours(fitted):
        last = max(k for k in range(len(fitted)) if holds_ours(fitted[k]))
        for _, step in fitted.steps[:last]:
            if step not in (None, "passthrough"):
                groups = treatment if holds_ours(step) else None
                X = call_routed(step, "transform", safe_for(step, X), treatment=groups)
        return unwrap(fitted[last], X, treatment)
    raise TypeError(
        "Expected an otcate estimator, or a Pipeline or search around one; got "
        f"{type(fitted).__name__}."
    )


def find_transport(estimator: Any) -> BaseTransport:
    """Return the fitted transport of an unwrapped, fitted estimator."""
    transport = getattr(estimator, "transport_", estimator)
    if not isinstance(transport, BaseTransport):
        raise TypeError(
            f"{type(estimator).__name__} has no transport. Pass a transport, "
            "MutatisMutandisCATE, ModelAudit or MatchingCATE."
        )
    return transport
