"""The errors that gpuipm raises on purpose."""


class InputError(ValueError):
    """A problem, file or option that cannot be used. The message names the cause."""
