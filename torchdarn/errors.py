"""The exceptions that end a run with a short message."""


class InputError(ValueError):
    """An argument, setting or file cannot be used. The message names it and says what would do."""


class Interrupted(Exception):
    """A signal ended the run, after a checkpoint. The arguments are the signal's number and a message."""
