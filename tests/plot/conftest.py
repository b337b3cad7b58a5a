import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def study():
    """Rows in which everything is known exactly, and their outcome.

    The treated are the controls with ``a -> 2 a + 1`` and ``b -> b - 3``, and
    ``y = t + 2 a + b + age / 10 + t a``. So the direct effect is ``1 + a``, and the
    effect ``1 + 4 a``.
    """
    rng = np.random.default_rng(0)
    n = 400
    a, b = rng.normal(size=n), rng.normal(10, 2, n)
    age = rng.integers(20, 60, n)
    X = pd.DataFrame(
        {
            "a": np.r_[a, 2 * a + 1],
            "b": np.r_[b, b - 3],
            "age": np.r_[age, age],
            "t": np.repeat([0, 1], n),
        }
    )
    return X, X.eval("t + 2 * a + b + age / 10 + t * a").to_numpy()
