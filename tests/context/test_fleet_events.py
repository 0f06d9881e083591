"""Flags judged by what the rest of the fleet is doing."""

import numpy as np
import pytest
from numba import njit

from sensieve.context.fleet import MEMBER
from sensieve.core.times import DAY, HOUR, MINUTE, SECOND
from sensieve.protocol.records import Batch
from sensieve.protocol.scored import SCORED
from sensieve.scoring import context_steps
from signals import MONDAY, at, configured, daily, fleet, night_shift, noise, office, run, stamp

START, END = at(5, 2, 9), at(5, 2, 15)
ALONE = configured(context={"enabled": False})


def offices(count=12, weeks=6):
    return {f"m{n}": office(weeks, n) * 1.5**n for n in range(count)}


def surged(series, names=None):
    for name in names or series:
        series[name][START:END] *= 1.4
    return series


def late(result):
    """Who fired from the event on; None is the fleet."""
    return [alert.sensor_id for alert in result.firing if alert.raised_at >= stamp(START)]


def merged(*batches):
    ids = [name for batch in batches for name in batch.ids]
    sensor = np.concatenate([batch.sensor + ids.index(batch.ids[0]) for batch in batches])
    time, value = (np.concatenate([getattr(batch, name) for batch in batches]) for name in ("time", "value"))
    order = np.argsort(time, kind="stable")
    return Batch(ids, sensor[order], time[order], value[order], np.arange(len(order)))


@pytest.mark.parametrize("count", [4, 12])
def test_an_event_is_one_fleet_alert_with_its_share_and_its_worst(count):
    batch = fleet(surged(offices(count)))
    assert len(late(run(batch, ALONE))) >= count
    firing, resolved = (alert for alert in run(batch).alerts if alert.raised_at >= stamp(START))
    assert (firing.kind, firing.sensor_id, firing.share, firing.raised_at) == ("fleet", None, 1, stamp(START))
    assert firing.reason.startswith(f"Fleet-wide: {count} of {count} sensors (100%) are high together, typically by 4")
    assert len(set(firing.worst) & set(batch.ids)) == 3
    assert (resolved.id, resolved.status, resolved.ended_at) == (firing.id, "resolved", stamp(END - 1))


def test_an_event_can_add_the_same_amount_to_a_signed_signal():
    series = {f"t{n}": daily(1008, HOUR, n) - 100 + 5 * n for n in range(10)}
    for values in series.values():
        values[START:END] -= 15
    assert late(run(fleet(series))) == [None]


@pytest.mark.parametrize(("factor", "begins"), [(0, "Dip"), (1.6, "Spike"), (1 / 1.4, "Stayed put")])
def test_a_sensor_that_fails_during_an_event_gets_its_own_alert(factor, begins):
    series = surged(offices())
    series["m3"][START:END] *= factor
    result = run(fleet(series), configured(context={"sample_every": 10**9}))
    assert set(late(result)) == {None, "m3"}
    [alert] = [alert for alert in result.firing if alert.sensor_id == "m3" and alert.raised_at == stamp(START)]
    assert alert.reason.startswith(begins)
    assert "11 of its 11 peers are high" in alert.reason
    assert alert.expected == pytest.approx(1.4 * 200 * 1.5**3, rel=0.05)


def test_one_kind_of_sensor_can_have_an_event_and_the_others_are_not_suspect():
    series = {f"night-{n}": night_shift(6, n) for n in range(20)} | offices(6)
    assert late(run(fleet(surged(series, offices(6))))) == [None]


def test_two_sensors_that_fail_together_are_no_event():
    assert sorted(late(run(fleet(surged(offices(), ["m1", "m2"]))))) == ["m1", "m2"]


def test_a_lone_fault_says_that_its_peers_are_normal():
    series = offices(18)
    series["m0"][START] = 412
    [alert] = run(fleet(series), configured({"m0": {"unit": "kWh"}})).firing[-1:]
    assert alert.reason.startswith("Spike: 412 kWh, expected 18")
    assert alert.reason.endswith("; its 17 peers are normal.")


def test_a_fleet_of_one_keeps_the_content_verdict_and_says_so():
    batch = fleet(surged(offices(1)))
    both, alone = run(batch), run(batch, ALONE)
    np.testing.assert_array_equal(both.readings["score"], alone.readings["score"])
    assert both.firing[-1].reason.endswith("too few peers to compare, so its own verdict stands.")


def test_fleets_do_not_explain_each_other():
    config = configured({"m0": {"site": "elsewhere"}})
    assert set(late(run(fleet(surged(offices())), config))) == {None, "m0"}


@pytest.mark.parametrize("batch_size", [977, 50_000])
def test_peers_may_differ_in_cadence_and_report_a_moment_apart(batch_size):
    batches = []
    for n, step in enumerate([HOUR] * 6 + [15 * MINUTE] * 6 + [10 * MINUTE] * 2):
        values = daily(6 * 7 * DAY // step, step, n)
        values[START * HOUR // step : END * HOUR // step] *= 1.4
        batches.append(fleet({f"s{n}": values}, step, start=MONDAY + n * SECOND // 4 + 1))
    result = run(merged(*batches), batch_size=batch_size)
    assert [a.sensor_id for a in result.firing if stamp(START - 1) < a.raised_at < stamp(END + 24)] == [None]


def test_profiles_learn_how_their_members_move_with_the_fleet():
    """A common sway that is too mild for an event: a reading is judged by what is left of it."""
    sway = 4 * noise(168 * 8, 99)
    sway[-1] = 8
    series = {f"m{n}": 100 + sway + noise(len(sway), n) for n in range(12)}
    series["m0"][-1] = 92  # as far below as the others are above, and quite usual by itself
    assert run(fleet(series), ALONE).of("m0")["score"][-1] < 0.6
    result = run(fleet(series), configured(context={"sample_every": 1}))
    assert [name for name in series if result.of(name)["score"][-1] >= 1] == ["m0"]


def test_a_modest_lasting_fault_adds_up():
    add_up = njit(context_steps.add_up)

    def scores(*sequence):
        member, readings = np.zeros(1, MEMBER)[0], np.zeros(len(sequence), SCORED)
        readings["count"], readings["score"], readings["deviation"] = (
            1 + np.arange(len(sequence)),
            np.abs(sequence),
            sequence,
        )
        return [bool(add_up(member, reading)) for reading in readings]

    assert scores(*[0.85] * 7) == [False] * 5 + [True] * 2
    assert not any(scores(*[0.65] * 50) + scores(*[0.85, -0.85] * 10))


@pytest.mark.parametrize(
    ("table", "fires"),
    [(None, True), ({f"m{n}": {"use": "office"} for n in range(12)} | {"odd": {"use": "bar"}}, False)],
)
def test_a_sensor_that_has_always_been_unlike_its_profile_is_reported_once(table, fires):
    result = run(fleet(offices(weeks=10) | {"odd": 300 - office(10, 50)}), configured(table))
    found = [
        (alert.sensor_id, alert.reason.partition(":")[0]) for alert in result.alerts if alert.detector == "profile"
    ]
    assert found == [("odd", "Unlike its peers")] * fires


def test_constant_and_identical_sensors_give_finite_scores():
    series = {f"same-{n}": office(4) for n in range(4)} | {f"flat-{n}": np.zeros(672) for n in range(4)}
    result = run(fleet(series, context=lambda *_: {"constant": 3.0}))
    assert np.isfinite(result.readings["score"][result.readings["warm"]]).all()
    assert not [alert for alert in result.firing if alert.raised_at > stamp(at(2, 0, 0))]


@pytest.mark.parametrize(("step", "day"), [(MINUTE, 0.5), (MINUTE, 5.3), (5 * MINUTE, 18.1)])
def test_an_event_that_outlasts_a_shift_is_still_one_fleet_alert(step, day):
    first, rows = int(day * DAY // step), int((day + 1) * DAY // step)
    series = {f"s{n}": daily(rows, step, n) * (1 + n) for n in range(16)}
    for values in series.values():
        values[first : first + 6 * HOUR // step] *= 1.4
    both, alone = (
        [a.sensor_id for a in run(fleet(series, step), config).firing if a.raised_at >= stamp(first, step)]
        for config in (None, ALONE)
    )
    assert both.count(None) == 1
    assert len(both) - 1 <= len(alone) / 10


def test_a_longer_wait_for_peers_covers_more_jitter():
    batch = fleet(surged(offices(20)))
    batch.time[:] += np.random.default_rng(0).integers(-30 * SECOND, 30 * SECOND, len(batch))
    result = run(merged(batch), configured(context={"peer_wait": "2m"}))
    assert [alert.sensor_id for alert in result.firing if alert.raised_at > stamp(START - 1)] == [None]


def test_a_sensor_that_moves_less_than_the_others_has_not_stayed_put():
    series = surged(offices())
    series["m3"][START:END] *= 1.15 / 1.4
    assert late(run(fleet(series))) == [None]
