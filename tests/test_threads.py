"""Threads and devices that the caller has ruled out stay unused."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from jaxmsm import threads
from jaxmsm.fitting.scheduler import a_few_at_once, on_every_core


@pytest.mark.parametrize(
    ("files", "variable", "expected"),
    [
        ({}, "", 8),
        ({"cpu.max": "max 100000"}, "3,1", 3),
        ({"cpu.max": "250000 100000"}, "junk", 3),
        ({"pod/cpu.max": "200000 100000", "pod/box/cpu.max": "max 100000"}, "0", 2),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, "99", 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, "99", 8),
    ],
)
def test_the_least_limit_on_cores_holds(files, variable, expected, tmp_path, monkeypatch):
    for name, text in (files | {"membership": "0::/pod/box\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(threads, "CGROUPS", tmp_path)
    monkeypatch.setattr(threads, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    monkeypatch.setattr(threads, "_quotas", threads._quotas.__wrapped__)
    assert threads.cores() == expected


@pytest.mark.parametrize(("seen", "at_start", "expected"), [(None, "", 8), (None, "3", 3), ("2", "3", 2), ("", "3", 8)])
def test_the_limit_that_dask_leaves_in_the_users_process_is_not_the_users(
    seen, at_start, expected, tmp_path, monkeypatch
):
    """`seen` is the variable as jaxmsm saw it before the cluster started, if it had run by then."""
    import dask.config
    import distributed.nanny  # noqa: F401

    (tmp_path / "environ").write_text(f"A=b=c\0OMP_NUM_THREADS={at_start}\0")
    monkeypatch.setattr(threads, "ENVIRONMENT", tmp_path / "environ")
    monkeypatch.setattr(threads, "_state", {} if seen is None else {"limit": seen})
    monkeypatch.setattr(threads, "_quotas", list)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    for name, value in dask.config.get("distributed.nanny.pre-spawn-environ").items():
        monkeypatch.setenv(name, str(value))
    assert (os.environ["OMP_NUM_THREADS"], threads.cores()) == ("1", expected)


CLUSTER = """
from distributed import Client, LocalCluster
from jaxmsm.threads import cores

if __name__ == "__main__":
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, **local) as workers, Client(workers) as client:
        print(cores() > 1, client.submit(cores).result())
"""


@pytest.mark.slow
@pytest.mark.skipif(threads.cores() < 2, reason="needs two cores")
def test_a_local_cluster_leaves_the_user_and_its_workers_their_cores(tmp_path):
    (tmp_path / "job.py").write_text(CLUSTER)
    assert subprocess.check_output([sys.executable, tmp_path / "job.py"]) == b"True 2\n"


PROGRAM = """
import threading, jax, jaxmsm
from jaxmsm.fitting import scheduler
jax.config.update("jax_num_cpu_devices", 2)
evaluate, seen = scheduler.evaluate_batch, set()

def spy(plan, evaluations, threads):
    seen.add((threading.get_ident(), threads, jax.numpy.zeros(1).device.id))
    return evaluate(plan, evaluations, threads)

scheduler.evaluate_batch = spy
with jax.default_device(jax.devices()[1]):
    jaxmsm.fit(jaxmsm.load_example("sp500")[:300], k=1).forecast()
print([each[1:] for each in seen], {array.device.id for array in jax.live_arrays()})
"""


@pytest.mark.slow
def test_a_fit_keeps_to_one_thread_and_the_default_device():
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], env=os.environ | {"OMP_NUM_THREADS": "1"})
    assert output == b"[(1, 1)] {1}\n"


POOL = """
import os, pathlib, jaxmsm
from jaxmsm import threads
{limit}
jaxmsm.loglik(jaxmsm.MSM.binomial(2, 1.4, 1.0, 2.0, 0.5), [1.0])
names = [path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]
print(sum("XLAEigen" in name for name in names), "PJRT_NPROC" in os.environ)
"""


@pytest.mark.skipif(sys.platform != "linux" or threads.cores() < 2, reason="counts threads on Linux, with two cores")
@pytest.mark.parametrize(
    "limit",
    [
        "os.environ['OMP_NUM_THREADS'] = '1'",
        "threads._quota_files = lambda: [[pathlib.Path('cpu.max')]]",
    ],
)
@pytest.mark.slow
def test_xlas_own_pool_keeps_to_the_limit(limit, tmp_path):
    (tmp_path / "cpu.max").write_text("100000 100000")
    assert subprocess.check_output([sys.executable, "-c", POOL.format(limit=limit)], cwd=tmp_path) == b"1 False\n"


@pytest.mark.parametrize("spread", [on_every_core, a_few_at_once])
@pytest.mark.parametrize("is_double", [True, False])
def test_work_on_other_threads_keeps_the_callers_precision(spread, is_double):
    with jax.enable_x64(is_double):
        assert set(spread(lambda n: jnp.zeros(n).dtype.itemsize, iter(range(3)))) == {8 if is_double else 4}
