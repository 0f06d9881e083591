"""The parts of `sensieve notify` that need no Kafka."""

from typing import get_args, get_type_hints

import pytest

from sensieve.config.settings import ReceiverSettings
from sensieve.core.times import DAY, HOUR
from sensieve.kafka.types import Commit
from sensieve.notify.kinds import RECEIVERS
from sensieve.notify.resuming import find_resumption


def test_every_kind_that_the_settings_allow_has_a_receiver():
    assert set(get_args(get_type_hints(ReceiverSettings)["kind"])) == set(RECEIVERS)


@pytest.mark.parametrize(
    ("commit", "expected"),
    [
        (Commit(0, ""), ({0: 5}, (DAY - HOUR) // 1000, 0)),  # a new receiver
        (Commit(0, "this 77"), ({0: 5}, 77, 0)),  # one that has delivered nothing yet
        (Commit(9, "this 77"), ({0: 9}, 77, 0)),
        (Commit(9, "deleted 77"), ({0: 5}, 77, 0)),
        (Commit(2, "this 77"), ({0: 5}, 77, 3)),
        (Commit(9, ""), ({0: 9}, 0, 0)),  # set with Kafka's own tools
    ],
)
def test_a_courier_goes_on_from_its_commit_if_that_is_about_this_topic(commit, expected):
    assert find_resumption({0: commit}, {0: 5}, "this", DAY) == expected
