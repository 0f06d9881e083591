"""Errors that reach the user as one line: what is wrong, and then what to do about it."""


class SensieveError(Exception):
    """Something outside the user's input went wrong.

    `cause` says what is wrong and where. `fix` says what to do, or is None. The message joins the two:

    >>> error = SensieveError("cannot reach Redis at localhost:6379", fix="start it")
    >>> error.cause
    'cannot reach Redis at localhost:6379'
    >>> error.fix
    'start it'
    >>> str(error)
    'cannot reach Redis at localhost:6379; start it'
    """

    exit_code = 1

    def __init__(self, *args: object, fix: str | None = None) -> None:
        super().__init__(*args)
        self.cause = super().__str__()
        self.fix = fix
        if fix:
            self.args = (f"{self.cause}; {fix}",)


class InputError(SensieveError):
    """A file, an option or the configuration is wrong."""

    exit_code = 2


class ServerError(SensieveError):
    """A server is away, or refuses a request. A running worker pauses until that has passed."""

    server: str  # the label under which the pause is counted


class KafkaTrouble(ServerError):
    """Kafka is away, or refuses."""

    server = "kafka"


class RedisTrouble(ServerError):
    """Redis is away, or refuses."""

    server = "redis"


class RegistryTrouble(ServerError):
    """The schema registry is away, or refuses."""

    server = "registry"


class ReceiverTrouble(ServerError):
    """An Alertmanager or a webhook is away, or refuses."""

    server = "receiver"


class FileWarning(UserWarning):
    """A file was read, but perhaps not as it was meant."""
