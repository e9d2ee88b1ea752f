"""The one error that a user is expected to act on."""


class InputError(ValueError):
    """Bad input. The message gives the cause and the remedy; the command line exits with 2."""
