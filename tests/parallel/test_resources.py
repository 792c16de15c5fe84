"""Threads and devices that the caller has ruled out stay unused."""

import os
import subprocess
import sys

import pytest

from jaxmsm.parallel import resources


@pytest.mark.parametrize(
    ("files", "threads", "expected"),
    [
        ({}, "", 8),
        ({"cpu.max": "max 100000"}, "3,1", 3),
        ({"cpu.max": "250000 100000"}, "junk", 3),
        ({"pod/cpu.max": "200000 100000", "pod/box/cpu.max": "max 100000"}, "0", 2),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, "99", 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, "99", 8),
    ],
)
def test_the_least_limit_on_cores_holds(files, threads, expected, tmp_path, monkeypatch):
    for name, text in (files | {"membership": "0::/pod/box\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    assert resources.cores() == expected


PROGRAM = """
import threading, jax, jaxmsm
from jaxmsm.parallel import scheduler
jax.config.update("jax_num_cpu_devices", 2)
evaluate, seen = scheduler.evaluate_batch, set()

def spy(plan, evaluations):
    seen.add((threading.get_ident(), plan.devices, jax.numpy.zeros(1).device.id))
    return evaluate(plan, evaluations)

scheduler.evaluate_batch = spy
with jax.default_device(jax.devices()[1]):
    jaxmsm.fit(jaxmsm.load_example("sp500")[:300], k=1).forecast()
print([each[1:] for each in seen], {array.device.id for array in jax.live_arrays()})
"""


@pytest.mark.slow
def test_a_fit_keeps_to_one_thread_and_the_default_device():
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], env=os.environ | {"OMP_NUM_THREADS": "1"})
    assert output == b"[(1, 1)] {1}\n"
