"""The two errors that reach an operator as a message and not as a traceback."""


class InputError(ValueError):
    """A config, file, message or argument is wrong. Commands exit with status 2."""


class RunError(RuntimeError):
    """Something failed at run time, such as a port or a disk. Commands exit with status 1."""
