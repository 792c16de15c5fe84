import csv
import json
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from conftest import TRUTH, simulated
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import jaxmsm
import jaxmsm.threads
from jaxmsm.cli.commands import app
from jaxmsm.errors import InputError
from jaxmsm.fitting import blocks, cluster, procedure, scheduler
from jaxmsm.fitting.settings import settle
from jaxmsm.model.covariates import Sample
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

    def counted(plan, pieces, threads):
        sizes.append(sum(piece.stop - piece.first for piece in pieces))
        return evaluate(plan, pieces, threads)

    monkeypatch.setattr(scheduler, "_JAX_WIDE_FROM_SERIES", 1)
    monkeypatch.setattr(scheduler, "evaluate_batch", counted)
    fits = jaxmsm.fit_many(np.tile(panel.to_numpy(), 6), k=2, method="sector")
    assert list(logliks(fits).values()) == pytest.approx(fit_alone * 6, abs=0.01)
    assert max(sizes) == (32 if jaxmsm.backend().startswith("native") else 64)


def awkward_series():
    """Give series that between them take every route: second searches, censoring, flat directions and refusals."""
    rng, plain = np.random.default_rng(0), [simulated(seed, 400).to_numpy() for seed in range(6)]
    return {
        **{f"s{n}": each for n, each in enumerate(plain[:3])},
        "short": plain[3][:60],
        "gappy": np.where(rng.random(400) < 0.3, np.nan, plain[4]),
        "rounded": (plain[5] / 2).round(),
        "drifting": plain[0] + 1,
        "noise": rng.normal(size=400),
        "halted": np.r_[plain[1], np.zeros(30)],
        "prices": 100 + plain[2].cumsum(),
        "flat": np.ones(99),
    }


SPECS = {
    "plain": jaxmsm.Spec(3),
    "prior": jaxmsm.Spec(6, mean="constant", prior="default", cov_type="hac"),
    "adam": jaxmsm.Spec(3, optimizer="adam", max_iterations=12),
}


def all_about(fits):
    return {
        name: ((fit.status, fit.zeros, fit.notes, fit.evaluations, fit.prior), [*fit.params, *fit.std_err], fit.path)
        for name, fit in fits.items()
    }


@pytest.fixture(
    scope="module", params=["plain", *(pytest.param(name, marks=pytest.mark.slow) for name in ("prior", "adam"))]
)
def each_alone(request):
    spec = SPECS[request.param]
    with warnings.catch_warnings(action="ignore", category=jaxmsm.errors.JaxmsmWarning):
        return spec, all_about({name: jaxmsm.fit_many({name: x}, spec)[name] for name, x in awkward_series().items()})


@pytest.mark.filterwarnings("ignore::jaxmsm.errors.JaxmsmWarning")
@settings(max_examples=6, phases=[Phase.generate])
@given(names=st.permutations(list(awkward_series())), count=st.integers(3, 11), size=st.sampled_from([2, 5, 128]))
def test_a_fit_ignores_its_neighbours_their_order_and_the_size_of_its_block(each_alone, names, count, size):
    (spec, expected), series = each_alone, awkward_series()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_FIRST_BLOCK", size)
        patch.setattr(blocks, "_LARGEST_BLOCK", size)
        patch.setattr(scheduler, "WIDE_FROM_SERIES", 7)
        found = all_about(jaxmsm.fit_many({name: series[name] for name in names[:count]}, spec))
    assert list(found) == names[:count]
    for name, (words, numbers, path) in found.items():
        assert words == expected[name][0]
        np.testing.assert_allclose(numbers, expected[name][1], rtol=1e-12)
        np.testing.assert_allclose(path, expected[name][2], rtol=1e-12)


@pytest.mark.filterwarnings("ignore::jaxmsm.errors.JaxmsmWarning")
def test_the_awkward_series_do_take_every_route():
    fits = jaxmsm.fit_many(awkward_series(), 3)
    assert (fits["rounded"].zeros, fits["s0"].zeros, fits["flat"].status) == ("censor", "keep", "constant")
    causes = {"short": "too few", "noise": "Constant volatility", "halted": "The last 30", "prices": "like prices"}
    assert all(cause in " ".join(fits[name].notes) for name, cause in causes.items())


@pytest.mark.parametrize("error", [np.linalg.LinAlgError("Singular matrix"), MemoryError()])
def test_a_series_that_breaks_its_block_fails_alone(panel, alone, error, monkeypatch):
    def fragile(likelihood, *arguments):
        if (likelihood.nobs == panel.s2.count()).any():
            raise error
        return find_maximum(likelihood, *arguments)

    find_maximum = procedure.find_maximum
    monkeypatch.setattr(procedure, "find_maximum", fragile)
    table = jaxmsm.fit_many(panel, k=3).to_frame()
    assert (table.status.s2, table.message.s2) == ("failed", f"{type(error).__name__}: {error}")
    assert table.loglikelihood.dropna().to_dict() == pytest.approx({n: x for n, x in alone.items() if n != "s2"})


@pytest.mark.parametrize("form", [lambda frame: frame, lambda frame: dict(frame.items()), pd.DataFrame.to_numpy])
def test_results_that_are_made_later_own_their_data(panel, form):
    values = panel.to_numpy().copy()
    fits = jaxmsm.fit_many(form(pd.DataFrame(values, panel.index, copy=False)), 3, fixed=TRUTH)
    values[:] = 0
    np.testing.assert_array_equal(fits[1].returns, panel.s1)


def test_a_table_of_mixed_types_is_read_as_each_of_its_columns_is(panel):
    frame = panel[["s0"]].assign(whole=(100 * panel.s4).round().astype("Int64"), text="a", flag=True, late=panel.s1)
    frame["objects"] = panel.s5.astype(object)
    together, apart = (jaxmsm.fit_many(given, 3, fixed=TRUTH).to_frame() for given in (frame, dict(frame.items())))
    pd.testing.assert_frame_equal(together, apart)
    assert together.status.tolist() == ["evaluated", "evaluated", "invalid", "invalid", "evaluated", "evaluated"]
    assert set(jaxmsm.fit_many(frame[::-1], 3).to_frame().status) == {"invalid"}


def test_progress_moves_before_the_last_block_ends(panel, capsys):
    jaxmsm.fit_many(np.tile(panel.to_numpy(), 5), 3, fixed=TRUTH, progress=True)
    counts = [int(line.split()[1].removesuffix("/30")) for line in capsys.readouterr().err.splitlines()]
    assert len(counts) >= 3
    assert (counts, counts[-1]) == (sorted(counts), 30)


def test_few_blocks_are_under_way_at_once():
    def waiting():
        under_way.append(under_way[-1] + 1)
        yield [lambda: time.sleep(0.002)]
        under_way.append(under_way[-1] - 1)

    under_way = [0]
    assert len(list(scheduler.run_coroutines((waiting() for _ in range(50)), room=3, threads=4))) == 50
    assert max(under_way) == 3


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
@pytest.mark.parametrize(
    ("backend", "options"),
    [
        ("native", {"k": 19, "method": "exact"}),
        ("jax", {"k": 17, "method": "exact"}),
        ("native", {"optimizer": "nelder-mead"}),
    ],
)
@pytest.mark.slow
def test_ctrl_c_stops_a_long_fit(backend, options):
    """With the JAX filter, even one evaluation would take minutes."""
    script = f"""
import os, signal
os.environ["JAXMSM_BACKEND"] = "{backend}"
import jax, jaxmsm, numpy as np
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts with it ignored.
jax.monitoring.register_event_duration_secs_listener(lambda e, *_, **__: "backend" in e and print(flush=True))
jaxmsm.fit(np.random.default_rng(0).standard_t(3, 100_000), starts=[dict(b=b) for b in range(2, 99)], **{options})
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(4 if backend == "jax" else 1)
        process.send_signal(signal.SIGINT)
        try:
            assert process.communicate(timeout=30)[1].endswith(b"KeyboardInterrupt\n")  # The fit would take minutes.
        finally:
            process.kill()


@pytest.mark.parametrize("length", [2**17, 2**18, 2**20])
def test_more_cores_do_not_hold_more_of_a_long_series(length, monkeypatch):
    held, peaks = [], []

    def evaluate(plan, pieces, threads):
        held.append(plan.size * plan.length)
        time.sleep(0.02)
        peaks.append(sum(held))
        held.pop()
        return np.full(plan.size, np.inf), None, np.zeros((plan.size, 4))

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
    outcomes = dict(scheduler.run_coroutines(tasks))
    assert (outcomes[0], type(outcomes[1]), outcomes[2]) == (1, ZeroDivisionError, 3)


@pytest.mark.parametrize("name", ["fits.json", "fits.csv"])
def test_an_interrupted_run_resumes_without_refitting(panel, alone, name, tmp_path, monkeypatch):
    asked = []

    def interrupted(samples, *arguments):
        asked.append(len(samples))
        for count, outcome in enumerate(cluster.estimate_each(samples, *arguments)):
            if count == 2 and len(asked) == 1:
                raise KeyboardInterrupt
            yield outcome

    monkeypatch.setattr(blocks, "_LARGEST_BLOCK", 2)
    monkeypatch.setattr(estimating, "estimate_each", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jaxmsm.fit_many(panel, k=3, output=tmp_path / name)
    assert (tmp_path / name).exists()
    assert logliks(jaxmsm.fit_many(panel, k=3, output=tmp_path / name)) == pytest.approx(alone, abs=1e-6)
    assert asked == [6, 2]
    assert os.listdir(tmp_path) == [name]


def test_a_journal_keeps_other_runs_parts_and_drops_damaged_ones(panel, tmp_path):
    parts = tmp_path / "fits.json.parts"
    parts.mkdir()
    jaxmsm.fit_many(panel[["s0", "s1"]], 3, fixed=TRUTH).save(parts / "shared.json")
    (parts / "damaged.json").write_text('{"format": "jaxmsm-fit", "ver')
    (parts / "later.json").write_text('{"format": "jaxmsm-fit", "version": 99}')
    fits = jaxmsm.fit_many(panel[["s1", "s2"]], 3, fixed=TRUTH, output=tmp_path / "fits.json")
    assert sorted(os.listdir(parts)) == ["later.json", "shared.json"]
    pd.testing.assert_frame_equal(jaxmsm.load(tmp_path / "fits.json").to_frame(), fits.to_frame())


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

    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **LOCAL) as workers, Client(workers) as client:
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
            workers.scheduler_address,
        ]
        remote = json.loads(CliRunner().invoke(app, line, catch_exceptions=False).stdout)["fits"]
    assert [fit["loglikelihood"] for fit in remote] == pytest.approx([alone["s0"], alone["s1"]], abs=0.01)
    assert logliks(fits) == pytest.approx(alone, abs=0.01)


@pytest.mark.slow
def test_any_client_works_and_an_empty_cluster_is_announced(returns):
    from distributed import Client, LocalCluster

    local = LOCAL | {"processes": False, "protocol": "tcp://"}
    with LocalCluster(n_workers=0, **local) as workers, Client(workers, set_as_default=False) as client:
        threading.Timer(4, workers.scale, [1]).start()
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
    with LocalCluster(**local) as workers, Client(workers, set_as_default=False) as client:
        assert jaxmsm.fit_many({"a": returns}, k=3, client=client)["a"].status == "converged"
        assert client.submit(jaxmsm.threads.cores).result() == min(2, jaxmsm.threads.cores())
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


@pytest.mark.parametrize(("series", "threads", "sizes"), [(5000, 8, {125}), (400, 4, {50}), (3, 8, {1})])
def test_a_clusters_chunks_are_large_but_leave_no_thread_idle(series, threads, sizes):
    samples = [Sample(np.zeros(1000))] * series
    chunks = cluster._chunks(np.arange(series), samples, settle(jaxmsm.Spec(3, method="nested"), {}), threads)
    assert ({len(chunk) for chunk in chunks}, np.concatenate(chunks).tolist()) == (sizes, list(range(series)))


@pytest.mark.parametrize(
    ("places", "expected"),
    [
        ([("a", "0"), ("a", "0"), ("b", "0")], ([1, 2], "gpu")),
        ([("a", "0"), ("a", "1"), ("a", "1")], ([0, 2], "gpu:0")),
    ],
)
def test_one_worker_is_chosen_for_each_gpu(places, expected):
    client = SimpleNamespace(run=lambda _: {f"worker {n}": (n, *place) for n, place in enumerate(places)})
    assert cluster._one_worker_per_gpu(client, "gpu") == expected


@pytest.mark.slow
def test_workers_that_share_a_device_leave_it_to_one_and_a_newcomer_can_take_over(returns, monkeypatch):
    from distributed import Client, LocalCluster, get_worker

    def recorded(jobs, **options):
        chunks.append((get_worker().name, len(jobs)))
        return estimate_locally(jobs, **options)

    estimate_locally, chunks, panel = cluster.estimate_locally, [], {n: returns.iloc[n : 300 + n] for n in range(20)}
    monkeypatch.setattr("jaxmsm.fitting.settings.is_accelerator", lambda name: True)
    monkeypatch.setattr(cluster, "estimate_locally", recorded)
    local = LOCAL | {"processes": False, "protocol": "tcp://", "n_workers": 0, "threads_per_worker": 1}
    with LocalCluster(**local) as workers, Client(workers, set_as_default=False) as client:
        threading.Timer(0.5, workers.scale, [2]).start()
        with warnings.catch_warnings(action="ignore", category=jaxmsm.errors.JaxmsmWarning):
            fits = jaxmsm.fit_many(panel, 3, cov_type=None, device="cpu", client=client)
    assert [count for _, count in chunks] == [20]
    assert {fit.status for fit in fits.values()} == {"converged"}
