"""What becomes of each reading of a batch in the content stage."""

ACCEPTED = 0
MISSING = 1  # it has no usable value
DUPLICATE = 2  # it has the time of its sensor's latest reading
LATE = 3  # it is earlier than that
FUTURE = 4  # its time is too far ahead to be believed
REGISTER = 5  # it is a meter's, and gives no usage: the first reading, or a fall
NO_ROOM = 6  # its sensor is new, and `[limits]` has been reached
WITHHELD = 7  # it falls in a maintenance window that learns nothing
FILLED = 8  # it is missing, and its rule cleanses, so the detector is asked for a value in its place
CHANNEL = 9  # it has gone into a row of its machine

# The name under which each fate counts as skipped, in metrics and summaries.
SKIP_CAUSE_OF = {
    MISSING: "missing",
    DUPLICATE: "duplicate",
    LATE: "late",
    FUTURE: "future",
    REGISTER: "register",
    NO_ROOM: "too_many_sensors",
    WITHHELD: "maintenance",
    FILLED: "missing",
}
SKIP_CAUSES = tuple(dict.fromkeys(SKIP_CAUSE_OF.values()))
