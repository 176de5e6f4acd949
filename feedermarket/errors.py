"""The failure of a run whose input was sound."""


class RunError(RuntimeError):
    """A run could not go on. The message says why, and what to do."""
