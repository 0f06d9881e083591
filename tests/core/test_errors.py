import pickle

from sensieve import InputError, SensieveError


def test_an_error_keeps_its_cause_and_its_fix_apart_even_when_they_hold_semicolons():
    error = pickle.loads(pickle.dumps(InputError('no column "a; b"', fix="give --value-column")))
    assert error.cause == 'no column "a; b"'
    assert error.fix == "give --value-column"
    assert str(error) == 'no column "a; b"; give --value-column'


def test_an_error_can_be_made_like_any_exception():
    assert str(SensieveError()) == ""
    assert SensieveError("broken", 7).args == ("broken", 7)
    assert InputError("wrong").cause == "wrong"
    assert InputError("wrong").fix is None
