"""The exceptions that cross the package's layers."""


class InputError(ValueError):
    """Something the user gave is wrong. The message names the cause and the fix."""


class Cancelled(Exception):
    """The caller asked a long computation to stop."""


class SweepStopped(RuntimeError):
    """The sweep cannot go on for now. What is done is stored, and the same call resumes it."""


class MachineFault(Exception):
    """A worker's disk, memory or installation failed it. That says nothing about the point that it was computing."""
