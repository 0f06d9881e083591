import importlib.util

import numpy as np
import pytest

import sensieve
from sensieve.core.times import DAY, HOUR
from sensieve.detectors.machines import MODELS, forests, trees
from sensieve.detectors.machines.base import Training, Tuning
from signals import noise, pump, rig


def gaussian(count, seed):
    mixing = np.random.default_rng(0).normal(size=(5, 5))
    return np.random.default_rng(seed).normal(size=(count, 5)) @ (mixing / np.linalg.norm(mixing, axis=0))


@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.parametrize(
    ("kind", "library"),
    [
        (forests.IsolationForest, lambda forest, rows: -forest.score_samples(rows)),
        (forests.ExtendedIsolationForest, lambda forest, rows: forest.predict(rows)),
    ],
)
def test_the_kernel_agrees_with_the_library_that_fitted_the_forest(kind, library, width):
    forest, rows = kind.grow(gaussian(600, 1)[:, :width].round(1), 40, 256, 0), 2 * gaussian(300, 2)[:, :width]
    np.testing.assert_allclose(trees.anomaly_scores(kind.flatten(forest, 256), rows), library(forest, rows), atol=1e-5)


@pytest.mark.parametrize(("name", "low", "high"), [("pca", 0.08, 0.11), ("iforest", 0.04, 0.08), ("eif", 0.04, 0.08)])
def test_the_papers_limits_flag_their_share_of_healthy_rows(name, low, high):
    """T² and Q each flag 5%."""
    kind = MODELS[name]
    model = kind(kind.fit(Training(*[gaussian(2000, 1)] * 3), Tuning(trees=50, samples=256), 0), 1.0)
    assert low < (model.score(gaussian(5000, 2)) >= 1).mean() < high


def test_the_kernel_sees_a_curved_relation_that_plain_pca_does_not():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 2000)
    ring = Training(*[1.4 * np.column_stack([np.cos(angles), np.sin(angles)]) + 0.03 * gaussian(2000, 1)[:, :2]] * 3)
    plain, kernel = (kind(kind.fit(ring, Tuning(), 0), 1.0) for kind in (MODELS["pca"], MODELS["kica-pca"]))
    assert plain.score(np.zeros((1, 2))) < 1 < kernel.score(np.zeros((1, 2)))


def test_without_isotree_eif_gives_the_install_command(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(sensieve.InputError, match=r'DONT_SET_MARCH=1 .* pip install ".\[eif\]"'):
        sensieve.Pipeline(detector="eif")


@pytest.mark.parametrize("seed", range(4))
def test_the_default_is_quiet_while_the_load_wanders_and_finds_a_broken_relation_within_the_range(seed):
    channels = pump(6000, seed)
    channels["flow"][5000:5100] -= 0.6 * channels["flow"].std()
    result = rig(channels)
    assert [(alert.kind, alert.channels[0]) for alert in result.firing] == [("machine", "flow")]
    assert 5000 <= result.raised[0] <= 5008
    assert result.alerts[-1].status == "resolved"
    assert result.firing[0].expected == pytest.approx(channels["flow"][result.raised[0]] + 1.9, abs=1)


def test_the_default_is_quiet_with_many_channels_and_finds_one_wild_row():
    channels = {f"c{number}": noise(2000, number) for number in range(60)}
    channels["c7"][1500] += 14
    result = rig(channels)
    assert (result.raised, result.firing[0].channels) == ([1500], ["c7"])


def test_wear_too_slow_for_a_step_is_found():
    channels = pump(9000)
    channels["vibration"][3000:] += np.linspace(0, 0.12, 6000)
    assert [alert.channels[0] for alert in rig(channels).firing][:1] == ["vibration"]


def test_a_fault_is_not_learned_by_refits_until_it_has_lasted_so_long_that_it_is_a_shift():
    channels = pump(4000)
    channels["flow"][1000:] += 5
    result = rig(channels, HOUR, refit="60d")
    assert result.story == [("firing", "machine"), ("resolved", "shift")]
    scores = result.of("rig")["score"]
    assert (scores[1005 : 1000 + 60 * DAY // HOUR - 1] >= 1).all()
    assert (scores[-1000:] < 1).all()
