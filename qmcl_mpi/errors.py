"""The failures that the program expects, each with its exit status."""


class QmclError(Exception):
    """A failure with a known cause, shown as one message and no traceback."""

    status = 1


class InputError(QmclError):
    """A setting, argument or file that cannot be used."""

    status = 2


class BlowUpError(QmclError):
    """A solution became non-finite or lost positivity."""


class Stopped(QmclError):
    """The job saved its work and stopped; the same call goes on from there."""

    status = 75
