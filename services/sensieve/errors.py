"""Errors that reach the user as one line, which names the place, the cause and the cure."""


class SensieveError(Exception):
    """Something outside the user's input went wrong, such as a server being away."""

    exit_code = 1


class InputError(SensieveError):
    """A file, an option or the configuration is wrong."""

    exit_code = 2
