"""The one exception for bad input. Imports nothing, so every layer can use it."""


class InputError(ValueError):
    """A file, an objective or a setting cannot be used; the message says which, and why."""
