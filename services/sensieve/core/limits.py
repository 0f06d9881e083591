"""The limits on what the service takes in and shows. docs/reference/records.md states them for users."""

# Of one Kafka record.
MAX_RECORD_BYTES = 16 * 2**20  # compressed, such a record passes Kafka's default limit of 1 MB
MAX_READINGS = 100_000
MAX_NESTING = 32

# Of one reading.
MAX_ID_LENGTH = 256
MAX_CONTEXT_KEYS = 64
MAX_CONTEXT_TEXT = 256
LARGEST_VALUE = 1e30  # beyond this a number is a logger's mark for "no value", and its square overflows

# Of one machine.
MAX_CHANNELS = 256

# Of the sensors, machines or profiles that get series of their own in a worker's metrics.
MOST_SHOWN = 100
