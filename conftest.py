"""Fixtures shared by the tests and the doctests."""

import gc
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")
# The matrices are small, and idle threads would spin on the other workers' cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
threadpool_limits(1)

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # The collector need not search the imported libraries again.


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", [])
    if count := sum("OTCATE_TEST_DATA" in str(test.longrepr) for test in skipped):
        terminalreporter.write_sep(
            "!", f"{count} tests on real data were skipped: set OTCATE_TEST_DATA"
        )


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def logistic():
    """Make a logistic regression with a given penalty, in any scikit-learn."""

    def make(penalty, **options):
        model = LogisticRegression(**options)
        if "alpha" in model.get_params():
            return model.set_params(alpha=penalty)
        return model.set_params(C=1 / penalty)

    return make


@pytest.fixture
def can_answer():
    """Say whether a stored object works here, as it must with its own scikit-learn.

    A later one may have given its own models attributes that stored ones lack.
    """

    def check(pickled, version):
        has_alpha = "alpha" in LogisticRegression().get_params()
        is_older = tuple(map(int, version.split(".")[:2])) < (1, 10)
        return not (has_alpha and is_older and b"LogisticRegression" in pickled)

    return check


@pytest.fixture
def _former_draws(monkeypatch, request):
    """Draw by a row's place in its batch, in the cases of releases 1.0.0 and 1.1.0.

    That was wrong, and is corrected for loaded objects too. With it, every other part
    of their stored answers can still be compared.
    """
    from otcate._laws._parents import Moves
    from otcate.transport import _stepwise

    def move(self, rows, group):
        rng = np.random.default_rng([self._seed, group])

        def pick(ways):
            likeliest = np.maximum.reduceat(ways.probability, _stepwise._starts(ways))
            u = rng.random(len(likeliest)) + 1e4 * likeliest
            chosen = _stepwise._pick(ways, np.arange(len(u)), u)
            return Moves(None, 1.0, ways.values[:, chosen])

        return self._walk(self._values(rows), group, pick)[2]

    if request.node.callspec.id.startswith(("1.0.0", "1.1.0")):
        monkeypatch.setattr(_stepwise.StepwiseTransport, "_move", move)


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("OTCATE_TEST_DATA"):
        pytest.skip("OTCATE_TEST_DATA does not name the folder of real data sets")
    return Path(os.environ["OTCATE_TEST_DATA"])


@pytest.fixture(scope="session")
def births(data_dir):
    return pd.read_csv(data_dir / "births2014.csv.gz")


@pytest.fixture(scope="session")
def law_school(data_dir):
    return pd.read_csv(data_dir / "law_school.csv.gz")


@pytest.fixture(scope="session")
def reference(data_dir):
    """Look up values computed in base R: query points by mediators, and values."""
    table = pd.read_csv(data_dir / "births2014_reference.csv", dtype={"at": str})

    def look_up(quantity, mediators):
        if not isinstance(mediators, str):
            mediators = " ".join(mediators)
        rows = table[(table["quantity"] == quantity) & (table.mediators == mediators)]
        assert len(rows), f"no reference for {quantity} on {mediators}"
        at = np.array([text.split() for text in rows["at"].fillna("")], dtype=float)
        return at, rows["value"].to_numpy()

    return look_up


@pytest.fixture(params=["pandas", "nullable", "arrow", "polars"])
def frame(request):
    """Build each kind of data frame from a dict of columns."""
    if request.param == "pandas":
        return pd.DataFrame
    if request.param == "polars":
        return pytest.importorskip("polars").DataFrame
    backend = {"nullable": "numpy_nullable", "arrow": "pyarrow"}[request.param]
    return lambda columns: pd.DataFrame(columns).convert_dtypes(dtype_backend=backend)
