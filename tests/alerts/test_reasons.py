"""A reason takes its words from the table of signals, so a new row there needs no other edit."""

import dataclasses

import numpy as np
import pytest

from sensieve import detectors
from sensieve.alerts import reasons
from sensieve.alerts.reasons import Verdict, reason
from sensieve.context.judge import SITUATION
from sensieve.protocol.candidates import Detail
from sensieve.protocol.grounds import OWN_PAST, PROFILE
from sensieve.protocol.scored import SCORED
from sensieve.protocol.signals import MACHINE, SIGNALS, SPIKE


def verdict(code, deviation, ground=None, detector="auto"):
    """A reading that is `deviation` from the middle of a band from 6 to 14. With a ground, it has 11 calm peers."""
    reading = np.zeros(1, SCORED)[0]
    reading["signal"] = code
    reading["detector"] = [kind.name for kind in detectors.REGISTRY].index(detector)
    reading["register"] = np.nan
    reading["value"] = 10 + deviation
    reading["deviation"] = deviation
    reading["expected"] = reading["usual"] = 10
    reading["lower"] = 6
    reading["upper"] = 14
    situation = None
    if ground is not None:
        situation = np.zeros(1, SITUATION)[0]
        situation["peers"] = 11
        situation["ground"] = ground
    detail = Detail(channels=["flow"]) if code == MACHINE else None
    return Verdict(reading, situation, "p1", "kW", detail)


@pytest.mark.parametrize("ground", [None, OWN_PAST, PROFILE])
@pytest.mark.parametrize("signal", SIGNALS, ids=lambda signal: signal.high)
def test_every_signal_gives_a_reason_that_begins_with_its_own_words(signal, ground):
    size = " by 5" if signal.states_size else ""
    assert reason(verdict(signal.code, 5, ground)).startswith(f"{signal.high}{size}: ")
    assert reason(verdict(signal.code, -5, ground)).startswith(f"{signal.low}{size}: ")


@pytest.fixture
def add_signal(monkeypatch):
    def add(**traits):
        signal = dataclasses.replace(SIGNALS[SPIKE], code=len(SIGNALS), high="Too hot", low="Too cold", **traits)
        monkeypatch.setattr(reasons, "SIGNALS", [*SIGNALS, signal])
        return signal.code

    return add


@pytest.mark.parametrize("detector", ["auto", "power-curve"])
def test_a_new_signal_has_its_words_under_any_detector(add_signal, detector):
    code = add_signal(states_size=True)
    text = reason(verdict(code, -5, PROFILE, detector))
    assert text == "Too cold by 5: 5 kW, expected 6 to 14; its 11 peers are normal."


def test_a_new_signal_that_context_may_not_revise_blames_no_lack_of_history(add_signal):
    code = add_signal(context_may_revise=False)
    assert reason(verdict(code, 5, OWN_PAST)) == "Too hot: 15 kW, expected 6 to 14."
