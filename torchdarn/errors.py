"""The one exception that bad input raises."""


class InputError(ValueError):
    """An argument, setting or file cannot be used. The message names it and says what would do."""
