"""The values of a row's `ground` field: what decided the context stage's verdict on it."""

OWN_PAST = 0  # nothing did, so the content stage's score stands
PROFILE = 1  # what its profile's Gaussians predict
EVENT = 2  # a fleet-wide event
SPECIAL_DAY = 3  # a holiday, or a day in the calendar
ADDED_UP = 4  # several scores in a row, each under 1
SETTLING = 5  # the after-effects of an event or a special day
