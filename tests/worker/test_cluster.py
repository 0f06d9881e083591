import pytest
from kafka import errors

from sensieve.kafka.cluster import patiently


def answers(*refusals):
    left = list(refusals)

    def ask():
        if left:
            raise left.pop()
        return "the answer"

    return ask


@pytest.mark.parametrize("code", [5, 6, 14, 15, 16, 78])
def test_a_coordinator_or_leader_that_is_not_ready_is_asked_again(code):
    assert patiently(answers(errors.for_code(code)(), errors.for_code(code)())) == "the answer"


def test_a_lasting_refusal_is_not_waited_for():
    with pytest.raises(errors.GroupAuthorizationFailedError):
        patiently(answers(errors.GroupAuthorizationFailedError()))
