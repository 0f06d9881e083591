"""`--report`, in headless Chromium."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from deployment import json_lines, sensieve
from monitoring import tool
from sensieve.core.times import HOUR, MINUTE
from sensieve.demo.simulation import simulate
from sensieve.report import page as report
from signals import fleet, noise, pump, write_long

NASTY = '</script><img src=x onerror=alert(1)><a href="//x.invalid">%{y}&amp;'


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        options = ["--host-resolver-rules=MAP * ~NOTFOUND"]
        yield playwright.chromium.launch(executable_path=tool("chromium"), args=options)


@contextmanager
def opened(browser):
    """It must fetch nothing, and log nothing."""
    address, trouble = Path("out.html").resolve().as_uri(), []
    with browser.new_context(
        viewport={"width": 1400, "height": 1200}, offline=True, timezone_id="Asia/Tokyo"
    ) as context:
        page = context.new_page()
        page.on("console", lambda message: trouble.append(message.text))
        for event in "pageerror", "dialog":
            page.on(event, lambda each: trouble.append(str(each)))
        page.on("request", lambda each: each.url == address or trouble.append(each.url))
        page.goto(address)
        page.wait_for_selector("body[data-ready]")
        yield page
    assert trouble == []


def traces(page):
    return {each["name"]: each for each in page.evaluate("document.getElementById('plot').data")}


def span(page):
    return page.evaluate("document.getElementById('plot').layout.xaxis.range")


def test_incidents_can_be_sorted_chosen_and_zoomed_and_names_stay_text(browser):
    readings = simulate()[0]
    readings.ids[readings.ids.index("home-2")] = NASTY
    alerts = json_lines(sensieve("detect", write_long("in.csv", readings), "--report", "out.html").stdout)
    surge = next(alert for alert in alerts if alert["sensor_id"] == NASTY and alert["score"] > 5)
    with opened(browser) as page:
        rows = page.locator("#rows tr")
        expect(page.locator("#rows tr:not(.cleared)")).to_have_count(len({alert["id"] for alert in alerts}))
        page.get_by_role("button", name="raised").click()
        times = page.locator("#rows td:first-child").all_inner_texts()
        assert times == sorted(times) != times[::-1]

        rows.filter(has_text=NASTY).filter(has_text=surge["raised_at"][:16].replace("T", " ")).click()
        expect(page.locator("#reason")).to_have_text(surge["reason"])
        expect(page.locator("#subject")).to_have_text(NASTY)
        page.wait_for_function("(name) => view.item.subject === name && range[0] < view.item.raised", arg=NASTY)
        drawn = traces(page)
        assert {"value", "expected", "expected band", "peers", "anomalous"} <= drawn.keys()
        assert max(drawn["anomalous"]["y"]) == pytest.approx(surge["value"])
        assert surge["raised_at"][:19].replace("T", " ") + ".000" in drawn["anomalous"]["x"]
        assert (
            page.locator("img, main a, #heat a").count(),
            page.locator("#heat .ytick", has_text=NASTY[-20:]).count(),
        ) == (0, 1)

        wide, box = span(page), page.locator("#plot").bounding_box()
        page.mouse.move(box["x"] + 0.4 * box["width"], box["y"] + 150)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 150, steps=3)
        page.mouse.up()
        page.wait_for_function(
            "(count) => document.getElementById('plot').data.find((t) => t.name === 'value').x.length < count",
            arg=len(drawn["value"]["x"]) / 2,
        )
        assert wide[0] < span(page)[0] < span(page)[1] < wide[1]
        page.get_by_role("button", name="All").click()
        assert len(traces(page)["value"]["x"]) == 5 * 168 + 1

        page.locator("#rows tr.cleared").first.click()
        expect(page.locator("#plot .legend")).to_contain_text("cleared")
        page.get_by_label("cleared flags").uncheck()
        page.get_by_label("Filter").fill("fleet-wide")
        expect(rows.first).to_contain_text("fleet default")
        page.locator("#heat").click(position={"x": 700, "y": 10})
        expect(page.locator("#reason")).to_have_text("No incident is selected.")


def test_an_evaluation_shows_its_table_its_events_and_a_machines_channels(browser):
    channels = pump(900)
    channels["flow"][700:740] += 4
    Path("sensieve.toml").write_text('[[machines]]\nname = "rig"')
    Path("labels.csv").write_text("start,end\n2026-01-05 11:40,2026-01-05 12:20\n2026-01-05 09:00,2026-01-05 09:05\n")
    write_long("in.csv", fleet(channels, MINUTE))
    sensieve(
        "evaluate",
        "in.csv",
        "--labels",
        "labels.csv",
        "--detector",
        "pca",
        "--detector",
        "auto",
        "--report",
        "out.html",
    )
    with opened(browser) as page:
        expect(page.locator("#tables tr", has_text="auto").first).to_contain_text("1 of 2")
        assert sorted(page.locator("#rows .badge").all_inner_texts()) == ["caught", "machine", "missed"]
        page.locator("#rows tr", has_text="machine").click()
        expect(page.locator("#plot .ytick").first).to_have_text("flow")


def test_a_forecast_and_a_run_with_no_incident_are_plotted_too(browser):
    write_long("in.csv", fleet({"a": 1e9 + np.arange(30) + 0.1 * noise(30)}))
    sensieve("forecast", "in.csv", "--model", "gpr", "--horizon", 5, "--report", "out.html")
    with opened(browser) as page:
        expect(page.locator("#tables")).to_contain_text("persistence")
        assert traces(page)["forecast"]["y"][-2] == pytest.approx(1e9 + 34, abs=0.5)
    sensieve("detect", "in.csv", "--report", "out.html")
    with opened(browser) as page:
        expect(page.locator("#empty")).to_be_visible()
        assert len(traces(page)["value"]["y"]) == 31


def test_thinning_keeps_the_extremes_and_the_readings_around_a_flag():
    points = np.zeros(100_000, report.POINT)
    points["time"], points["value"], points["mark"][70_000] = HOUR * np.arange(100_000), noise(100_000), report.CLEARED
    kept = report._thinned(points, 2000)
    assert (len(kept) <= 2000, np.ptp(kept["value"])) == (True, np.ptp(points["value"]))
    assert np.isin(points["time"][69_950:70_050], kept["time"]).all()


@pytest.mark.parametrize(
    ("target", "message"), [("in.csv", "is an input"), ("none/out.html", "no such folder"), (".", "is a folder")]
)
def test_a_report_that_cannot_be_written_is_refused_before_the_work(target, message):
    Path("in.csv").write_text("not even readings")
    assert message in sensieve("detect", "in.csv", "--report", target, status=2).stderr
