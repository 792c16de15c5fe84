"""The report, as a real browser shows it."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
from conftest import STEADY, WORLD_CALENDARS, factor_panel, prices_of, world_panel, world_rates

import jaxmsm
from jaxmsm.errors import DataWarning, InputError, captured

HOSTILE = ["<script>document.title='run'</script>", '"><img src="/x.png" onerror="alert(1)">', "{{ 7 * 7 }}&amp;"]
PANEL = factor_panel(600).set_axis([*HOSTILE, "W" * 80, "plain"], axis=1)
VALUES = dict(zip(PANEL, [2e8, 1e8, -5e7, 3e7, 1e7], strict=True))


@pytest.fixture(scope="module")
def browser():
    if (program := shutil.which("chromium")) is None and not os.environ.get("JAXMSM_NEEDS_BROWSER"):
        pytest.skip("needs Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update"]
        yield playwright.chromium.launch(executable_path=program, args=flags)


@pytest.fixture
def opened(browser):
    """Opens a page, which may ask for nothing but its own data."""
    page, troubles = browser.new_page(), []
    page.on("request", lambda request: troubles.append(request.url))
    page.on("console", lambda message: troubles.append(message.text))
    page.on("dialog", lambda dialog: troubles.append(dialog.message) or dialog.dismiss())

    def show(path, width=1000):
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(path.as_uri())
        assert [trouble for trouble in troubles if not trouble.startswith("data:")] == [path.as_uri()]
        troubles.clear()
        return page

    yield show
    page.close()


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    events = {"results": PANEL.index[20::30].append(PANEL.index[-1:] + pd.Timedelta(days=7))}
    with pytest.warns(DataWarning, match="No new returns for plain"):
        portfolio = jaxmsm.fit_portfolio(PANEL[:-1], structure="factor", events=events, **STEADY).update(
            PANEL.iloc[-1:, :4]
        )
    path = tmp_path_factory.mktemp("report") / "risk.html"
    portfolio.save(path.with_suffix(".json"))
    jaxmsm.load(path.with_suffix(".json")).report(path, values=VALUES, notes=["<b>Signed</b>"])
    return portfolio, path


def cells(page, section):
    return [row.split("\t") for row in page.locator(f"#{section} tbody tr").all_inner_texts()]


def money(text):
    return float(text.replace(",", "").replace("\N{MINUS SIGN}", "-"))


@pytest.mark.slow
def test_a_portfolios_page_shows_its_own_numbers_and_names_as_text(written, opened):
    portfolio, path = written
    page = opened(path)
    assert (page.title(), page.locator("script, #contributions img, li b").count()) == (
        "Portfolio risk for 2002-04-22",
        0,
    )
    risk = portfolio.risk(values=VALUES, alpha=[0.01, 0.025])
    np.testing.assert_allclose([list(map(money, row[2:])) for row in cells(page, "risk")], risk, atol=0.5)

    *parts, total = cells(page, "contributions")
    shown = {row[0]: money(row[3]) for row in parts}
    assert shown == pytest.approx(portfolio.contributions(values=VALUES).expected_shortfall.to_dict(), abs=0.5)
    assert money(total[2]) == pytest.approx(risk.iloc[0, 0], abs=0.5)

    history = portfolio.conditional_risk(values=VALUES)
    breaches = history.index[history.breach.fillna(False)].strftime("%Y-%m-%d")
    assert [row[0] for row in cells(page, "history")] == list(breaches[::-1][:10])
    assert f"{len(breaches)} breaches" in cells(page, "tests")[1][1]
    assert {row[0] for row in cells(page, "events")} == {"2002-04-26"}
    warnings = page.inner_text("#warnings")
    assert ("<b>Signed</b>" in warnings, "No new returns for plain" in warnings) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "media", "chart"), [(320, "screen", "narrow"), (1000, "screen", "wide"), (680, "print", "wide")]
)
def test_it_fits_a_phone_and_a_printed_page(written, opened, width, media, chart):
    page = opened(written[1], width)
    page.emulate_media(media=media)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    drawn = (
        "[...document.images].filter(image => image.offsetWidth && image.naturalWidth).map(image => image.className)"
    )
    assert page.evaluate(drawn) == [chart]
    page.emulate_media(media="print")
    assert 1 < page.pdf(format="A4").count(b"/Type /Page\n") <= 3


@pytest.mark.slow
def test_a_global_page_has_todays_warnings_first_and_its_change_currencies_scenarios_and_events(opened, tmp_path):
    panel, held = world_panel(700), {"tokyo": 3e6, "london": 2e6, "ny": -1e6, "JPY": -1e6}
    days, report_day = panel.index, panel.index[-1] + pd.offsets.BDay(3)
    events = pd.DataFrame({"ticker": "ny", "date": days[5::40].append(pd.Index([report_day])), "timing": "before"})
    events = pd.concat([events, *(events[:-1].assign(ticker=name) for name in panel.columns[:3])])
    data = {"calendar": WORLD_CALENDARS, "currency": {"tokyo": "JPY", "london": "GBX"}, "base": "USD", "events": events}
    fixed = STEADY["fixed"] | {"earnings": np.log(9), "earnings_after": 0.0}
    with captured(mute=True):
        data["fx"] = world_rates(days).assign(GBP=lambda rates: rates.GBP[: days[-4]])
        old = jaxmsm.fit_portfolio(panel[:-9], data=data, **STEADY | {"fixed": fixed})
        old = old.update(panel[-10:-1].assign(ny=lambda new: new.ny + 0.3 * (new.index == days[-10])))
        old.save(tmp_path / "old.json", values=held | {"london": 1e6})
        new = jaxmsm.load(tmp_path / "old.json").update(panel[-1:])
        period, shocks = (days[50], days[60]), {"ny": -10.0, "JPY": 2.0}
        new.report(tmp_path / "risk.html", values=held, horizon=2, stress={HOSTILE[0]: shocks}, replay=period)
        then, now = old.risk(values=held | {"london": 1e6}).iloc[0, 0], new.risk(values=held).iloc[0, 0]
        kept = new.risk(values=held | {"london": 1e6}).iloc[0, 0]
        parts = new.contributions(values=held, horizon=2).value_at_risk
        profits = [
            new.stress(shocks, values=held, horizon=2).profit["total"],
            new.replay(*period, values=held).profit["total"],
        ]
        alone = new.risk(values={"ny": -1e6}).iloc[0, 0]

    page = opened(tmp_path / "risk.html")
    assert page.locator("section").first.get_attribute("id") == "warnings"
    assert "rate of GBP is stale" in page.inner_text("#warnings")
    assert ("revised" in page.inner_text("#warnings"), "revised" in page.inner_text("#notes")) == (False, True)
    assert f"{days[-1] + pd.offsets.BDay(1):%Y-%m-%d}" in page.inner_text("h1")
    cards = page.locator(".card").all_inner_texts()
    assert ("USD, 1 day" in cards[0], "USD, 2 days" in cards[2], "step" in page.inner_text("body")) == (
        True,
        True,
        False,
    )
    assert [money(card.split("\n")[1]) for card in cards[3:]] == [6e6, 4e6]

    *causes, total = cells(page, "change")
    np.testing.assert_allclose([money(total[n]) for n in (1, 2, 5)], [then, now, now - then], atol=1)
    assert money(total[3]) == pytest.approx(kept - then, abs=1)
    assert max(causes, key=lambda row: money(row[4]))[0] == "london"
    assert "expected gain of" in page.inner_text("#expected")
    yen = next(row for row in cells(page, "currencies") if row[0] == "JPY")
    np.testing.assert_allclose(list(map(money, yen[2:5])), [2e6, parts["tokyo"], parts["JPY"]], atol=0.5)
    shown = list(map(money, page.locator("#stress td b").all_inner_texts()))
    np.testing.assert_allclose(shown, profits, atol=0.5)
    assert (HOSTILE[0] in page.inner_text("#stress"), page.locator("script").count()) == (True, 0)
    ((date, _, _, multiple, at_risk),) = cells(page, "events")
    assert (date, multiple) == (f"{report_day:%Y-%m-%d}", "3.0")
    assert money(at_risk) == pytest.approx(3 * alone, rel=0.15)
    assert opened(tmp_path / "risk.html", 320).evaluate("document.documentElement.scrollWidth") <= 320


@pytest.mark.slow
def test_a_series_page_keeps_the_warnings_of_its_file_and_its_updates(opened, tmp_path):
    prices = prices_of(PANEL.plain)
    (prices * np.where(np.arange(601) < 300, 2, 1)).rename("Close").to_csv(tmp_path / "split.csv")
    with pytest.warns(DataWarning, match="2-for-1"):
        returns = jaxmsm.read_returns(tmp_path / "split.csv", quiet=True)
    with pytest.warns(DataWarning, match="any between are missing"):
        jaxmsm.fit(returns[:500], **STEADY).update(PANEL.plain[550:].rename("Close")).save(tmp_path / "fit.json")
    result = jaxmsm.load(tmp_path / "fit.json")
    result.report(tmp_path / "one.html", alpha=0.05, side="short", simple=True)

    page = opened(tmp_path / "one.html")
    expected = result.risk(0.05, side="short", simple=True).loc[1]
    assert page.locator(".card b").all_inner_texts() == [f"{loss:.2f}%" for loss in expected]
    assert f"{result.conditional_risk(0.05, side='short').breach.sum()} breaches" in cells(page, "tests")[1][1]
    assert ("2-for-1" in (text := page.inner_text("#warnings")), "any between are missing" in text) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "returns",
    [PANEL.plain.to_numpy()[:30], PANEL.plain.to_period("D") / 100, PANEL.plain.tz_localize("UTC").rename(("a", 1))],
    ids=["short and undated", "periods in fractions", "zoned"],
)
def test_any_fit_has_a_page_that_is_the_same_each_time(returns, tmp_path):
    result = jaxmsm.fit(returns, 3, fixed={"m0": 1.5, "sigma": float(np.std(returns)), "b": 3, "gamma_k": 0.3})
    for name in ("first", "second"):
        result.report(tmp_path / name, alpha=0.01)
    text = (tmp_path / "first").read_text()
    assert text == (tmp_path / "second").read_text()
    assert f"{result.risk().iloc[0, 0] * (100 if result.units == 'fraction' else 1):.2f}%" in text
    assert "://" not in text
    with pytest.raises(InputError, match="folder does not exist"):
        result.report(tmp_path / "absent" / "risk.html")
