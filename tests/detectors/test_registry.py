"""What stored rows and candidates rely on in the registry of detectors."""

from sensieve.detectors import REGISTRY
from sensieve.detectors.base import BatchDetector

# A new detector gets the next place. None of these may ever change.
PLACES = {
    "gaussian": 0,
    "auto": 1,
    "naive": 2,
    "seasonal-naive": 3,
    "vanilla": 4,
    "drm": 5,
    "drm-robust": 6,
    "plugin": 7,
    "machine": 8,
    "svr": 9,
    "gpr": 10,
    "power-curve": 11,
}


def test_each_detector_keeps_the_place_by_which_stored_rows_name_it():
    assert {kind.name: place for place, kind in enumerate(REGISTRY) if kind.name in PLACES} == PLACES


def test_no_two_detectors_store_their_state_under_one_name():
    assert len({kind.name for kind in REGISTRY}) == len(REGISTRY)


def test_a_variant_keeps_the_number_by_which_stored_rows_name_it():
    assert BatchDetector.variant_of("123456789") == 0xCBF43926  # the check value of CRC-32
