"""Making a search rank its candidates with the rows' weights, or saying it does not."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter, signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.metrics import get_scorer
from sklearn.utils.metadata_routing import MetadataRequest

from otcate._utils._messages import warn
from otcate.exceptions import DataWarning
from otcate.models._arrival import (
    WeightedFit,
    final_models,
    scorers_reached,
    searches_in,
)


@dataclass
class WeightedScorer:
    """A function ``(estimator, X, y, sample_weight)`` that asks for its weights."""

    function: Callable[..., float]

    def __call__(self, *data: object, sample_weight: object = None) -> float:
        given = {} if sample_weight is None else {"sample_weight": sample_weight}
        return self.function(*data, **given)

    def get_metadata_routing(self) -> MetadataRequest:
        """Request the weights."""
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=True)
        return request


def takes_weights(function: Callable) -> bool:
    """Whether a function can be called with `sample_weight`."""
    return any(
        parameter.name == "sample_weight" or parameter.kind is Parameter.VAR_KEYWORD
        for parameter in signature(function).parameters.values()
    )


def _by_name(scoring: Any) -> Any:
    """Return a list of metrics as the dict that it stands for; else `scoring`."""
    is_list = isinstance(scoring, (list, tuple, set))
    return {name: name for name in scoring} if is_list else scoring


def weighted_scoring(scoring: Any) -> Any:
    """Return scorers that request weights under routing, where they can use them."""
    scoring = _by_name(scoring)
    if isinstance(scoring, dict):
        return {name: weighted_scoring(one) for name, one in scoring.items()}
    scorer = get_scorer(scoring)
    if request := getattr(scorer, "set_score_request", None):
        return request(sample_weight=_uses_weights(scorer))
    is_bare = not hasattr(scorer, "get_metadata_routing")
    return WeightedScorer(scorer) if is_bare and _uses_weights(scorer) else scorer


def _uses_weights(scorer: Callable) -> bool:
    if hasattr(scorer, "set_score_request"):
        return takes_weights(getattr(scorer, "_score_func", scorer))
    return "sample_weight" in signature(scorer).parameters


def warn_of_unweighted_ranks(
    fit: WeightedFit,
    model: BaseEstimator,
    X: ArrayLike,
    y: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Name the searches that `fit` would let choose as if there were no weights."""
    if not (searches := searches_in(model)):
        return
    reached = scorers_reached(fit, model, X, y, weight)
    for number, search in enumerate(searches):
        if not _ranks_can_be_weighted(search):
            cause = "its scorer takes no sample_weight. Choose a `scoring` that does"
        elif not reached.get(number, True):
            cause = (
                "scikit-learn cannot hand them to its scorer here. If it holds a "
                "Pipeline, search over the last step alone, inside that Pipeline"
            )
        else:
            continue
        warn(
            f"{type(search).__name__} fits its candidates with the weights but ranks "
            f"them without, so it may choose a worse one: {cause}.",
            DataWarning,
        )


def _ranks_can_be_weighted(search: BaseEstimator) -> bool:
    scoring = _by_name(search.scoring)
    if scoring is None:
        scores = (getattr(final, "score", None) for final in final_models(search))
        return all(map(takes_weights, filter(None, scores)))
    if not isinstance(scoring, dict):
        return _uses_weights(get_scorer(scoring))
    deciding = [scoring[search.refit]] if search.refit in scoring else scoring.values()
    return all(_uses_weights(get_scorer(one)) for one in deciding)
