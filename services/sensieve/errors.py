"""Errors that reach the user as one line, which names the place, the cause and the cure."""


class SensieveError(Exception):
    """Something outside the user's input went wrong."""

    exit_code = 1


class InputError(SensieveError):
    """A file, an option or the configuration is wrong."""

    exit_code = 2


class ServerError(SensieveError):
    """A server is away, or refuses. A running worker waits for that to pass."""

    server: str


class KafkaTrouble(ServerError):
    server = "kafka"


class RedisTrouble(ServerError):
    server = "redis"


class RegistryTrouble(ServerError):
    server = "registry"


class ReceiverTrouble(ServerError):
    server = "receiver"


class FileWarning(UserWarning):
    """A file was read, but perhaps not as it was meant."""
