"""Running a study's function under release 1.0.0, taken from the git history."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

COMMIT = "d5c0b2f"
ROOT = Path(__file__).parents[1]
SCRIPT = """
import pickle, sys, warnings
warnings.simplefilter("ignore")
function, tasks = pickle.load(sys.stdin.buffer)
pickle.dump([function(*task) for task in tasks], sys.stdout.buffer)
"""


def under_release(function: Callable[..., Any], tasks: list[tuple]) -> list[Any]:
    """Return ``function(*task)`` for each task, as release 1.0.0 computes it."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", COMMIT, "otcate"], cwd=ROOT
        )
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        output = subprocess.check_output(
            [sys.executable, "-c", SCRIPT],
            input=pickle.dumps((function, tasks)),
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
        )
    return pickle.loads(output)
