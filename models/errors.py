"""The error that bad input raises."""


class StudyError(ValueError):
    """Bad input. The message names the cause and, where it can, the fix."""
