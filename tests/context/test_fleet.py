"""What the table of signals and the commands that show a fleet rely on."""

from itertools import combinations

import numpy as np
import pytest

from sensieve.config import Config
from sensieve.context.stage import ContextStage
from sensieve.core.state.fields import owned, present
from sensieve.core.state.packing import pack
from sensieve.core.times import HOUR, NEVER
from sensieve.protocol.candidates import Block
from sensieve.protocol.grounds import OWN_PAST, SPECIAL_DAY
from sensieve.protocol.scored import SCORED
from sensieve.protocol.signals import SIGNALS
from signals import MONDAY, configured, fleet, office, run

NEW_YEAR = MONDAY - 4 * 24 * HOUR


@pytest.mark.parametrize("signal", SIGNALS, ids=lambda signal: signal.high)
def test_context_revises_just_the_signals_that_allow_it(signal):
    """On a holiday, a sensor is flagged for being at its Sunday level."""
    rows = np.zeros(1, SCORED)
    rows["time"] = rows["local"] = rows["due"] = NEW_YEAR + 12 * HOUR
    rows[["warm", "count", "cadence", "register"]] = (True, 500, HOUR, np.nan)
    rows[["usual", "expected", "lower", "upper", "scale"]] = (200, 200, 180, 220, 5)
    rows[["value", "deviation", "rest", "score", "signal"]] = (100, -100, -100, 5, signal.code)

    stage = ContextStage(configured(holidays="US"))
    outcome = stage.process([Block("default", NEVER, pack(rows), ["a"], [None])])
    [[judged]] = outcome.verdicts
    if signal.context_may_revise:
        assert (judged["score"], judged["ground"], outcome.alerts) == (0, SPECIAL_DAY, [])
    else:
        [(time, alert)] = outcome.alerts
        assert (judged["score"], judged["ground"], time) == (5, OWN_PAST, judged["due"])
        assert alert.reason.startswith(signal.low)


def test_a_fleet_opens_from_any_of_the_parts_that_commands_show():
    readings = fleet({f"s{n}": office(2, n) for n in range(4)}, context=lambda _, index: {"heat": index % 7})
    whole = run(readings).pipeline.context.fleets["default"]
    fields = present(whole.snapshot())
    parts = ("member", "profiles", "covariates")
    for count in range(1, len(parts) + 1):
        for chosen in combinations(parts, count):
            some = {name: data for name, data in fields.items() if name.startswith(chosen)}
            opened = ContextStage(Config(), owned("fleet", "default", some)).fleets["default"]
            assert opened.members.row_of == (whole.members.row_of if "member" in chosen else {})
            assert opened.profiles.refreshed == (whole.profiles.refreshed if "profiles" in chosen else None)
            assert opened.covariates.names == (["heat"] if "covariates" in chosen else [])
