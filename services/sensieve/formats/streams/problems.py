"""Why a record, or a part of one, cannot be read."""

# Every `Unreadable.cause`. Users see them in the rejected topic and as labels of a metric, so they do not change.
# docs/reference/records.md lists them.
CAUSES = (
    # In any format.
    "empty",
    "wrong_shape",
    "bad_timestamp",
    "bad_sensor_id",
    "bad_context",
    "too_large",
    "too_deep",
    # In some formats.
    "not_json",
    "not_line_protocol",
    "bad_framing",
    "unknown_schema",
    "not_avro",
)


class Unreadable(Exception):
    """A record, or a part of one, cannot be read. It is rejected, and the worker goes on.

    `cause` is one of CAUSES. The text is the detail, for the person who must mend the producer or the mapping.
    """

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause

    def at(self, place: str) -> "Unreadable":
        """Return the same problem, with its place in the record.

        >>> str(Unreadable("wrong_shape", "it has no value").at("item 2"))
        'item 2: it has no value'
        """
        return Unreadable(self.cause, f"{place}: {self}")
