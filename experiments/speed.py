"""Every speed target, as a ratio measured in one run. Needs the "bench" extra."""

import argparse
import runpy
from collections.abc import Iterator
from copy import copy
from functools import partial
from itertools import count
from pathlib import Path

import common
import jax
import numpy as np
import pandas as pd
import speed_baselines as baselines
import speed_probes as probes
from common import Experiment
from speed_panels import panels
from speed_paths import fits, precisions
from speed_probes import POINT, Target, binomial_loglik, compiled, in_own_process, interleaved
from speed_release import jobs, mornings, updates

import jaxmsm

PAPER_KS = (5, 8, 10, 12, 15, 20, 25, 30, 40)
PAPER_SECONDS = {
    2: (0.3572, 0.6391, 0.8454, 1.1264, 1.6523, 2.6323, 3.8834, 5.5377, 9.2598),
    3: (0.9073, 2.6984, 4.8702, 7.7983, 14.7030, 33.1357, 64.0308, 108.9450, 255.0306),
    4: (2.3768, 11.0946, 24.1323, 46.2650, 103.9030, 316.3284, 749.3960, 1580.3953, 5255.0459),
}
FILTERS = ("sector", "nested", "exact")
BATCH = 64


def kernels(run: Experiment) -> Iterator[Target]:
    k, returns = 3 if run.quick else 10, probes.sp500()
    batch = np.tile(POINT, (BATCH, 1)), np.array([np.roll(returns, shift) for shift in range(BATCH)])
    model, large = jaxmsm.MSM.binomial(k, *POINT), jaxmsm.MSM.binomial(4 * k, *POINT)
    peer = jax.value_and_grad(lambda point, x: baselines.dynamax(jaxmsm.MSM.binomial(k, *point), x))
    programs = {
        "dynamax gradient": compiled(peer, POINT, returns),
        "sector large": compiled(binomial_loglik("sector", 4 * k), POINT, returns),
    }
    for method in FILTERS:
        programs[method] = compiled(binomial_loglik(method, k), POINT, returns)
        programs[f"{method} gradient"] = compiled(jax.value_and_grad(binomial_loglik(method, k)), POINT, returns)
    for method in FILTERS[:2]:
        programs[f"{method} batch"] = compiled(jax.vmap(binomial_loglik(method, k)), *batch)
    programs["nested long"] = compiled(binomial_loglik("nested", k), POINT, np.tile(returns, 10))
    programs["exact gradient long"] = compiled(jax.grad(binomial_loglik("exact", k)), POINT, np.tile(returns, 10))
    programs["nested wide"] = compiled(jax.vmap(binomial_loglik("nested", k)), *(np.tile(x, (10, 1)) for x in batch))
    works = {name: work for name, (work, _) in programs.items()} | {
        "dense": partial(baselines.dense, model, returns),
        "sector loop": partial(baselines.loop, "sector", model, returns),
        "sector large loop": partial(baselines.loop, "sector", large, returns),
        "nested loop": partial(baselines.loop, "nested", model, returns),
    }
    twins = {"dense": "exact", "dynamax gradient": "exact"} | {
        name: name.removesuffix(" loop") for name in works if "loop" in name
    }
    for baseline, ours in twins.items():
        np.testing.assert_allclose(jax.tree.leaves(works[baseline]())[0], works[ours](), rtol=1e-7, err_msg=baseline)
    took = interleaved(works, 1 if run.quick else 7)
    times = {
        "ms": {name: 1000 * value for name, value in took.items()},
        "compile s": {name: p[1] for name, p in programs.items()},
    }
    run.table("speed_kernels", pd.DataFrame(times).sort_index().rename_axis("work"))
    yield Target(f"sector / loop, k = {k}", took["sector"] / took["sector loop"], "<=", 3)
    yield Target(f"sector / loop, k = {4 * k}", took["sector large"] / took["sector large loop"], "<=", 3)
    for method, target in (("sector", 1), ("nested", 0.4)):
        yield Target(
            f"{method} per series in a batch / loop",
            took[f"{method} batch"] / BATCH / took[f"{method} loop"],
            "<=",
            target,
        )
    for method, target in (("exact", 20), ("nested", 40)):
        yield Target(f"dense / {method}", took["dense"] / took[method], ">=", target)
    for method in FILTERS:
        yield Target(
            f"{method} gradient / value",
            took[f"{method} gradient"] / took[method],
            "<=",
            5 if method == "sector" else 4.5,
        )
    yield Target("Dynamax gradient / nested gradient", took["dynamax gradient"] / took["nested gradient"], ">=", 25)
    yield Target("ten times the T", took["nested long"] / took["nested"], "<=", 12)
    yield Target("ten times the T, gradient", took["exact gradient long"] / took["exact gradient"], "<=", 12)
    yield Target("ten times the batch", took["nested wide"] / took["nested batch"], "<=", 12)


def paper_tables(run: Experiment) -> Iterator[Target]:
    rows, returns = [], probes.sp500()
    for D in (3,) if run.quick else PAPER_SECONDS:
        for k, published in zip(PAPER_KS[: 2 if run.quick else None], PAPER_SECONDS[D], strict=False):
            arguments = probes.paper_point(D), returns
            work = compiled(probes.paper_loglik(k), *arguments)[0]
            took = interleaved({"value": work}, 3 if published < 500 else 1)["value"]
            compiling = compiled(jax.value_and_grad(probes.paper_loglik(k)), *arguments)[1]
            rows.append((D, k, published, 1000 * took, published / took, compiling))
    table = pd.DataFrame(rows, columns=["D", "k", "published s", "ms", "speed-up", "gradient compile s"])
    run.table("speed_paper", table.set_index(["D", "k"]))
    figure, (axes,) = common.panels(1, 7, 4.6)
    for D, part in table.groupby("D"):
        for name, values, style in (("paper", part["published s"], "x--"), ("jaxmsm", part.ms / 1000, "o-")):
            slope = np.polyfit(np.log(part.k), np.log(values), 1)[0]
            axes.loglog(part.k, values, style, color=f"C{D}", label=f"{name}, D = {D}: slope {slope:.2f}")
    axes.set(xlabel="k", ylabel="seconds", title="The sector filter on 2,512 returns (the paper's machine differs)")
    axes.set_xticks(PAPER_KS, list(map(str, PAPER_KS)))
    axes.tick_params(which="minor", labelbottom=False)
    figure.legend(fontsize=8, loc="outside right center")
    run.figure("speed_paper", figure)
    yield Target("paper's time / ours, worst cell", table["speed-up"].min(), ">=", 200)
    yield Target("compiling value and gradient, worst cell, s", table["gradient compile s"].max(), "<=", 15)


def yardstick(run: Experiment) -> Iterator[Target]:
    """Against bare vector loops, from a script that has `build`, `compare` and `CASES`."""
    if run.args.yardstick is not None:
        script = runpy.run_path(str(run.args.yardstick))
        native = script["build"]()
        for work, k in script["CASES"][: 1 if run.quick else None]:
            bare, ours = np.median([script["compare"](native, work, k) for _ in range(3)], axis=0)
            yield Target(f"{work}, k = {k} / yardstick", ours / bare, "<=", 1.5)


def forecasting(run: Experiment) -> Iterator[Target]:
    k, length, draws = (3, 600, 400) if run.quick else (8, 5000, 2000)
    returns, measure, seeds = jaxmsm.load_example("sp500").iloc[:length], run.measure("sp500"), count(1)
    fit = partial(jaxmsm.fit, returns, k)
    plain, preset = fit(), fit(preset="forecast")
    longer = jaxmsm.fit(probes.sp500(20 * length), k, preset="forecast", prior=None, fixed=preset.params)
    works = {
        "plain fit": fit,
        "preset fit": partial(fit, preset="forecast"),
        "preset fit with ranges": partial(fit, preset="forecast", realized=measure),
        # On a copy, so that the search for the modes is timed too.
        "posterior": lambda: copy(plain).posterior(draws, next(seeds)),
        "preset's posterior": lambda: copy(preset).posterior(draws, next(seeds)),
        "profile": lambda: copy(plain).conf_int(method="profile"),
        "20 steps from every origin": partial(preset.forecast, 20, start=0),
        "update": partial(preset.update, [0.3]),
        "update of 20 times the history": partial(longer.update, [0.3]),
    }
    works = {
        name: work for name, work in works.items() if not (run.quick and name in ("preset's posterior", "profile"))
    }
    for work in works.values():
        work()
    took = interleaved(works, 1 if run.quick else 3)
    run.table("speed_forecasting", pd.Series(took, name="seconds").rename_axis("work").to_frame())
    yield Target("preset fit / plain fit", took["preset fit"] / took["plain fit"], "<=", 3)
    yield Target("posterior / plain fit", took["posterior"] / took["plain fit"], "<=", 15)
    yield Target("with ranges / preset fit", took["preset fit with ranges"] / took["preset fit"], "<=", 3)
    yield Target("update, 20 times the history", took["update of 20 times the history"] / took["update"], "<=", 1.5)


def gradients(run: Experiment) -> Iterator[Target]:
    """Set the gradients of other losses against the likelihood's."""
    names = ["loglik", "forward", "variance", "filtered_variance", "variance_ahead"][: 2 if run.quick else None]
    cases = (
        [("exact", 3, True)]
        if run.quick
        else [(*size, wide) for size in (("exact", 8), ("sector", 16)) for wide in (True, False)]
    )
    for method, k, wide in cases:
        with jax.enable_x64(wide):
            works = {
                name: compiled(jax.grad(probes.loss_of(name, method, k)), POINT, probes.sp500(2500))[0]
                for name in names
            }
            took = {"warm": interleaved(works, 1 if run.quick else 9)}
        if not run.quick:
            took["first"] = {
                name: in_own_process(probes.first_gradient, name, method, k, wide)["seconds"] for name in names
            }
        for when, own in took.items():
            case = f"loglik's {1000 * own['loglik']:.1f} ms, {method}, float{64 if wide else 32}, {when}"
            yield from (
                Target(f"gradient of {name} / {case}", own[name] / own["loglik"], "<=", 4) for name in names[1:]
            )


def mapped(run: Experiment) -> Iterator[Target]:
    if run.quick:
        return
    panel, net = pd.DataFrame(run.market()), jaxmsm.Trainable(8)
    program = compiled(jax.vmap(partial(jaxmsm.maximize, net)), panel.to_numpy().T)[0]
    shortfall = jaxmsm.fit_many(panel, 8).to_frame().loglikelihood - np.asarray(program().loglik)
    took = interleaved({"fit_many": partial(jaxmsm.fit_many, panel, 8), "maximize": program}, 1)
    yield Target("mapped maximize / fit_many", took["maximize"] / took["fit_many"], "<=", 3)
    yield Target("share of its maxima within 0.1", float(np.mean(shortfall < 0.1)), ">=", 0.95)


def pairs(run: Experiment) -> Iterator[Target]:
    model = probes.pair_model(2 if run.quick else 5)
    returns = np.asarray(jaxmsm.simulate(model, 0, len(probes.sp500())).returns)
    works = {"dense": partial(baselines.dense_pair, model, returns), "ours": compiled(jaxmsm.loglik, model, returns)[0]}
    np.testing.assert_allclose(works["dense"](), works["ours"](), rtol=1e-9)
    took = interleaved(works, 1 if run.quick else 7)
    yield Target(f"dense / bivariate's {1000 * took['ours']:.1f} ms", took["dense"] / took["ours"], ">=", 30)
    if not run.quick:
        used = in_own_process(probes.pair_fit, 8)
        yield Target(f"a bivariate fit at k = 8, in {used['seconds']:.0f} s: GB", used["gb"], "<=", 2)


def portfolios(run: Experiment) -> Iterator[Target]:
    if run.quick:
        return
    alone = in_own_process(probes.portfolio, 500, 8, None)["seconds"]
    for structure in ("copula", "factor"):
        joined, work = in_own_process(probes.portfolio, 500, 8, structure), f"500 assets and their risk, {structure}"
        yield Target(f"{work} / fit_many's {alone:.0f} s", joined["seconds"] / alone, "<=", 1.5)
        yield Target(f"{work}, GB", joined["gb"], "<=", 1.5)


def memory(run: Experiment) -> Iterator[Target]:
    for method in FILTERS[1:2] if run.quick else FILTERS:
        length = 10_000 if run.quick else 1_000_000
        used = in_own_process(probes.gradient, method, 10, 2, length)["gb"]
        yield Target(f"{method} gradient, T = {length:,}, GB", used, "<=", 1)
    if not run.quick:
        used = in_own_process(probes.gradient, "sector", 40, 4, 2512)["gb"]
        yield Target("sector gradient, D = 4, k = 40, GB", used, "<=", 4)


def reading(run: Experiment) -> Iterator[Target]:
    sizes = (1000, 10_000) if run.quick else (1_000_000, 10_000_000)
    table = pd.DataFrame([in_own_process(probes.reading, rows) for rows in sizes], pd.Index(sizes, name="rows"))
    run.table("speed_reading", table)
    yield Target("reading ten times the rows", table.seconds.iloc[1] / table.seconds.iloc[0], "<=", 12)


def main() -> None:
    sections = {
        section.__name__: section
        for section in (
            kernels,
            yardstick,
            paper_tables,
            fits,
            precisions,
            jobs,
            updates,
            mornings,
            panels,
            forecasting,
            gradients,
            mapped,
            pairs,
            portfolios,
            memory,
            reading,
        )
    }
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", nargs="+", choices=sections, default=sections, help="the sections to run")
    parser.add_argument("--release", default="40613ff", help="the commit to compare whole jobs with")
    parser.add_argument("--jobs", default="", help="run only the whole jobs whose names match this pattern")
    parser.add_argument("--seeds", type=int, default=0, help="compare the mornings' errors over this many seeds")
    parser.add_argument("--yardstick", type=Path, help="a script that times bare vector loops of the filters")
    run = Experiment(__doc__, parser)
    print(f"JAX {jax.__version__} on {jax.devices()}, backend {jaxmsm.backend()}")
    table = pd.DataFrame([target for name in run.args.only for target in sections[name](run)]).set_index("work")
    met = np.where(table.sense == "<=", table.measured <= table.target, table.measured >= table.target)
    run.table("speed_targets", table.assign(met=np.where(met, "yes", "no")))


if __name__ == "__main__":
    main()
