"""Results depend on the seed alone, wherever the refits run."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_array_equal
from sklearn import get_config
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

from otcate import GaussianTransport, MutatisMutandisCATE, bootstrap
from otcate.datasets import make_gaussian_sem

pytestmark = pytest.mark.slow

SEM = make_gaussian_sem(300, random_state=0)
X, y = SEM.data, SEM.target
ROLES = {"treatment": "treatment", "mediators": ["x1", "x2"]}
FOREST = MutatisMutandisCATE(RandomForestRegressor(2), **ROLES)
LINEAR = MutatisMutandisCATE(LinearRegression(), None, GaussianTransport(), **ROLES)


def run(estimator=FOREST, **options):
    options = {"at": X[:3], "n_resamples": 12, "random_state": 0, **options}
    return bootstrap(estimator, X, y, **options).distribution


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_an_unseeded_forest_gives_the_serial_result(backend):
    state, config = np.random.get_state()[1].copy(), get_config()  # noqa: NPY002
    filters = list(warnings.filters)
    with parallel_config(backend=backend):
        assert_array_equal(run(n_jobs=2), run())
    assert not np.array_equal(run(random_state=1), run())
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert (get_config(), warnings.filters) == (config, filters)
    assert FOREST.estimator.random_state is FOREST.random_state is None


def test_a_seeded_estimator_keeps_its_own_estimate():
    cate = MutatisMutandisCATE(RandomForestRegressor(2), random_state=5, **ROLES)
    result = bootstrap(cate, X, y, at=X[:3], n_resamples=2, random_state=0)
    assert_array_equal(result.estimate, cate.fit(X, y).predict(X[:3]))


def test_warnings_come_back_from_workers():
    def noisy(fitted, at):
        warnings.warn("odd", RuntimeWarning, stacklevel=1)
        return fitted.predict(at)

    with pytest.warns(RuntimeWarning, match="In 12 of 12 refits") as caught:
        run(LINEAR, statistic=noisy, n_jobs=2)
    assert len(caught) == 1


def test_the_data_are_not_sent_for_each_resample(tmp_path):
    class Counted:
        def __call__(self, fitted, at):
            return 0.0

        def __reduce__(self):
            with open(tmp_path / "sent", "a") as log:
                log.write("x")
            return eval, ("lambda fitted, at: 0.0",)

    run(LINEAR, statistic=Counted(), n_resamples=200, n_jobs=2)
    assert 0 < len((tmp_path / "sent").read_text()) <= 20


@pytest.mark.study
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_does_not_wait_for_the_refits(n_jobs, tmp_path):
    script = f"""
import pathlib, signal, time
from otcate import GaussianTransport, bootstrap
signal.signal(signal.SIGINT, signal.default_int_handler)
X = [[k, k % 2] for k in range(40)]
def endless(fitted, rows):
    if len(set(rows[:, 0])) < 40:
        pathlib.Path({str(tmp_path / "started")!r}).touch()
        time.sleep(600)
    return 0
bootstrap(GaussianTransport(treatment=1), X, statistic=endless, n_jobs={n_jobs})
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stderr=subprocess.PIPE
    ) as process:
        try:
            while not (tmp_path / "started").exists() and process.poll() is None:
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_dask_gives_the_serial_result_even_if_a_worker_stops(tmp_path):
    distributed = pytest.importorskip("distributed")

    def waits_midway(fitted, at):
        if os.getpid() != main:
            (tmp_path / f"{os.getpid()}-{time.monotonic_ns()}.fit").touch()
            while (
                len(list(tmp_path.glob("*.fit"))) > 4 and not (tmp_path / "go").exists()
            ):
                time.sleep(0.02)
        return fitted.predict(at)

    def stop_a_worker():
        deadline = time.monotonic() + 120
        while len(list(tmp_path.glob("*.fit"))) < 6 and time.monotonic() < deadline:
            time.sleep(0.02)
        os.kill(min(client.run(os.getpid).values()), signal.SIGTERM)
        (tmp_path / "go").touch()

    main, expected = os.getpid(), run(n_resamples=16)
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
        parallel_config(backend="dask"),
    ):
        assert_array_equal(run(n_resamples=16), expected)
        stopper = threading.Thread(target=stop_a_worker)
        stopper.start()
        assert_array_equal(run(n_resamples=16, statistic=waits_midway), expected)
        stopper.join()
    # The refits that the stopped worker had begun were done again.
    assert len(list(tmp_path.glob("*.fit"))) > 16
