"""The promises that every detector for machines keeps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sensieve.content.machines.machine import Machine
from sensieve.content.stage import ContentStage
from sensieve.core.background import when_needed
from sensieve.core.state.fields import present
from sensieve.detectors.machines import MODELS
from signals import configured, fleet, noise, pump, rig, saved

pytestmark = pytest.mark.parametrize("detector", MODELS)


def small(detector, **rule):
    return configured(machines=[{"name": "rig", "detector": detector, "warmup": 100, "trees": 10, **rule}])


def scores(detector, channels, **rule):
    return rig(channels, detector=detector, **rule).of("rig")["score"]


def test_rows_are_scored_from_the_end_of_the_warm_up_and_never_by_later_ones(detector):
    channels = pump(900)
    whole = scores(detector, channels)
    assert np.isnan(whole).tolist() == [True] * 400 + [False] * 500
    np.testing.assert_array_equal(scores(detector, {name: each[:850] for name, each in channels.items()}), whole[:850])


@settings(max_examples=6)
@given(cuts=st.lists(st.integers(0, 2500), max_size=8), restore=st.booleans())
def test_batch_splits_and_restores_change_nothing_through_refits_gaps_and_stops(detector, cuts, restore):
    channels = pump(500)
    channels["flow"][[50, 150, 151, 300]], channels["heat"][:20] = np.nan, np.nan
    channels["vibration"][190:230] += 0.3
    channels["power"][330:350] = 0
    batch, config, store = fleet(channels), small(detector, when="power > 0", refit="5d"), {}
    stage, parts, cuts = ContentStage(config), [], sorted([*cuts, 5 * 90, 5 * 205])  # two fall while a fit is under way
    for start, end in zip([0, *cuts], [*cuts, len(batch)], strict=True):
        parts.append(stage.process(batch[start:end]).readings.tobytes())
        if restore:
            stage = ContentStage(config, saved(stage, store))
    assert b"".join(parts) == ContentStage(config).process(batch).readings.tobytes()


@pytest.mark.parametrize("channel", ["flow", "vibration"])
def test_a_fault_is_found_and_its_channel_named_first_despite_a_glitch_and_a_lost_channel(detector, channel):
    channels = pump(700)
    channels["power"][200] = 1e9
    channels["pressure"][550:] = np.nan
    channels[channel][600:640] += 8 * channels[channel][:400].std()
    result = rig(channels, detector=detector)
    assert (result.of("rig")["score"][610:640] >= 1).mean() > 0.9
    assert result.of("rig")["health"][639] > result.of("rig")["health"][599]
    stage = ContentStage(small(detector, warmup=400))
    [block] = stage.process(fleet(channels)[: 5 * 620]).blocks
    assert (block.details[-1].channels[0], block.details[-1].missing) == (channel, 1)


def test_unit_and_offset_do_not_matter(detector):
    channels = pump(500)
    scaled = channels | {
        "power": channels["power"] * 1e6,
        "flow": channels["flow"] * 1e-6,
        "heat": channels["heat"] + 1e5,
    }
    np.testing.assert_allclose(scores(detector, scaled), scores(detector, channels), atol=0.02)


@pytest.mark.parametrize("others", [{}, {"same": noise(300)}, {"flat": np.ones(300), "flag": noise(300, 1) > 1}])
def test_lone_equal_and_constant_channels_give_finite_scores(detector, others):
    result = scores(detector, {"a": noise(300), **others}, warmup=100)
    assert np.isfinite(result[100:]).all()
    assert 0 < np.median(result[100:]) < 1


@settings(max_examples=10)
@given(st.lists(st.floats(), min_size=1, max_size=30))
def test_any_numbers_give_finite_results(detector, odd):
    channels = {
        "a": [*odd, *noise(150), *odd],
        "b": [*odd[::-1], *noise(150, 1), *odd],
        "c": np.ones(150 + 2 * len(odd)),
    }
    readings = ContentStage(small(detector)).process(fleet(channels)).readings
    assert np.isfinite(readings[["score", "health"]][readings["warm"]].tolist()).all()
    assert readings["warm"][-1]


# Too few rows for any model; a slow first fit under way; warm; and a slow refit under way.
EXPORTED_AFTER = [50, 110, 150, 190]


def stage_after(detector, rows):
    """Return a stage that has had so many rows, the first 30 before a checkpoint; and the readings still to come."""
    channels = pump(300)
    channels["flow"][[60, 140]] = np.nan
    batch = fleet(channels)
    stage = ContentStage(small(detector, warmup=120))
    stage.process(batch[: 5 * 30])
    stage.take_changes()
    stage.process(batch[5 * 30 : 5 * rows])
    return stage, batch[5 * rows :]


@pytest.mark.parametrize("rows", EXPORTED_AFTER)
def test_an_export_or_a_snapshot_changes_neither_the_next_checkpoint_nor_later_scores(detector, rows):
    read, rest = stage_after(detector, rows)
    untouched, _ = stage_after(detector, rows)
    assert read.sensors.machines.export("rig")
    assert read.sensors.machines.snapshot()

    assert read.sensors.machines.take_changes() == untouched.sensors.machines.take_changes()
    assert read.process(rest).readings.tobytes() == untouched.process(rest).readings.tobytes()
    assert read.sensors.machines.take_changes() == untouched.sensors.machines.take_changes()


@pytest.mark.parametrize("rows", EXPORTED_AFTER)
def test_an_exported_machine_is_what_fitting_the_live_one_would_make_it(detector, rows):
    stage, _ = stage_after(detector, rows)
    exported = stage.sensors.machines.export("rig")
    live = stage.sensors.machines.by_name["rig"]
    live.fit_now()

    # Restoring turns a cadence that happens to be a whole number into a float, which is written differently.
    restored = Machine("rig", live.rule, present(live.snapshot()), when_needed)
    assert exported == present(restored.snapshot())
    assert ("model" in exported) == (rows >= 100)
