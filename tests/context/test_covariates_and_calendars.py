from pathlib import Path

import numpy as np
import pytest

from sensieve.config import Config
from sensieve.config.loading import load_settings
from sensieve.core.errors import InputError
from sensieve.core.times import DAY, HOUR, MINUTE, from_rfc3339
from sensieve.formats.files.readings import read_files
from sensieve.formats.side_tables.calendars import Calendar
from signals import MONDAY, at, configured, fleet, noise, office, run, stamp, write_long

HOURS = 168 * 8


def heating(last_temperature, last_load, source, stale=0):
    """The last score of a lone meter whose load follows the cold."""
    temperature = 5 + 4 * noise(HOURS, 99)
    load = 100 - 3 * temperature + noise(HOURS)
    temperature[-1], load[-1] = last_temperature, last_load
    config = configured(sensors=[{"match": "meter", "covariates": ["*outdoor"]}], context={"sample_every": 1})
    if source == "context":
        config = configured(context={"sample_every": 1})
        return run(fleet({"meter": load}, context=lambda _, row: {"t": temperature[row]}), config).of("meter")["score"][
            -1
        ]
    temperature[HOURS - stale :] = np.nan
    files = [
        write_long(Path("meter.csv"), fleet({"meter": load})),
        write_long(Path("weather.csv"), fleet({"north/outdoor": temperature}, start=MONDAY - 10 * MINUTE)),
    ]
    return run(read_files(files, config, pytest.fail), config).of("meter")["score"][-1]


@pytest.mark.parametrize("source", ["context", "stream"])
def test_the_weather_explains_a_load_or_shows_that_it_is_wrong(source):
    assert heating(-17, 151, source) < 1 < heating(5, 151, source)
    assert heating(-3, 70, source) > 1


def test_a_stream_that_has_gone_stale_is_not_joined():
    assert heating(-3, 70, "stream", stale=6) < 1


def test_a_covariate_that_nothing_supplies_is_named():
    warnings, config = [], configured(sensors=[{"covariates": ["temprature"]}])
    read_files([write_long(Path("in.csv"), fleet({"a": [1.0]}))], config, warnings.append)
    assert warnings == ['no column or sensor has values for the covariate "temprature"']


@pytest.mark.parametrize(
    ("settings", "level", "fires"),
    [
        ("", 100, True),
        ('holidays = "US"', 100, False),
        ('calendar = "days.csv"', 100, False),
        ('holidays = "US"', 30, True),
    ],
)
def test_a_special_day_may_look_like_a_sunday_but_no_lower(settings, level, fires):
    Path("sensieve.toml").write_text(settings)
    Path("days.csv").write_text("date\n2026-02-16\n")
    values = office(7)
    values[at(6, 0, 8) : at(6, 0, 18)] = level + 3 * noise(10)  # Washington's Birthday
    result = run(fleet({"a": values}), Config(load_settings(None)))
    assert any(stamp(at(6, 0, 0)) <= alert.raised_at < stamp(at(6, 2, 0)) for alert in result.firing) == fires


def test_a_calendar_has_sites_ordinary_days_and_long_breaks():
    rows = [f"north,2026-07-{day:02},{'Regular' if day < 3 else 'Summer'}" for day in range(1, 21)]
    Path("days.csv").write_text("\n".join(["site,date,day_type", *rows, ",2026-07-15,Holiday"]))
    calendar, days = Calendar(configured(calendar="days.csv").settings), np.arange(1, 21)
    noons = from_rfc3339("2026-06-30T00:00:00Z") + days * DAY + 12 * HOUR
    assert days[calendar.special("north", noons)].tolist() == [*range(3, 10), 15]
    assert days[calendar.special("south", noons)].tolist() == [15]


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"holidays": "Atlantis"}, "ISO 3166"), ({"calendar": "days.csv"}, 'line 2: "25/12" is not a date')],
)
def test_a_wrong_calendar_is_named(settings, message):
    Path("days.csv").write_text("date\n25/12\n")
    with pytest.raises(InputError, match=message):
        Calendar(configured(**settings).settings)
