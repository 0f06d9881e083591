"""`sensieve forecast`."""

import io
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from deployment import sensieve
from sensieve.core.times import HOUR, MINUTE
from signals import fleet, load_and_heat, noise, stamp, turbine, write_long

YEARS = "year,solar,wind\n" + "".join(f"{2006 + n},{2 * 1.3**n:.2f},{5 + 2 * n + n % 2}\n" for n in range(13))


def forecast(*arguments, status=0):
    result = sensieve("forecast", *arguments, status=status)
    if status:
        return result.stderr
    table = pl.read_csv(io.StringIO(result.stdout), infer_schema_length=None)
    assert table.columns == ["timestamp", "actual", "forecast", "lower", "upper"]
    assert ((table["lower"] <= table["forecast"]) & (table["forecast"] <= table["upper"])).all()
    return table, result.stderr


def mape(said, name):
    return float(re.search(rf"^{name} +([\d.]+)%", said, re.MULTILINE)[1])


def test_a_short_series_is_forecast_a_step_at_a_time_and_past_its_end_by_the_calendar():
    Path("in.csv").write_text(YEARS)
    table, said = forecast("in.csv", "--sensor", "solar", "--model", "gpr", "--train", 10)
    assert table["timestamp"].to_list() == [f"{year}-01-01T00:00:00Z" for year in (2016, 2017, 2018)]
    assert mape(said, "gpr") < 1 < mape(said, "persistence") == 23.08
    table, said = forecast("in.csv", "--sensor", "SOLAR", "--model", "gpr", "--horizon", 3)
    assert (table["timestamp"][-1], table["actual"].count()) == ("2021-01-01T00:00:00Z", 0)
    assert (table["forecast"][-1], "persistence" in said) == (pytest.approx(2 * 1.3**15, rel=0.02), True)


@pytest.mark.parametrize("model", ["svr", "gpr", "auto", "drm", "drm-robust"])
def test_each_model_beats_persistence_on_a_load_and_never_looks_ahead(model):
    load, heat = load_and_heat(1100)
    write_long("whole.csv", batch := fleet({"demand": load, "temperature": heat}))
    write_long("start.csv", batch[: 2 * 900])
    options = "--sensor", "demand", "--model", model, "--train", 800
    (whole, said), (start, _) = forecast("whole.csv", *options), forecast("start.csv", *options)
    assert (whole[:100].equals(start), len(whole)) == (True, 300)
    assert mape(said, model) < 0.7 * mape(said, "persistence")
    assert 0.88 < whole["actual"].is_between(whole["lower"], whole["upper"]).mean() < 0.995
    future = forecast("start.csv", *options, "--horizon", 6)[0]
    assert future["timestamp"].to_list() == [stamp(hour) for hour in range(900, 906)]
    np.testing.assert_allclose(future["forecast"], load[900:906], rtol=0.15 if model == "gpr" else 0.06)


def test_a_series_may_turn_negative_and_have_a_glitch():
    values = np.linspace(20, -7, 300) + 0.2 * noise(300)
    values[205] = 9999
    write_long("in.csv", fleet({"a": values}))
    table = forecast("in.csv", "--model", "svr")[0]
    assert (table["forecast"] - table["actual"]).abs().max() < 2


def test_a_meter_is_forecast_as_its_register():
    register = np.cumsum(5 + 0.1 * noise(400))
    write_long("in.csv", fleet({"a": register}, HOUR // 2))
    np.testing.assert_allclose(forecast("in.csv", "--model", "auto")[0]["forecast"], register[280:], atol=0.6)
    future = forecast("in.csv", "--model", "auto", "--horizon", 4)[0]["forecast"]
    np.testing.assert_allclose(future, register[-1] + 5 * np.arange(1, 5), atol=1)


def test_wind_becomes_power_by_a_fitted_curve_or_the_makers_table():
    wind, power = turbine(1500)
    write_long("in.csv", fleet({"wind": wind, "kw": power}, 10 * MINUTE))
    rows = "".join(f"{kw:.1f};{speed}\n".replace(".", ",") for speed, kw in np.c_[turbine(0, np.arange(26.0))].tolist())
    Path("curve.csv").write_text(f"Power;Wind speed\nkW;m/s\n{rows}")
    options = "in.csv", "--sensor", "wind", "--model", "svr", "--kernel", "linear"
    fitted, said = forecast(*options, "--power", "kw")
    np.testing.assert_allclose(fitted["actual"], power[1050:])
    assert fitted["actual"].is_between(fitted["lower"], fitted["upper"]).mean() > 0.9
    tabled, said = forecast(*options, "--power-curve", "curve.csv")
    assert "cut-in at 3, rated from 12, cut-out at 25" in said
    assert (fitted["forecast"] - tabled["forecast"]).abs().mean() < 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--sensor solar --model svr", '"solar" has 13 readings, and svr needs 40 .* try --model gpr'),
        ("--sensor solar --model gpr --train 3", "needs 5 readings to learn from; raise --train"),
        ("--sensor solar --model gpr --train 13", "only 13 readings; lower --train, or give --horizon"),
        ("--sensor sollar --model gpr", 'did you mean "solar"'),
        ("--model gpr", 'set --sensor to one of "solar", "wind"'),
        ("--sensor solar --model arima", "choose from .*svr, gpr"),
        ("--sensor solar --model gpr --kernel rbf", "--kernel means nothing to gpr"),
        ("--sensor solar --model gpr --horizon 9000", "pass the year 9999"),
        ("--sensor wind --model gpr --power solar", "too little power"),
        ("--sensor wind --model gpr --power-curve none.csv", "none.csv: No such file"),
    ],
)
def test_what_cannot_be_forecast_says_why(options, message):
    Path("in.csv").write_text(YEARS)
    assert re.search(message, forecast("in.csv", *options.split(), status=2))
