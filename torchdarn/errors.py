"""The exceptions that end a run with a short message."""


class InputError(ValueError):
    """An argument, setting or file cannot be used. The message names it and says what would do."""


class Interrupted(KeyboardInterrupt):
    """A signal ended the run, after a checkpoint. The arguments are the signal's number and a message.

    It is no `Exception`, which Hydra would take for one job's failure, and go on to the next.
    """
