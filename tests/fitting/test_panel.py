import csv
import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
from conftest import TRUTH, simulated
from typer.testing import CliRunner

import jaxmsm
from jaxmsm.cli.commands import app
from jaxmsm.errors import InputError
from jaxmsm.fitting import panels, scheduler
from jaxmsm.fitting.search import Found
from jaxmsm.results import estimating

LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
LOCAL["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def panel():
    frame = pd.concat([simulated(seed) for seed in range(6)], axis=1)
    frame.iloc[:400, 1] = frame.iloc[900:, 2] = frame.iloc[::7, 3] = np.nan
    return frame


@pytest.fixture(scope="module")
def alone(panel):
    return {name: jaxmsm.fit(panel[name], k=3).loglikelihood for name in panel}


def logliks(fits):
    return {name: fit.loglikelihood for name, fit in fits.items()}


@pytest.mark.fallback
def test_a_series_gets_the_same_fit_in_a_panel_and_bad_ones_get_a_status(panel, alone):
    bad = {"flat": [1.0] * 99, "none": [], "brief": [1.0, 2.0], "wild": [1.0, np.inf] * 50, "words": ["a"]}
    fits = jaxmsm.fit_many(bad | dict(panel.items()), k=3)
    table = fits.to_frame()
    assert table.status.tolist() == ["constant", "empty", "too_short", "invalid", "invalid"] + ["converged"] * 6
    assert table.loglikelihood.dropna().to_dict() == pytest.approx(alone, abs=1e-6)
    assert fits["s1"].conditional_volatility.index.equals(panel.index)
    with pytest.raises(InputError, match="status is constant"):
        fits["flat"].forecast()


@pytest.mark.slow
@pytest.mark.fallback
def test_vectorised_batches_give_the_same_fits(panel, monkeypatch):
    fit_alone = [jaxmsm.fit(panel[name], k=2, method="sector").loglikelihood for name in panel]
    sizes, evaluate = [], scheduler.evaluate_batch
    monkeypatch.setattr(scheduler, "WIDE_FROM_SERIES", 1)
    monkeypatch.setattr(scheduler, "evaluate_batch", lambda *job: sizes.append(len(job[1])) or evaluate(*job))
    fits = jaxmsm.fit_many(np.tile(panel.to_numpy(), 5), k=2, method="sector")
    assert list(logliks(fits).values()) == pytest.approx(fit_alone * 5, abs=0.01)
    assert max(sizes) == (16 if jaxmsm.backend().startswith("native") else 64)


@pytest.mark.fallback
def test_a_series_that_shares_its_lanes_gets_the_same_fit(panel):
    for name, fit in jaxmsm.fit_many(panel.iloc[:, :3], k=7).items():
        np.testing.assert_allclose(fit.params, jaxmsm.fit(panel[name], k=7).params, rtol=1e-9)


def test_series_whose_priors_have_other_terms_share_a_panel(panel):
    """The default prior on mu is dropped when the sample mean conflicts with it."""
    drifting = panel[["s0", "s4"]] + [0, 1]
    fits = jaxmsm.fit_many(drifting, k=3, mean="constant", prior="default", method="nested")
    assert [(fit.status, "mu" in fit.prior) for fit in fits.values()] == [("converged", True), ("converged", False)]


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("options", [{"k": 19, "method": "exact"}, {"k": 9, "optimizer": "nelder-mead"}])
@pytest.mark.slow
def test_ctrl_c_stops_a_long_fit(options):
    if options["k"] > 9 and not jaxmsm.backend().startswith("native"):
        pytest.skip("one evaluation of a JAX filter cannot be interrupted")
    script = f"""
import signal, jax, jaxmsm, numpy as np
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts with it ignored.
jax.monitoring.register_event_duration_secs_listener(lambda e, *_, **__: "backend" in e and print(flush=True))
jaxmsm.fit(np.random.default_rng(0).standard_t(3, 100_000), starts=[dict(b=b) for b in range(2, 99)], **{options})
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]  # The fit itself would take minutes.
        finally:
            process.kill()


@pytest.mark.parametrize("length", [2**17, 2**18, 2**20])
def test_more_cores_do_not_hold_more_of_a_long_series(length, monkeypatch):
    held, peaks = [], []

    def evaluate(plan, evaluations, threads):
        held.append(plan.size * plan.length)
        time.sleep(0.02)
        peaks.append(sum(held))
        held.pop()
        return [(np.inf, 0 * each.point, None) for each in evaluations]

    monkeypatch.setattr(scheduler, "cores", lambda: 64)
    monkeypatch.setattr(scheduler, "evaluate_batch", evaluate)
    starts = [{"b": b} for b in range(2, 42)]
    with pytest.raises(InputError, match="not finite at any start"):
        jaxmsm.fit(np.random.default_rng(0).normal(size=length), method="nested", starts=starts)
    assert length < max(peaks) <= 4 * 2**20


def test_a_task_that_raises_does_not_stop_the_others():
    def compute(request):
        return (yield [request])[0]

    tasks = [compute(lambda: 1), compute(lambda: 1 / 0), compute(lambda: 3)]
    outcomes = dict(scheduler.run_coroutines(tasks, 3, 1))
    assert (outcomes[0], type(outcomes[1]), outcomes[2]) == (1, ZeroDivisionError, 3)


@pytest.mark.parametrize("name", ["fits.json", "fits.csv"])
def test_an_interrupted_run_resumes_without_refitting(panel, alone, name, tmp_path, monkeypatch):
    asked = []

    def interrupted(arrays, settings):
        asked.append(len(arrays))
        for count, outcome in enumerate(panels.estimate_locally(arrays, settings)):
            if count == 3 and len(asked) == 1:
                raise KeyboardInterrupt
            yield outcome

    monkeypatch.setattr(estimating, "estimate_locally", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jaxmsm.fit_many(panel, k=3, output=tmp_path / name)
    assert (tmp_path / name).exists()
    assert logliks(jaxmsm.fit_many(panel, k=3, output=tmp_path / name)) == pytest.approx(alone, abs=1e-6)
    assert asked == [6, 3]
    assert os.listdir(tmp_path) == [name]


def test_saved_fits_are_not_reused_for_other_data_or_options(panel, tmp_path):
    path = tmp_path / "fits.json"
    first = jaxmsm.fit_many(panel[["s0"]], k=3, output=path)["s0"]
    assert jaxmsm.fit_many(2 * panel[["s0"]], k=3, output=path)["s0"].params.sigma == pytest.approx(
        2 * first.params.sigma
    )
    assert jaxmsm.fit_many(2 * panel[["s0"]], k=3, output=path, cov_type="hac")["s0"].cov_type == "hac"


@pytest.mark.slow
def test_a_cluster_survives_a_worker_that_dies(panel, alone, tmp_path):
    from distributed import Client, LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **LOCAL) as cluster, Client(cluster) as client:
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            for _ in range(600):
                if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                    time.sleep(1)
                    os.kill(pids[busy[0]], 9)
                    return killed.append(busy[0])
                time.sleep(0.05)
            return None

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        fits = jaxmsm.fit_many(panel, k=3, client=client, cov_type=None)
        killer.join()
        assert killed[0] not in client.nthreads()
        panel[["s0", "s1"]].to_csv(tmp_path / "panel.csv")
        line = [
            "fit",
            str(tmp_path / "panel.csv"),
            "-k3",
            "--json",
            "--no-cache",
            "--scheduler",
            cluster.scheduler_address,
        ]
        remote = json.loads(CliRunner().invoke(app, line, catch_exceptions=False).stdout)["fits"]
    assert [fit["loglikelihood"] for fit in remote] == pytest.approx([alone["s0"], alone["s1"]], abs=0.01)
    assert logliks(fits) == pytest.approx(alone, abs=0.01)


@pytest.mark.slow
def test_any_client_works_and_an_empty_cluster_is_announced(returns):
    from distributed import Client, LocalCluster

    local = LOCAL | {"processes": False, "protocol": "tcp://"}
    with LocalCluster(n_workers=0, **local) as cluster, Client(cluster, set_as_default=False) as client:
        threading.Timer(4, cluster.scale, [1]).start()
        with pytest.warns(jaxmsm.errors.JaxmsmWarning, match="no workers"):
            assert jaxmsm.fit_many({"a": returns}, k=3, fixed=TRUTH, client=client)["a"].status == "evaluated"


def test_a_dask_task_keeps_to_its_one_thread(returns, monkeypatch):
    from distributed import Client, LocalCluster

    seen, evaluate = set(), scheduler.evaluate_batch
    monkeypatch.setattr(scheduler, "cores", lambda: 8)
    monkeypatch.setattr(
        scheduler, "evaluate_batch", lambda *job: seen.add((threading.get_ident(), job[2])) or evaluate(*job)
    )
    local = LOCAL | {"processes": False, "protocol": "tcp://", "n_workers": 1, "threads_per_worker": 2}
    with LocalCluster(**local) as cluster, Client(cluster, set_as_default=False) as client:
        assert jaxmsm.fit_many({"a": returns}, k=3, client=client)["a"].status == "converged"
        absent = jaxmsm.fit_many({"a": returns}, k=3, client=client, device="tpu:99")["a"]
    assert [threads for _, threads in seen] == [1]
    assert "no device 'tpu:99'" in absent.message


@pytest.mark.parametrize("name", ["x\r=1+1", "x\n=1+1", "\r=1", 'x"\r\n=1'])
def test_a_name_never_starts_a_row_of_its_own(returns, name, tmp_path):
    jaxmsm.fit_many({name: returns}, k=3, fixed=TRUTH, output=tmp_path / "fits.csv")
    with open(tmp_path / "fits.csv", newline="") as stream:
        _, row = csv.reader(stream)
    assert row[0].lstrip("'") == name
    assert not row[0].startswith(("=", "\r"))


@pytest.mark.slow
def test_each_worker_of_a_cluster_sends_its_whole_share_to_its_device(returns, monkeypatch):
    from distributed import Client, LocalCluster

    def fail(plan, requests):
        chunks.append(len(requests))
        return [Found(each.starts[0], False, 0) for each in requests]

    monkeypatch.setattr("jaxmsm.fitting.settings.is_accelerator", lambda name: True)
    monkeypatch.setattr("jaxmsm.fitting.scheduler.search_chunk", fail)
    chunks, panel = [], {n: returns.iloc[n : 300 + n] for n in range(40)}
    local = LOCAL | {"processes": False, "protocol": "tcp://", "n_workers": 2, "threads_per_worker": 1}
    with LocalCluster(**local) as cluster, Client(cluster, set_as_default=False) as client:
        fits = jaxmsm.fit_many(panel, 3, cov_type=None, device="cpu", client=client)
    assert chunks == [20, 20]
    assert {fit.status for fit in fits.values()} == {"converged"}
