"""Running a study's many tasks on every core, so that it can be resumed."""

import os
import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed


def run_all(function: Callable[..., Any], tasks: list[tuple]) -> list[Any]:
    """Return ``function(*task)`` for each task.

    If ``OTCATE_BENCHMARK_CACHE`` names a folder, results are kept there, and a later
    run goes on from them. Empty it whenever the code changes.
    """
    return Parallel(-1)(delayed(_run)(function, task) for task in tasks)


def _run(function: Callable[..., Any], task: tuple) -> Any:
    if not (folder := os.environ.get("OTCATE_BENCHMARK_CACHE")):
        return function(*task)
    name = re.sub(r"\W+", "_", f"{function.__module__} {function.__name__} {task}")
    if not (path := Path(folder, name)).exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_bytes(pickle.dumps(function(*task)))
        path.with_suffix(".part").rename(path)
    return pickle.loads(path.read_bytes())
