"""A global portfolio's morning job, with its calendars, currencies and scenarios."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import WORLD_CALENDARS, world_panel, world_rates

import jaxmsm
from jaxmsm.cli.holdings import periods_in, shocks_in
from jaxmsm.errors import captured

PANEL = world_panel(700)
PRICES, RATES = 2000 * np.exp(PANEL.cumsum() / 100), world_rates(PANEL.index)
MODEL = "-k 3 --fix m0=1.6,b=5,gamma_k=0.3 --dist normal --no-leverage"
MARKETS = "--assets assets.csv --fx fx.csv --base USD --values held.csv --paths 8192"


@pytest.fixture
def folder(tmp_path):
    def download(stop, names=PANEL, rates_stop=None):
        for name in names:
            PRICES[name][:stop].dropna().rename("Close").rename_axis("Date").to_csv(tmp_path / f"prices/{name}.csv")
        RATES[: PANEL.index[(rates_stop or stop) - 1]].rename_axis("Date").to_csv(tmp_path / "fx.csv")

    (tmp_path / "prices").mkdir()
    assets = pd.DataFrame({"calendar": WORLD_CALENDARS, "currency": {"tokyo": "JPY", "london": "GBp", "ny": "USD"}})
    assets.rename_axis("asset").to_csv(tmp_path / "assets.csv")
    (tmp_path / "held.csv").write_text("Symbol,Quantity\ntokyo,1000\nlondon,5000\nny,-20\nJPY,-1000000\n")
    return download


def test_one_command_runs_each_morning_and_late_rates_catch_up(run, folder, tmp_path):
    folder(690)
    run(f"portfolio prices {MODEL} {MARKETS} --save p.json --strict")
    scenarios = "--stress ny=-4%,JPY=2 --replay 2015-06-01:2015-06-30 --horizon 2"
    morning = f"portfolio p.json --update prices {MARKETS} {scenarios} --save p.json --strict --json"
    folder(700, rates_stop=695)
    assert {each["code"] for each in json.loads(run(morning, 3).out)["warnings"]} == {"rate_stale"}
    folder(700)
    document = json.loads(run(morning).out)
    saved = (tmp_path / "p.json").read_bytes()
    run(morning)
    assert (tmp_path / "p.json").read_bytes() == saved

    last, rates = PRICES.ffill().iloc[-1], RATES.loc[PANEL.index[-1]]
    held = {"tokyo": 1000 * last.tokyo * rates.JPY, "london": 50 * last.london * rates.GBP, "ny": -20 * last.ny}
    held["JPY"] = -1e6 * rates.JPY
    with captured(mute=True):
        portfolio = jaxmsm.load(tmp_path / "p.json")
        assert portfolio.values[list(held)].to_dict() == pytest.approx(held)
        stress = portfolio.stress({"ny": 100 * np.log(0.96), "JPY": 2}, horizon=2, paths=8192)
        replay = portfolio.replay("2015-06-01", "2015-06-30")
        earlier = portfolio.risk(as_of="2016-03-01", paths=8192)
    assert (document["base"], document["rates"]) == ("USD", pytest.approx(rates.to_dict()))
    for kind, table in {"stress": stress, "replay": replay}.items():
        assert [row["profit"] for row in document[kind][0]["table"]] == pytest.approx(table.profit.tolist())
    past = json.loads(run("portfolio p.json --as-of 2016-03-01 --paths 8192 --json").out)
    assert (past["origin"][:10], past["risk"][0]["value_at_risk"]) == ("2016-03-01", pytest.approx(earlier.iloc[0, 0]))
    assert "Stress test at horizon 1: ny=-3" in run("portfolio p.json --stress ny=-3 --paths 8192").out


def test_a_newly_bought_foreign_asset_joins(run, folder, tmp_path):
    folder(690, ["tokyo", "boston", "ny"])
    run(f"portfolio prices {MODEL} {MARKETS.replace('held.csv', 'tokyo=1e4,JPY=-1e4')} --save p.json")
    folder(700)
    assert "london joined" in run(f"portfolio p.json --update prices {MARKETS} --save p.json").err
    value = jaxmsm.load(tmp_path / "p.json").values["london"]
    assert value == pytest.approx(50 * PRICES.london.iloc[-1] * RATES.GBP[PANEL.index[-1]])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--assets assets.csv --base USD", "no rate for JPY"),
        ("--assets assets.csv --fx fx.csv", "--base USD"),
        (f"{MARKETS} --stress paris=-3", "name paris"),
        (f"{MARKETS} --stress ny", "--stress takes"),
        (f"{MARKETS} --stress ny=-100%", "no fall of 100%"),
        (f"{MARKETS} --replay 2001-01-01:2001-02-01", "outside the portfolio's dates"),
        (f"{MARKETS} --replay 03/04/2016", "--replay takes"),
        (f"{MARKETS} --as-of 2016-03-01 --report r.html", "show today's risk"),
        (f"{MARKETS} --bivariate", "leave out --bivariate"),
        (f"{MARKETS} --output fx.csv", "never overwritten"),
    ],
)
def test_mistakes_are_refused_before_the_fit(run, folder, flags, words):
    folder(700)
    err = run(f"portfolio prices {flags}", 1).err
    assert (words in err, "Fitting" in err) == (True, False)


def test_scenarios_are_read_as_people_type_them():
    typed = ["Rates up: TLT US = -8 ; BRK.B=+.5", "XLON:VOD=\N{MINUS SIGN}50%"]
    expected = {"Rates up": {"TLT US": -8, "BRK.B": 0.5}, typed[1]: {"XLON:VOD": pytest.approx(np.log(0.5))}}
    assert shocks_in(typed, 1.0) == expected
    for text in ("2020-02-20:2020-03-23", "2020-02-20..2020-03-23", "Covid 19: 2020-02-20 to 2020-03-23"):
        assert list(periods_in([text]).values()) == [("2020-02-20", "2020-03-23")]


def test_a_bad_tick_fails_every_strict_run_and_leaves_the_report_once_it_is_corrected(run, folder, tmp_path):
    folder(690)
    run(f"portfolio prices {MODEL} {MARKETS} --save p.json")
    morning = f"portfolio p.json --update prices {MARKETS} --save p.json --strict"
    folder(692)
    prices = pd.read_csv(tmp_path / "prices/ny.csv", index_col=0)
    prices.iloc[-1] *= 7.3
    prices.to_csv(tmp_path / "prices/ny.csv")
    assert ["standard deviations" in run(morning, 3).err for _ in range(2)] == [True, True]
    folder(693)
    run(f"{morning} --report risk.html", 3)
    assert "standard deviations" not in (tmp_path / "risk.html").read_text("utf-8")
