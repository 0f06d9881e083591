import numpy as np
import pytest
from msgspec import structs

from sensieve.content.stage import ContentStage
from sensieve.context.stage import ContextStage
from sensieve.core.text import format_number
from sensieve.core.times import MINUTE, NEVER
from signals import configured, fleet, run, saved, stamp

GAUSSIAN = configured(detector="gaussian")


def with_spikes(spikes, length=300):
    values = np.resize([9.0, 11.0], length)
    values[list(spikes)] = list(spikes.values())
    return fleet({"a": values}, MINUTE)


def test_close_anomalies_are_one_incident_that_fires_and_resolves():
    firing, resolved = run(with_spikes({100: 15, 101: 30, 105: 30}), GAUSSIAN).alerts
    assert (firing.status, firing.kind, firing.severity, firing.ended_at) == ("firing", "anomaly", "warning", None)
    assert firing.started_at == firing.raised_at == stamp(100, MINUTE)
    assert (firing.value, firing.expected, firing.lower, firing.upper) == pytest.approx((15, 10, 6, 14))
    assert firing.score == pytest.approx(1.25)
    assert firing.reason.startswith("Spike: 15, expected 6 to 14; ")
    assert resolved == structs.replace(firing, status="resolved", ended_at=stamp(105, MINUTE))


def test_the_same_fault_again_is_a_new_incident():
    first, second = run(with_spikes({100: 30, 107: 30}), GAUSSIAN).firing
    assert first.id != second.id
    assert first.severity == "critical"


@pytest.mark.parametrize(("length", "statuses"), [(106, ["firing"]), (107, ["firing", "resolved"])])
def test_an_incident_resolves_after_six_normal_readings(length, statuses):
    assert [alert.status for alert in run(with_spikes({100: 30}, length), GAUSSIAN).alerts] == statuses


def test_a_sensor_that_is_moved_to_another_fleet_leaves_no_open_incident():
    batch, store, context, alerts = with_spikes({100: 30}), {}, ContextStage(GAUSSIAN), []
    for part, config in (batch[:102], GAUSSIAN), (batch[102:], configured({"a": {"site": "new"}}, "gaussian")):
        content = ContentStage(config, dict(store))
        outcome = context.process(content.process(part).blocks)
        context.advance(NEVER, outcome)
        alerts += [(alert.status, alert.fleet) for _, alert in outcome.alerts]
        saved(content, store)
    assert alerts == [("firing", "default"), ("resolved", "default")]
    assert {name: len(each.members) for name, each in context.fleets.items()} == {"default": 0, "new": 1}


@pytest.mark.parametrize(
    ("value", "step", "text"),
    [
        (412.3456, 20, "412"),
        (1013.2567, 0.05, "1013.26"),
        (1234567.8, 5e4, "1234568"),
        (-0.0, 1, "0"),
        (2e-9, 1e-9, "2e-09"),
    ],
)
def test_numbers_show_the_difference_that_matters(value, step, text):
    assert format_number(value, step) == text
