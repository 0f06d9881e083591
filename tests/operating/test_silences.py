"""Maintenance windows, in the stages and from the command line."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from deployment import calm, json_lines, reading, sensieve, story
from sensieve.core.times import HOUR, NEVER, rfc3339
from sensieve.engines.in_process import InProcessEngine
from sensieve.protocol.records import MaintenanceWindow
from signals import MONDAY, configured, fleet, noise, only, pump, stamp


def window(start, end, match="a", **options):
    times = {"start": MONDAY + start * HOUR, "end": MONDAY + end * HOUR}
    return MaintenanceWindow(id=f"{start}", match=match, created=0, **times, **options)


def judged(batch, *silences, config=None, cuts=(), known_from=0):
    """The alerts as what, when and status; and the readings. The silences are known from this part on."""
    pipeline, steps = InProcessEngine(config or configured()), []
    for part, (start, end) in enumerate(zip([0, *cuts], [*cuts, len(batch)], strict=True)):
        pipeline.content.sensors.set_maintenance(list(silences) if part >= known_from else [])
        horizon = int(batch.time[end]) if end < len(batch) else NEVER
        steps.append(pipeline.step(batch[start:end], batch.sensor[start:end], horizon, lambda _: -1))
    told = [(a.kind, a.ended_at or a.raised_at, a.status) for step in steps for a in step.alerts]
    return told, np.concatenate([step.readings for step in steps])


def test_a_window_mutes_only_its_sensors_and_changes_no_score():
    values = 50 + noise(600)
    values[[400, 500]] = 90
    (told, rows), (usual, same) = (judged(fleet({"a": values}), window(390, 410, match)) for match in ("[a-c]", "b*"))
    assert (told, len(usual)) == ([("anomaly", stamp(500), "firing"), ("anomaly", stamp(500), "resolved")], 4)
    np.testing.assert_array_equal(rows["score"], same["score"])


@pytest.mark.parametrize("fault", ["stuck", "silent", "anomaly"])
@settings(max_examples=10)
@given(cuts=st.lists(st.integers(1, 900), max_size=4, unique=True))
def test_an_open_incident_ends_with_the_window_and_fires_again_after_it(fault, cuts):
    series = {"a": 50 + noise(600), "b": 50 + noise(600, 1)}
    series["a"][400:] = {"stuck": 50, "silent": 50, "anomaly": 99 + noise(200)}[fault]
    batch = fleet(series)
    batch = only(batch, (batch.sensor == 1) | (batch.time < MONDAY + 400 * HOUR) | (fault != "silent"))
    config = configured(sensors=[{"max": 80, "detector": "gaussian"}])
    told = judged(
        batch, silence := replace(window(450, 500), start=MONDAY + 449 * HOUR + 7), config=config, cuts=sorted(cuts)
    )[0]
    assert told == judged(batch, silence, config=config)[0]
    assert [(kind, status) for kind, _, status in told] == [(fault, "firing"), (fault, "resolved"), (fault, "firing")]
    assert told[2][1] == stamp(505 if fault == "silent" else 500)


def test_a_sensor_that_is_still_silent_fires_again_when_its_window_is_removed():
    batch = fleet({"a": noise(600), "b": noise(600, 1)})
    batch, pipeline, told = (
        only(batch, (batch.sensor == 1) | (batch.time < MONDAY + 400 * HOUR)),
        InProcessEngine(configured()),
        [],
    )
    for part, silences in (batch[:870], [window(450, 500)]), (batch[870:], []):
        pipeline.content.sensors.set_maintenance(silences)
        told += [alert.status for alert in pipeline.step(part, part.sensor, NEVER).alerts]
    assert told == ["firing", "resolved", "firing"]


def test_a_sensor_that_is_switched_off_for_the_window_is_not_called_silent():
    batch = fleet({"a": noise(600), "b": noise(600, 1)})
    batch = only(batch, (batch.sensor == 1) | (abs(batch.time - MONDAY - 425 * HOUR) > 26 * HOUR))
    assert (judged(batch, window(400, 450))[0], judged(batch)[0][0][0]) == ([], "silent")


@pytest.mark.parametrize("meter", [False, True])
def test_what_happens_in_the_window_need_not_be_learned(meter):
    values = 50 + noise(700)
    values[400:600] *= 0.1
    batch, config = (
        fleet({"a": np.cumsum(values) if meter else values}),
        configured(sensors=[{"detector": "gaussian", "cumulative": meter, "memory": "2d"}]),
    )
    (_, learned), (told, withheld) = (judged(batch, window(400, 600, learns=x), config=config) for x in (True, False))
    assert learned["expected"][-100] < 25
    assert (told, withheld["expected"][-100], withheld["score"][-100] < 1) == ([], pytest.approx(50, abs=1), True)


@pytest.mark.parametrize("machine", [False, True])
@pytest.mark.parametrize("at_once", [False, True])
def test_a_repaired_sensor_or_machine_learns_afresh_once(machine, at_once):
    channels = pump(1200) if machine else {"flow": 50 + noise(1200)}
    channels["flow"][500:] += 30
    channels["flow"][1100] += 30
    config, batch = configured(machines=[{"name": "rig"}] * machine), fleet(channels)
    silence = window(*((5000, 5000) if at_once else (490, 500)), "rig" if machine else "flow", relearns=True)
    cuts = [len(channels) * row for row in (500, 700)]
    assert judged(batch, config=config)[0][0][1] == stamp(500)
    assert judged(batch, silence, config=config, cuts=cuts, known_from=at_once)[0][0][1] == stamp(1100)


def test_a_running_worker_obeys_the_commands(deployment):
    content, _ = deployment.start_both()
    span = "--from", rfc3339(350 * 10**6), "--for", "2m"
    name = sensieve("silence", "add", "a*", *span, "--no-learn", "--comment", "=new seal").stdout.strip()
    other = sensieve("silence", "add", "b", *span).stdout.strip()
    sensieve("silence", "remove", other)
    planned = sensieve("silence", "add", "c").stdout.strip()
    deployment.wait(lambda: content.metric("silences") == 1)
    assert [(each["id"], each["state"]) for each in json_lines(sensieve("silence", "list").stdout)] == [
        (planned, "active")
    ]
    first = json_lines(sensieve("silence", "list", "--all").stdout)[0]
    assert (first["id"], first["until"], first["learn"]) == (name, "1970-01-01T00:07:50Z", False)

    deployment.send(*(each for name in "ab" for each in (*calm(0, 400, name), reading(400, 99, name))))
    deployment.drain()
    assert story(deployment.alerts()) == [("b", "firing", 99)]
    assert content.series()['skipped_total{cause="maintenance"}'] == 51
    sensieve("silence", "relearn", "b")
    sensieve("silence", "remove", planned)
    deployment.wait(lambda: content.metric("silences") == 0)
    deployment.send(*[reading(second, 99 + second % 3, "b") for second in range(401, 420)])
    deployment.drain()
    assert (deployment.alerts()[-1]["status"], content.metric("sensors_warming_up")) == ("resolved", 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("add a --for soon", '--for: "soon" is not a duration'),
        ("add a --until tomorrow", "is not a time"),
        ("add a --until 2020-01-01", "--until is not after the start"),
        ("remove nothing", 'no silence "nothing"'),
    ],
)
def test_a_wrong_command_says_why(own_keys, arguments, message):
    assert message in sensieve("silence", *arguments.split(), status=2).stderr
