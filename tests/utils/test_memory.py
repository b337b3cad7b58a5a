"""The refusal of problems that cannot fit in memory."""

import subprocess
import sys

import numpy as np
import pytest

from otcate import GreedyMatchingTransport, OTCouplingTransport
from otcate._utils import _memory

UNDER_A_CAP = """
import resource, tracemalloc
import numpy as np, ot
from otcate import OTCouplingTransport

X, t = np.random.default_rng(0).normal(size=(12_000, 2)), np.arange(12_000) % 2
OTCouplingTransport().fit(X[:1000], treatment=t[:1000])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 200_000_000,) * 2)
tracemalloc.start()
for params in [{"solver": "sinkhorn"}, {"metric": "cityblock"}]:
    try:
        OTCouplingTransport(**params).fit(X, treatment=t)
    except MemoryError as error:
        print(error)
print(tracemalloc.get_traced_memory()[1])
tracemalloc.stop()
print(OTCouplingTransport().fit(X, treatment=t).solver_)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's address-space cap")
def test_under_a_cap_dense_solvers_refuse_and_the_default_runs():
    run = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True, check=True
    )
    *refusals, peak, solver = run.stdout.splitlines()
    assert len(refusals) == 2
    for message in refusals:
        assert "6,000 by 6,000 distinct rows needs about" in message
        assert "metric='sqeuclidean'" in message
    assert int(peak) < 10_000_000
    assert solver == "exact"


@pytest.mark.parametrize(
    "transport",
    [
        GreedyMatchingTransport(),
        *(OTCouplingTransport(solver=name) for name in ("auto", "exact", "sinkhorn")),
    ],
)
def test_the_refusal_comes_before_the_rows_are_sorted(transport, monkeypatch):
    monkeypatch.setattr(_memory, "_headrooms", lambda: [1e7])
    monkeypatch.delattr("otcate.transport._discrete.SortedGroup")
    X = np.random.default_rng(0).normal(size=(200_000, 2))
    with pytest.raises(
        MemoryError, match=r"00,000 (distinct )?rows needs about .* Use"
    ):
        transport.fit(X, treatment=np.arange(200_000) % 2)


@pytest.mark.parametrize(
    "files",
    [
        {"proc/meminfo": "MemTotal: 9000000 kB\nMemAvailable: 292969 kB\n"},
        {
            "proc/self/cgroup": "0::/jobs/one\n",
            "sys/fs/cgroup/jobs/one/memory.max": "max\n",
            "sys/fs/cgroup/jobs/one/memory.stat": "anon 1\n",
            "sys/fs/cgroup/jobs/memory.max": "400000000\n",
            "sys/fs/cgroup/jobs/memory.stat": "anon 100000000\nfile 250000000\n",
        },
        {
            "proc/self/cgroup": "5:cpu:/\n4:memory:/as/the/host/sees/it\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "400000000\n",
            "sys/fs/cgroup/memory/memory.stat": "rss 1\ntotal_rss 100000000\n",
        },
    ],
    ids=["free memory", "cgroup 2", "cgroup 1"],
)
def test_each_limit_counts(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_memory, "_ROOT", tmp_path)
    _memory.require_memory(2.9e8, "This", "Do less.")
    with pytest.raises(MemoryError, match=r"This needs about 0.31 GB.* 0.30 GB.*less"):
        _memory.require_memory(3.1e8, "This", "Do less.")
